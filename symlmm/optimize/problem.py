"""A minimization as the drivers see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.native.team import Team
from symlmm.types import Array, Indices, Mask, Numbers


@dataclass(frozen=True, kw_only=True)
class Block:
    """Consecutive entries of a point that share a unit: a control, a field or a parameter."""

    size: int = 1  # on this process
    is_scalar: bool = True
    is_horizon: bool = False
    is_spread: bool = False  # over the processes; otherwise each holds all of it


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """The first `equalities` rows must be 0, and the others at most 0."""

    values: Callable[[Array], Array]
    pullback: Callable[[Array, Array], Array]  # the gradient of the rows' sum with these weights
    equalities: int
    owners: Indices  # rows of one owner share a unit
    spans: Callable[[Array], Array]  # how far each owner's formula moves along the run
    name: Callable[[int], str]
    slopes: Callable[[Array], Array] | None = None  # all rows' at once, where that is cheap
    funnel: float = np.inf  # no step may raise the violation beyond this share of their sizes

    def jacobian(self, point: Array, rows: Indices | None = None) -> Array:
        """Without `slopes`, one adjoint sweep a row."""
        count = len(self.owners)
        wanted = np.arange(count) if rows is None else rows
        if self.slopes:
            return self.slopes(point)[wanted]
        found = [self.pullback(point, (np.arange(count) == row).astype(float)) for row in wanted]
        return np.reshape(found, (len(wanted), len(point)))

    def misses(self, point: Array) -> Array:
        """With their signs."""
        values, count = self.values(point), self.equalities
        return np.concatenate([values[:count], np.maximum(values[count:], 0)])


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`evaluate` gives a cost and its gradient, or raises IntegrationError where there is none."""

    evaluate: Callable[[Array], tuple[float, Array]]
    start: Array
    lower: Array
    upper: Array
    blocks: Sequence[Block]
    describe: Callable[[Array], BySymbol[Numbers]] = lambda point: BySymbol()  # in the user's terms
    constraints: Constraints | None = None
    smooth: Callable[[Array], Array] | None = None  # a filter for each step
    revise: Callable[[Array], "Problem | None"] | None = None  # a better one from this point on
    team: Team = field(default_factory=Team)  # the processes over which the fields are spread

    @classmethod
    def unbounded(
        cls, evaluate: Callable[[Array], tuple[float, Array]], start: Array, blocks: Sequence[Block]
    ) -> "Problem":
        far = np.full(len(start), np.inf)
        return cls(evaluate=evaluate, start=start, lower=-far, upper=far, blocks=blocks)

    @cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        return [slice(end - block.size, end) for block, end in zip(self.blocks, ends, strict=True)]

    def spread(self, by_block: ArrayLike) -> Array:
        return np.repeat(np.asarray(by_block, dtype=float), [block.size for block in self.blocks])

    @cached_property
    def _counted(self) -> Mask:
        """Every process holds the other blocks, but they must count once."""
        return self.spread([block.is_spread or self.team.rank == 0 for block in self.blocks]) > 0

    def dot(self, first: Array, second: Array) -> float:
        # np.dot would wake BLAS threads, which then spin on the kernels' cores.
        if self.team.size == 1:
            return float(np.einsum("i,i", first, second))
        return self.team.sum(float(np.einsum("i,i,i", first, second, self._counted)))

    def norm(self, vector: Array) -> float:
        return self.dot(vector, vector) ** 0.5

    def largest(self, values: Array) -> float:
        return max(self.team.gathered(float(abs(values).max(initial=0))))

    def scattered(self, seed: int) -> Array:
        """Random entries between −½ and 1. All processes draw the same for a scalar."""
        draws = (np.random.default_rng([seed, k]) for k in range(len(self.blocks)))
        return np.concatenate(
            [r.uniform(-0.5, 1, b.size) for r, b in zip(draws, self.blocks, strict=True)]
        )

    def project(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

    def movable(self, point: Array, gradient: Array) -> Array:
        """The gradient, less what only pushes against a bound."""
        blocked = np.where(gradient > 0, point <= self.lower, point >= self.upper)
        return np.where(blocked, 0.0, gradient)

    def violation(self, point: Array) -> float:
        """By how much the worst constraint is missed."""
        return float(abs(self.constraints.misses(point)).max()) if self.constraints else 0.0
