"""Fields, their derivatives and the coordinates on this process's cells; and the transposes."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

from symlmm.native.team import Team
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.statement.setting import underived
from symlmm.types import Array, Variable

Band: TypeAlias = dict[int, Array]  # row i of a matrix has band[k][i] in column i + k, wrapped

_REACH = 2
_ONE_SIDED = ([0], [-1, 1], [-1.5, 2, -0.5])  # on as many cells as an axis has


class CellData:
    def __init__(self, run: Discretization, team: Team, slab: tuple[int, int]) -> None:
        self._grid, self._space = run.grid, run.model.setting.space
        self.team, self._slab = team, slab

    def rows(self, keys: Sequence[Variable], data: Mapping[Variable, Array]) -> list[Array]:
        found = []
        for key in keys:
            if key in self._space:
                found.append(self._grid._slab(*self._slab).mesh[self._space.index(key)])
                continue
            values = data[underived(key)]
            for axis in self._axes(key):
                values = self._applied(self._central(axis), values, axis)
            found.append(values)
        return found

    def pull_back(
        self,
        keys: Sequence[Variable],
        by_rows: Sequence[Array] | Array,
        by: Mapping[Variable, Array],
    ) -> None:
        """Adds the derivatives by these rows to those `by` their fields."""
        for key, values in zip(keys, by_rows, strict=True):
            for axis in reversed(self._axes(key)):
                values = self._applied(_transposed(self._central(axis)), values, axis)
            if key not in self._space:
                by[underived(key)][...] += values

    def bending(self, values: Array, axis: int) -> Array:
        """The gradient of half the sum of the squared differences between neighbours."""
        weights = np.ones(self._grid.shape[axis])
        weights[-1] *= "periodic" in self._grid.sides[axis]
        band = {0: -weights, 1: weights}
        return self._applied(_transposed(band), self._applied(band, values, axis), axis)

    def _axes(self, key: Variable) -> list[int]:
        return [*map(self._space.index, key.variables)] if isinstance(key, sp.Derivative) else []

    def _central(self, axis: int) -> Band:
        """Of order 2, also at the ends, where it is one-sided."""
        count, width = self._grid.shape[axis], self._grid.spacing[axis]
        band = {
            k: np.full(count, k / (2 * width) * (abs(k) == 1)) for k in range(-_REACH, _REACH + 1)
        }
        if "periodic" not in self._grid.sides[axis]:
            weights = np.array(_ONE_SIDED[min(count, 3) - 1]) / width
            near = len(weights)
            for k in band:
                band[k][0] = weights[k] if 0 <= k < near else 0
                band[k][-1] = -weights[-k] if 0 <= -k < near else 0
        return band

    def _applied(self, band: Band, values: Array, axis: int) -> Array:
        """`values` may have further axes in front of the grid's."""
        lines = np.moveaxis(values, axis - self._grid.dimension, -1)
        first, count = self._slab if axis == 0 else (0, lines.shape[-1])
        padded = np.take(lines, np.arange(-_REACH, count + _REACH), axis=-1, mode="wrap")
        if axis == 0 and self.team.size > 1:
            ends = self.team.gathered((lines[..., :_REACH], lines[..., -_REACH:]))
            padded[..., :_REACH] = ends[self.team.rank - 1][1]
            padded[..., -_REACH:] = ends[(self.team.rank + 1) % self.team.size][0]
        result = np.zeros(lines.shape)
        for k, weights in band.items():
            result += weights[first : first + count] * padded[..., _REACH + k : _REACH + k + count]
        return np.moveaxis(result, -1, axis - self._grid.dimension)


def _transposed(band: Band) -> Band:
    return {-k: np.roll(weights, k) for k, weights in band.items()}
