"""The one rule for size: how much a quantity varies, or must vary to matter.

Its distance from 0 tells only its round-off, below which no size lies. Where Jacobians are at hand,
`needed` says what matters. From gradients alone, `measure` finds that by trying. Every test here
compares like with like, so the answers follow any change of units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from symlmm.errors import IntegrationError
from symlmm.optimize.problem import Problem
from symlmm.types import Array

_ROUND_OFF = 1e-14  # of a value, after the arithmetic of a run
_DIGITS = 1e3  # round-offs in the least size, so that a change of it can be measured
_NO_RESPONSE = 1e-11
_MOST_PROBES = 24
_VIOLATED = 0.05


def round_off(values: ArrayLike) -> Array:
    return _ROUND_OFF * np.abs(values)


def least(values: ArrayLike) -> Array:
    """The smallest size that quantities with these values can have."""
    return _DIGITS * round_off(values)


def variation(values: Array, weights: Array) -> Array:
    """From their mean. What never varies has only its value to go by."""
    counts = weights > 0
    if not (counts.any() and np.ptp(values[counts])):
        return values
    return values - np.average(values, weights=(weights / weights.max()) ** 2)


def needed(effects: Array, sizes: Array | float) -> Array:
    """The least change of each quantity that moves some result by its size; or else infinity.

    `effects` is [quantity, result], for a change of 1.
    """
    with np.errstate(all="ignore"):
        return np.where(effects * sizes > 0, sizes / effects, np.inf).min(axis=1)


@dataclass(frozen=True, kw_only=True)
class Sizes:
    blocks: Array  # the length of a step that matters
    largest_entries: Array  # and the most that such a step changes one entry
    cost: float
    constraints: Array  # by owner


def measure(problem: Problem, point: Array, longest: Array) -> Sizes:
    """No entry of a block changes by more than its `longest`."""
    return _Survey(problem, point, longest).sizes()


class _Survey:
    def __init__(self, problem: Problem, point: Array, longest: Array) -> None:
        self._problem, self._point, self._longest = problem, point, longest
        self._cost, self._gradient = problem.evaluate(point)
        self._values = self._units = self._misses = np.empty(0)
        if rows := problem.constraints:
            self._values, self._misses = rows.values(point), rows.misses(point)
            spans = rows.spans(point)
            np.maximum.at(spans, rows.owners, abs(self._misses))
            nearest = np.full(len(spans), np.inf)
            np.minimum.at(nearest, rows.owners, abs(self._values))
            # A range far below the distance from the limit may be mere round-off.
            spans = np.maximum(spans, 1e-3 * np.nan_to_num(nearest, posinf=0) * (spans > 0))
            # One that is constant along the run has only its terms to be compared with.
            for owner in np.flatnonzero(spans <= abs(self._misses).max() * 2):
                row = np.flatnonzero(rows.owners == owner)[-1:]
                spans[owner] = max(
                    spans[owner], 1e-3 * abs(rows.jacobian(point, row) * point).sum()
                )
            self._units = spans

    def sizes(self) -> Sizes:
        problem, size = self._problem, abs(self._cost)
        steps = self._steps(size)
        changes = np.array([change for _, change in steps])
        if changes.max() < 1e-4 * size and not self._is_infeasible and self._leave_rest():
            steps = self._steps(size)
            changes = np.array([change for _, change in steps])
        if changes.max() > 16 * size > 0 and not self._is_infeasible:  # at the finest step allowed
            steps = self._steps(changes.max())
            changes = np.array([change for _, change in steps])
        # Where nothing can change the cost by its own size, most of that is a constant.
        size = max(changes.max(), 1e-6 * size) if changes.max() > 0 else size or 1.0
        units = self._units.copy()
        for owner in np.flatnonzero((units == 0) | self._is_infeasible).tolist():
            share = 1 if units[owner] == 0 else 1e-3
            units[owner] = max(units[owner], self._effect(owner, steps) * share) or 1.0
        return Sizes(
            blocks=np.array([problem.norm(step) for step, _ in steps]),
            largest_entries=np.array([problem.largest(step) for step, _ in steps]),
            cost=size,
            constraints=units,
        )

    def _effect(self, owner: int, steps: list[tuple[Array, float]]) -> float:
        """The most that one of these steps could do to a constraint."""
        rows = self._problem.constraints
        assert rows
        row = rows.jacobian(self._point, np.flatnonzero(rows.owners == owner)[-1:])[0]
        pairs = zip(self._problem.slices, steps, strict=True)
        return float(max(abs(row[part]).sum() * abs(step).max() for part, (step, _) in pairs))

    def _leave_rest(self) -> bool:
        """A run that is all but at rest gives its constraints ranges that mean nothing. Returns
        whether any has got a size from the steps over which the cost's slope changes."""
        if not self._problem.constraints:
            return False
        ranges, self._units = self._units, 0 * self._units
        steps = self._steps(0)
        effects = np.array([self._effect(owner, steps) for owner in range(len(ranges))])
        is_resting = (effects > 1e6 * ranges) & (ranges > 0)
        self._units = np.where(is_resting, 1e-3 * effects, ranges)
        return bool(is_resting.any())

    @property
    def _is_infeasible(self) -> bool:
        return bool((abs(self._shares(self._misses)) > _VIOLATED).any())

    def _shares(self, by_row: Array) -> Array:
        rows = self._problem.constraints
        units = self._units[rows.owners] if rows else self._units
        return np.divide(by_row, units, out=np.zeros(len(units)), where=units > 0)

    def _steps(self, size: float) -> list[tuple[Array, float]]:
        """For each block a step that matters, and the change of the cost over it."""
        rows, misses = self._problem.constraints, self._shares(self._misses)
        violated = abs(misses) > _VIOLATED
        towards = None
        if rows and violated.any():
            towards = -rows.pullback(self._point, self._shares(misses * violated))

        def by_violation(cost: float, slope: float, values: Array) -> float:
            return float(
                abs(self._shares(values - self._values))[violated].max() / abs(misses).max()
            )

        def by_cost(cost: float, slope: float, values: Array) -> float:
            own = abs(cost - self._cost) / size if size else abs(slope - 1)
            return max(own, abs(self._shares(values - self._values)).max(initial=0))

        steps = []
        for block, part in enumerate(self._problem.slices):
            if towards is not None and self._problem.largest(towards[part]) > 0:
                steps.append(self._step(block, towards, by_violation, math.inf))
            else:
                steps.append(self._step(block, self._gradient, by_cost, size))
        return steps

    def _step(
        self,
        block: int,
        gradient: Array,
        response: Callable[[float, float, Array], float],
        size: float,
    ) -> tuple[Array, float]:
        problem, point, part = self._problem, self._point, self._problem.slices[block]
        direction, steepest = np.zeros(len(point)), problem.largest(gradient[part])
        direction[part] = gradient[part] / steepest if steepest else 1
        slope, own = problem.dot(self._gradient, direction), problem.largest(point[part])
        width = problem.largest((problem.upper - problem.lower)[part])
        changes: dict[float, float] = {}

        def respond(length: float) -> float:
            """Both ways where a bound is in the way."""
            moves = (problem.project(point + side * length * direction) - point for side in (1, -1))
            forth, back = moves
            move = forth if problem.norm(forth) >= 0.7 * problem.norm(back) else back
            try:
                cost, there = problem.evaluate(point + move)
                values = (
                    problem.constraints.values(point + move)
                    if problem.constraints
                    else self._values
                )
            except IntegrationError:
                return math.inf
            changes[length] = abs(cost - self._cost)
            return response(cost, problem.dot(there, direction) / slope if slope else 1, values)

        longest = min(self._longest[block], width or math.inf)
        shortest = min(float(least(own)), longest)
        usual = min(own or longest if own or longest < math.inf else 1.0, longest)
        linear = size / abs(slope) if slope and 0 < size < math.inf else math.inf
        first = max(
            min(usual, linear) if own or linear == math.inf else min(linear, longest), shortest
        )
        length = _length_that_matters(respond, first, shortest, longest) or usual
        return length * direction, changes.get(length, 0.0)


def _length_that_matters(
    respond: Callable[[float], float], length: float, shortest: float, longest: float
) -> float | None:
    """Where the response is about 1, or stops growing; None if there is never any."""
    short: tuple[float, float] | None = None  # the longest try that did too little
    too_long = math.inf
    for _ in range(_MOST_PROBES):
        response = respond(length)
        if 1 / 3 <= response <= 3:
            return length
        if response < 1:
            if (
                short
                and short[1] > _NO_RESPONSE
                and response < short[1] * (length / short[0]) ** 0.3
            ):
                return short[0]
            short = length, response
            if length >= longest:
                break
            growth = 1e4 if response <= _NO_RESPONSE else min(max(response**-0.5, 2), 1e3)
            guess = min(length * growth, longest)
        else:
            if length <= shortest:
                return length
            too_long = length
            guess = max(length * min(max(response**-0.5, 1e-3), 0.5), shortest)
        if short and too_long < 2.5 * short[0]:
            break
        inside = not short or short[0] < guess < too_long
        length = guess if inside or not short else math.sqrt(short[0]) * math.sqrt(too_long)
    if short is None:
        return length
    return short[0] if short[1] > _NO_RESPONSE else None
