"""The norm in which the steps of fields are measured: that of their roughness.

In it, a fit's Hessian is the identity plus a few directions that the data decide. Their number
does not grow with the grid, and so neither does that of the iterations.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symlmm.types import Array


@dataclass(frozen=True, kw_only=True)
class Smoothness:
    """Of one block: the weights of its squared differences along each axis."""

    shape: tuple[int, ...]
    weights: Sequence[float]
    is_in_cost: bool  # or else only their ratios mean something


class Metric:
    """A cosine transform makes it diagonal. Each block may be given a `factor` first."""

    def __init__(self, blocks: Sequence[Smoothness]) -> None:
        self.blocks, self.factors = blocks, np.ones(len(blocks))
        ends = np.cumsum([np.prod(block.shape, dtype=int) for block in blocks])
        self.slices = [*map(slice, [0, *ends], ends)]
        self._spectra = [*map(_spectrum, blocks)]

    def times(self, vectors: Array, power: int = 1) -> Array:
        """Along the last axis; a `power` of −1 solves."""
        from scipy.fft import dctn, idctn

        found = np.empty(vectors.shape)
        for part, spectrum, factor in zip(self.slices, self._spectra, self.factors, strict=True):
            own = vectors[..., part].reshape(*vectors.shape[:-1], *spectrum.shape)
            axes = tuple(range(-spectrum.ndim, 0))
            modes = dctn(own, axes=axes, norm="ortho") * (factor * spectrum) ** power
            found[..., part] = idctn(modes, axes=axes, norm="ortho").reshape(found[..., part].shape)
        return found


def _spectrum(block: Smoothness) -> Array:
    """What is level costs nothing, and counts as half as steep as the longest wave."""
    found = np.zeros(block.shape or (1,))
    for axis, (count, weight) in enumerate(zip(block.shape, block.weights, strict=True)):
        own = weight * (2 * np.sin(np.pi * np.arange(count) / (2 * count))) ** 2
        found += own.reshape(-1, *(1,) * (found.ndim - 1 - axis))
    return np.maximum(found, found[found > 0].min() / 4 if found.any() else 1)
