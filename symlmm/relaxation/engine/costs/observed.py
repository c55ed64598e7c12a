"""Formulas in the state at some places and times, with their derivatives at each."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.codegen.expressions import gradient, lower, symbols
from symlmm.codegen.numeric import evaluate
from symlmm.relaxation.engine.costs.density import Sum
from symlmm.relaxation.engine.gauges import Gauges
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array, Indices, Variable


class Local(NamedTuple):
    """The last axis runs over the points."""

    values: Array
    by_read: Array
    by_parameters: Array

    def weighted(self, weights: Array | float) -> Sum:
        with np.errstate(all="ignore"):
            by_parameters = (self.by_parameters * weights).sum(axis=1)
            return Sum(float(np.sum(self.values * weights)), self.by_read * weights, by_parameters)

    def change(self, read: Array, parameters: list[float]) -> Array:
        """With these changes. A slope that is undefined counts only where its variable changes."""
        changes = np.vstack([read, np.outer(parameters, np.ones(read.shape[1]))])
        slopes = np.vstack([self.by_read, self.by_parameters])
        return (np.where(changes == 0, 0, slopes) * changes).sum(axis=0)


class Observed:
    """At each point it reads the state, and then the `rows` that its formulas need.

    `given` holds further symbols of those formulas, with a value for each point.
    """

    def __init__(
        self,
        run: Discretization,
        stated: Iterable[sp.Expr],
        places: Array,
        times: Array,
        limit: float,
        given: Mapping[Variable, Array] | None = None,
    ) -> None:
        model, setting = run.model, run.model.setting
        self.gauges, self._count = Gauges(run, places, times, limit), len(times)
        known = dict(zip(setting.space, places.T, strict=True)) | {setting.time: times}
        known |= given or {}
        used = formulas.used(sp.Tuple(*stated))
        self.rows = sorted(used - {*model.conserved, *model.parameters, *known}, key=str)
        self._keys = (*model.conserved, *self.rows, *model.parameters, *known)
        self._given = np.array([*known.values()])

    def local(
        self, kinds: Mapping[sp.Expr, Indices], read: Array, parameters: list[float]
    ) -> Local:
        """Of each formula at its own points, and 0 elsewhere. `read` is [state or row, point]."""
        found = np.zeros((1 + len(read) + len(parameters), self._count))
        for formula, points in kinds.items():
            ours, results = _derived(formula, self._keys, len(found) - 1)
            numbers = (*read[:, points], *parameters, *self._given[:, points])
            values = dict(zip(ours, numbers, strict=True))
            for row, result in results.items():
                found[row, points] = evaluate(result, values)
        return Local(found[0], found[1 : 1 + len(read)], found[1 + len(read) :])


@lru_cache(maxsize=256)
def _derived(
    formula: sp.Expr, keys: tuple[Variable, ...], count: int
) -> tuple[list[sp.Symbol], dict[int, sp.Expr]]:
    """Our symbols; and the formula and its derivatives by the first `count`, unless they are 0."""
    ours = symbols("x{}", len(keys))
    value = lower(formula, dict(zip(keys, ours, strict=True)))
    results = enumerate([value, *gradient(value, ours[:count])])
    return ours, {row: result for row, result in results if result != 0}
