"""A minimization as the drivers see it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.native.team import Team
from symlmm.types import Array, Mask, Numbers


@dataclass(frozen=True, kw_only=True)
class Constraints:
    """The first `equalities` values must be 0, and the others at most 0."""

    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    equalities: int
    units: Array  # what a value of 1 is to the user
    name: Callable[[int], str]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """`evaluate` gives a cost and its gradient, or raises IntegrationError where there is none."""

    evaluate: Callable[[Array], tuple[float, Array]]
    start: Array
    lower: Array
    upper: Array
    describe: Callable[[Array], BySymbol[Numbers]]  # a point in the user's terms
    constraints: Constraints | None = None
    smooth: Callable[[Array], Array] | None = None  # a filter for each step
    revise: Callable[[Array], "Problem | None"] | None = None  # a better one from this point on
    team: Team | None = None  # the processes over which the vector is spread, if it is
    counted: Mask | None = None  # and which of this process's entries no other one counts

    def dot(self, first: Array, second: Array) -> float:
        # np.dot would wake BLAS threads, which then spin on the kernels' cores.
        if self.team is None or self.counted is None:
            return float(np.einsum("i,i", first, second))
        return float(self.team.sum(np.einsum("i,i,i", first, second, self.counted)))

    def together(self) -> AbstractContextManager[None]:
        return nullcontext() if self.team is None else self.team.together()

    def project(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

    def movable(self, point: Array, gradient: Array) -> Array:
        """The gradient, less what only pushes against a bound."""
        blocked = np.where(gradient > 0, point <= self.lower, point >= self.upper)
        return np.where(blocked, 0.0, gradient)

    def _misses(self, point: Array) -> Array:
        if self.constraints is None:
            return np.zeros(1)
        values, count = self.constraints.values(point), self.constraints.equalities
        return np.concatenate([abs(values[:count]), np.maximum(values[count:], 0)])

    def violation(self, point: Array) -> float:
        """By how much the worst constraint is missed."""
        return float(self._misses(point).max())

    def worst(self, point: Array) -> tuple[float, str]:
        """The same in the user's units, and that constraint's name."""
        if self.constraints is None:
            return 0.0, ""
        misses = self._misses(point)
        row = int(misses.argmax())
        return float(misses[row] * self.constraints.units[row]), self.constraints.name(row)
