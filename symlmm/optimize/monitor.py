"""The bookkeeping that all drivers share: the best point, the history, and when to stop."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Iterate, Outcome
from symlmm.optimize.problem import Problem
from symlmm.types import Array

FEASIBLE = 1e-6
_REVISION_PERIOD = 15

# Cost differences vanish in round-off once the gradient is down by about √eps, and sooner if the
# problem is ill-conditioned. A descent that stalls this near a stationary point has converged.
_NEARLY_STATIONARY = 1e-5


class Stop(Exception):
    """Ends a driver from wherever it is. If it is not `final`, a revised problem may go on."""

    def __init__(self, success: bool, message: str, final: bool = True) -> None:
        self.success, self.message, self.final = success, message, final


class Revised(Exception):
    """Ends a driver, to start it again on the monitor's new problem."""


class Trial(NamedTuple):
    point: Array
    cost: float
    gradient: Array


def _trial(problem: Problem, point: Array) -> Trial:
    cost, gradient = problem.evaluate(point)
    return Trial(point=point, cost=cost, gradient=gradient)


class ProgressBar(Protocol):
    def set_postfix_str(self, s: str, refresh: bool) -> None: ...
    def update(self) -> bool | None: ...


class Monitor:
    def __init__(self, problem: Problem, options: Options, bar: ProgressBar) -> None:
        self.tolerance, self.iterations = options.tolerance, options.iterations
        self._callback, self._bar = options.callback, bar
        self._evaluations, self._steepest = 0, 0.0
        self._failure: IntegrationError | None = None
        self._take_up(problem)
        self.history = [self.current.cost]

    def _take_up(self, problem: Problem) -> None:
        point = problem.project(problem.start)
        start = _trial(problem, point)
        violation = problem.violation(point)
        self.problem, self.current, self.best = problem, start, start
        self._least_violation, self.first_slope = violation, self._slope(start)
        self._steepest = max(self._steepest, self.first_slope)
        self._evaluations += 1

    def revise(self, point: Array) -> bool:
        """Go on from `point` with another problem, if this one no longer suits it."""
        try:
            revised = self.problem.revise and self.problem.revise(point)
            if revised:
                self._take_up(revised)
        except IntegrationError as error:
            raise Stop(False, f"Not converged: the descent cannot go on. {error}") from None
        return bool(revised)

    def _slope(self, trial: Trial) -> float:
        gradient = self.problem.movable(trial.point, trial.gradient)
        return math.sqrt(self.problem.dot(gradient, gradient))

    def attempt(self, point: Array) -> Trial | None:
        """The cost and gradient at a point; None if the solver blows up there."""
        self._evaluations += 1
        point = self.problem.project(point)
        if not math.isfinite(self.problem.dot(point, point)):
            return None
        try:
            return _trial(self.problem, point)
        except IntegrationError as error:
            self._failure = error
            return None

    def accept(self, trial: Trial) -> None:
        """Record an iteration, and raise Stop if it is the last."""
        violation = self.problem.violation(trial.point)
        rank = (max(violation, FEASIBLE), trial.cost)
        if rank <= (max(self._least_violation, FEASIBLE), self.best.cost):
            self.prefer(trial)
        self.current = trial
        self.history.append(trial.cost)
        self._bar.set_postfix_str(f"cost {trial.cost:.6g}", refresh=False)
        self._bar.update()
        if self._callback is not None:
            values = self.problem.describe(trial.point.copy())
            missed, _ = self.problem.worst(trial.point)
            iterate = Iterate(values, len(self.history) - 1, trial.cost, missed)
            with self.problem.together():
                answer = self._callback(iterate)
            halt = isinstance(answer, bool | np.bool_) and bool(answer)
            if self.problem.team.sum(int(halt)) if self.problem.team else halt:
                raise Stop(False, "Stopped by the callback.")
        if len(self.history) % _REVISION_PERIOD == 0 and self.revise(self.best.point):
            raise Revised
        self.check()

    def prefer(self, trial: Trial) -> None:
        self.best, self._least_violation = trial, self.problem.violation(trial.point)

    def check(self) -> None:
        slope = self._slope(self.current)
        if not self.problem.constraints and slope <= self.tolerance * self.first_slope:
            raise Stop(True, "Converged: the gradient has fallen below the tolerance.", final=False)
        if len(self.history) > self.iterations:
            raise Stop(
                False, f"Not converged: the limit of {self.iterations} iterations is reached."
            )

    def stalled(self) -> Stop:
        """The verdict when no step lowers the cost."""
        slope = self._slope(self.best)
        share = slope / self._steepest
        # A guess that is already optimal has no large first gradient to compare with.
        size = math.sqrt(self.problem.dot(self.best.point, self.best.point))
        flat = size > 0 and slope * size <= _NEARLY_STATIONARY * abs(self.best.cost)
        if share <= _NEARLY_STATIONARY or flat:
            message = "Converged: the cost cannot be lowered further in double precision."
            return Stop(True, message, final=False)
        reason = f"A trial step failed: {self._failure}" if self._failure else "Is the cost smooth?"
        return Stop(
            False,
            f"Not converged: no step lowers the cost, though the gradient is still {share:.1g} of "
            f"its first size. {reason}",
            final=False,
        )

    def outcome(self, stop: Stop) -> Outcome:
        success, message = stop.success, stop.message
        violation, name = self.problem.worst(self.best.point)
        if self._least_violation > FEASIBLE:
            success = False
            message += f" The constraint {name} is violated by {violation:.2g}; can it be met?"
        history = np.array(self.history)
        return Outcome(
            point=self.best.point,
            cost=self.best.cost,
            history=history,
            success=success,
            message=message,
            evaluations=self._evaluations,
            violation=violation,
        )
