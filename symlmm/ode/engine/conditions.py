"""The parameters of each experiment's run, as functions of the problem's."""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import gradient, lower, symbols
from symlmm.codegen.numeric import evaluate
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Mask


class Conditions:
    """`sources` is [experiment, parameter]: the parameter whose value it takes, or else −1."""

    def __init__(self, problem: StatedProblem) -> None:
        self._p = symbols("p{}", len(problem.parameters))
        places = {key: k for k, key in enumerate(problem.parameters)}
        names = dict(zip(places, self._p, strict=True))
        self.sources = np.tile(np.arange(len(places)), (len(problem.experiments) or 1, 1))
        self._numbers = np.zeros(self.sources.shape)
        self._formulas: dict[tuple[int, int], tuple[sp.Expr, dict[int, sp.Expr]]] = {}
        for k, each in enumerate(problem.experiments):
            own = each.parameters | ({problem.selector: float(k)} if problem.selector else {})
            for key, value in own.items():
                at = k, places[key]
                self.sources[at] = -1 if isinstance(value, float) else places.get(value, -1)
                if isinstance(value, float):
                    self._numbers[at] = value
                elif value not in places:
                    slopes = gradient(formula := lower(value, names), self._p)
                    self._formulas[at] = formula, {j: s for j, s in enumerate(slopes) if s != 0}

    def applied(self, parameters: Array) -> Array:
        found = np.where(self.sources >= 0, parameters[self.sources], self._numbers)
        for at, (formula, _) in self._formulas.items():
            found[at] = self._value(formula, parameters)
        return found

    def moved_by(self, count: int) -> Mask:
        """Which of the runs' parameters depend on the problem's first `count`."""
        found = (self.sources >= 0) & (self.sources < count)
        for at, (_, slopes) in self._formulas.items():
            found[at] = min(slopes, default=count) < count
        return found

    def slopes(self, parameters: Array, count: int) -> Iterator[tuple[int, int, int, float]]:
        """Of each formula: its experiment and parameter, one of the first `count`, the slope."""
        for (k, own), (_, slopes) in self._formulas.items():
            for by, slope in slopes.items():
                if by < count:
                    yield k, own, by, self._value(slope, parameters)

    def pulled_back(self, by_runs: Array, parameters: Array, count: int) -> Array:
        """Derivatives by the runs' parameters, as those by the problem's first `count`."""
        plain = self.moved_by(count) & (self.sources >= 0)
        found = np.bincount(self.sources[plain], by_runs[plain], count).astype(np.float64)
        for k, own, by, slope in self.slopes(parameters, count):
            found[by] += slope * by_runs[k, own]
        return found

    def _value(self, formula: sp.Expr, parameters: Array) -> float:
        return float(evaluate(formula, dict(zip(self._p, parameters, strict=True))))
