"""The bookkeeping that all drivers share: the best point, the history, and when to pause.

A descent goes in legs. Over one leg, the problem's grid and its scaling stay as they are.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.optimize.active_set import active_set
from symlmm.optimize.options import Journal
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Problem
from symlmm.optimize.scaling import Scaling
from symlmm.optimize.verdict import FEASIBLE, Findings, Stop
from symlmm.types import Array, Numbers

_REVISION_PERIOD = 15
_IDLE_ITERATIONS = 8


class Pause(Exception):
    """Ends a leg whose driver can do no more. Whether that is a minimum is judged apart."""

    def __init__(self, reason: str = "no step lowers the cost") -> None:
        self.reason = reason


class Revised(Exception):
    """Ends a leg, since the next one has begun on a better grid or scaling."""


class Trial(NamedTuple):
    point: Array
    cost: float
    gradient: Array
    violation: float


class Monitor:
    """`problem`, `current` and `best` are scaled; the journal holds the user's costs."""

    def __init__(self, problem: Problem, journal: Journal) -> None:
        self.journal, self.options, self._evaluations = journal, journal.options, 0
        self.failure: IntegrationError | None = None  # the latest in this leg
        self._take_up(Scaling(self._counting(problem), problem.project(problem.start)))
        journal.costs.append(self.current.cost * self.scaling.cost)

    @property
    def is_exhausted(self) -> bool:
        return self.journal.limit() is not None

    def _counting(self, problem: Problem) -> Problem:
        def evaluate(point: Array) -> tuple[float, Array]:
            self._evaluations += 1
            return problem.evaluate(point)

        return replace(problem, evaluate=evaluate)

    def _take_up(self, scaling: Scaling) -> None:
        start = _trial(scaling.problem, scaling.problem.start)
        self.scaling, self.problem, self.current, self.best = scaling, scaling.problem, start, start
        self.leg_costs, self.first_slope, self._leg = [start.cost], self._slope(start), [start]

    def begin_leg(self, only_if_stale: bool = False) -> bool:
        """From the best point; or from the present one, which may be on its way to feasibility."""
        old, best = self.scaling, self.scaling.outward(self.best.point)
        point = old.outward(self.current.point) if self.problem.constraints else best
        legs = len(self.leg_costs) // _REVISION_PERIOD
        # Fields alone are not measured again: as their gradients grow rough, they only seem
        # smaller.
        has_scalars = any(block.is_scalar for block in self.problem.blocks)
        has_ratios = (has_scalars and len(self.problem.blocks) > 1) or self.problem.constraints
        try:
            revised, usable = self._revised(point)
            if usable is not point:
                best = point = usable
            if only_if_stale and not revised and not (has_ratios and legs & (legs - 1) == 0):
                return False
            new = Scaling(self._counting(revised) if revised else old.original, point, old)
            if only_if_stale and not revised and not old.is_outgrown_by(new):
                return False
            self._take_up(new)
        except IntegrationError as error:
            self.best = self._leg[0]
            raise Stop(f"the descent cannot go on. {error}") from None
        if not np.array_equal(best, point) and (earlier := self.attempt(new.inward(best))):
            self.best = min(self.best, earlier, key=_rank)
        return True

    def _revised(self, point: Array) -> tuple[Problem | None, Array]:
        """On its held grid, a leg can stray to where no true run exists. It then steps back."""
        revise, count = self.scaling.original.revise, len(self._leg)
        while True:
            try:
                return revise and revise(point), point
            except IntegrationError as error:
                if count == 0:
                    raise
                self.failure, count = error, count // 2
                point = self.scaling.outward(self._leg[count].point)

    def _slope(self, trial: Trial) -> float:
        return self.problem.norm(self.problem.movable(trial.point, trial.gradient))

    def attempt(self, point: Array) -> Trial | None:
        """The cost and gradient at a point; None if the solver blows up there."""
        point = self.problem.project(point)
        if not self.problem.largest(point) < 1e150:
            return None
        try:
            trial = _trial(self.problem, point)
        except IntegrationError as error:
            self.failure = error
            return None
        is_finite = math.isfinite(trial.cost) and self.problem.largest(trial.gradient) < 1e150
        return trial if is_finite else None

    def record(self, trial: Trial) -> None:
        """One more iteration."""
        self.current, self.best = trial, min(trial, self.best, key=_rank)
        self.leg_costs.append(trial.cost)
        if self.scaling.original.revise:
            self._leg.append(trial)
        scaling = self.scaling

        def describe() -> tuple[BySymbol[Numbers], float]:
            return scaling.original.describe(scaling.outward(trial.point)), self._worst(trial)[0]

        stop = self.journal.record(cost := trial.cost * scaling.cost, describe)
        if cost < -1e150:
            raise Stop("the cost falls without end. Is it bounded below?")
        if stop:
            raise stop

    def accept(self, trial: Trial) -> None:
        """Record a driver's iteration, and end its leg if that is due."""
        self.record(trial)
        self.check()
        if len(self.leg_costs) % _REVISION_PERIOD == 0 and self.begin_leg(only_if_stale=True):
            raise Revised

    def check(self) -> None:
        if self.problem.constraints:
            recent = self.leg_costs[-_IDLE_ITERATIONS:]
            is_idle = (
                len(recent) == _IDLE_ITERATIONS and np.ptp(recent) <= 1e-4 * self.options.tolerance
            )
            is_done = is_idle and self.current.violation <= FEASIBLE
        else:
            is_done = self._slope(self.current) <= self.options.tolerance * self.first_slope
        if is_done or self.is_exhausted:
            raise Pause

    def _worst(self, trial: Trial) -> tuple[float, str]:
        """By how much the worst constraint is missed, in the user's units, and its name."""
        scaled, original = self.problem.constraints, self.scaling.original.constraints
        if not scaled or not original:
            return 0.0, ""
        row = int(abs(scaled.misses(trial.point)).argmax())
        return abs(float(original.misses(self.scaling.outward(trial.point))[row])), scaled.name(row)

    def outcome(self, findings: Findings | None, stop: Stop | None = None) -> Outcome:
        """At the present point with its `findings`, or else at the best one."""
        best = self.current if findings else self.best
        violation, name = self._worst(best)
        violated = f"The constraint {name} is violated by {violation:.2g}; can it be met?"
        violated += " If so, start from a guess that meets it."
        return Outcome(
            point=self.scaling.outward(best.point),
            cost=best.cost * self.scaling.cost,
            history=np.array(self.journal.costs),
            findings=findings or Findings(violation=best.violation, violated=violated),
            stop=stop,
            evaluations=self._evaluations,
            violation=violation,
            multipliers=self.scaling.multipliers(
                active_set(self.problem, best.point, best.gradient).multipliers
            ),
        )


def _trial(problem: Problem, point: Array) -> Trial:
    cost, gradient = problem.evaluate(point)
    return Trial(point=point, cost=cost, gradient=gradient, violation=problem.violation(point))


def _rank(trial: Trial) -> tuple[float, float]:
    return max(trial.violation, FEASIBLE), trial.cost
