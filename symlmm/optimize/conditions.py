"""The inputs of each experiment's run, as functions of the problem's."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import checked, lower, symbols
from symlmm.codegen.numeric import evaluate
from symlmm.codegen.program import Program
from symlmm.types import Array, Mask, Variable


class Conditions:
    """`sources` is [run, input]: the input whose value it takes, or else −1.

    The `parameters` follow `first` other inputs. Each experiment `overrides` some of them.
    """

    def __init__(
        self,
        parameters: Collection[Variable],
        overrides: Sequence[Mapping[Variable, sp.Expr | float]],
        first: int = 0,
    ) -> None:
        self._p, self._first = symbols("p{}", len(parameters)), first
        places = {key: k for k, key in enumerate(parameters, start=first)}
        names = dict(zip(places, self._p, strict=True))
        self.sources = np.tile(np.arange(first + len(places)), (len(overrides) or 1, 1))
        self._numbers, self._are_same = np.zeros(self.sources.shape), not overrides
        self._formulas: dict[tuple[int, int], sp.Expr] = {}
        for k, own in enumerate(overrides):
            for key, value in own.items():
                at = k, places[key]
                self.sources[at] = -1 if isinstance(value, float) else places.get(value, -1)
                if isinstance(value, float):
                    self._numbers[at] = value
                elif value not in places:
                    self._formulas[at] = lower(
                        checked(value, f"an experiment's {key}", names), names
                    )
        found = Program(splits=False).jacobian([*self._formulas.values()], self._p)
        ats = [*self._formulas]
        self._slopes = {(*ats[i], first + j): slope for (i, j), slope in found.items()}

    def applied(self, inputs: Array) -> Array:
        if self._are_same:
            return inputs[None]
        found = np.where(self.sources >= 0, inputs[self.sources], self._numbers)
        for at, formula in self._formulas.items():
            found[at] = self._value(formula, inputs)
        return found

    def moved_by(self, count: int) -> Mask:
        """Which of the runs' inputs depend on the problem's first `count`."""
        found = (self.sources >= 0) & (self.sources < count)
        for k, own, by in self._slopes:
            found[k, own] |= by < count
        return found

    def slopes(self, inputs: Array, count: int) -> Iterator[tuple[int, int, int, float]]:
        """Of each formula: its run and input, one of the first `count`, and the slope."""
        for (k, own, by), slope in self._slopes.items():
            if by < count:
                yield k, own, by, self._value(slope, inputs)

    def pulled_back(self, by_runs: Array, inputs: Array, count: int) -> Array:
        """Derivatives by the runs' inputs, as those by the problem's first `count`."""
        if self._are_same:
            return by_runs[0, :count]
        plain = (self.sources >= 0) & (self.sources < count)
        found = np.bincount(self.sources[plain], by_runs[plain], count).astype(np.float64)
        for k, own, by, slope in self.slopes(inputs, count):
            found[by] += slope * by_runs[k, own]
        return found

    def jacobian(self, run: int, inputs: Array, count: int) -> Array:
        """Of one run's inputs by the first `count`."""
        found = (self.sources[run, :, None] == np.arange(count)).astype(np.float64)
        for k, own, by, slope in self.slopes(inputs, count):
            found[own, by] += slope * (k == run)
        return found

    def curvature(self, by_runs: Array, inputs: Array, count: int) -> Array:
        """The formulas' own share of a Hessian, for these derivatives by the runs' inputs."""
        found, ats = np.zeros((count, count)), [*self._slopes]
        for (i, j), entry in (
            Program(splits=False).jacobian([*self._slopes.values()], self._p).items()
        ):
            k, own, by = ats[i]
            if max(by, self._first + j) < count:
                found[by, self._first + j] += by_runs[k, own] * self._value(entry, inputs)
        return found

    def _value(self, formula: sp.Expr, inputs: Array) -> float:
        return float(evaluate(formula, dict(zip(self._p, inputs[self._first :], strict=True))))
