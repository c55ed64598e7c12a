"""The bookkeeping that all drivers share: the best point, the history, and when to stop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symlmm.arguments import Array
from symlmm.errors import IntegrationError
from symlmm.optimize.outcome import Iterate, Outcome
from symlmm.optimize.problem import Problem

FEASIBLE = 1e-6

# Cost differences vanish in round-off once the gradient is down by about √eps, and sooner if the
# problem is ill-conditioned. A descent that stalls this near a stationary point has converged.
_NEARLY_STATIONARY = 1e-5


class Stop(Exception):
    """Ends a driver from wherever it is."""

    def __init__(self, success: bool, message: str) -> None:
        self.success, self.message = success, message


class Trial(NamedTuple):
    point: Array
    cost: float
    gradient: Array


class Monitor:
    def __init__(
        self,
        problem: Problem,
        iterations: int,
        tolerance: float,
        callback: Callable[[Iterate], Any] | None,
        bar: Any,
    ) -> None:
        self.problem, self.tolerance, self.iterations = problem, tolerance, iterations
        self._callback, self._bar = callback, bar
        start = problem.project(problem.start)
        self.current = self.best = Trial(start, *problem.evaluate(start))
        self._least_violation = self._violation(start)
        self.history, self._evaluations = [self.current.cost], 1
        self.first_slope = self._slope(self.current)
        self._failure: IntegrationError | None = None

    def _slope(self, trial: Trial) -> float:
        gradient = self.problem.movable(trial.point, trial.gradient)
        return math.sqrt(self.problem.dot(gradient, gradient))

    def _violation(self, point: Array) -> float:
        return self.problem.constraints.violation(point) if self.problem.constraints else 0.0

    def attempt(self, point: Array) -> Trial | None:
        """The cost and gradient at a point; None if the solver blows up there."""
        self._evaluations += 1
        point = self.problem.project(point)
        if not math.isfinite(self.problem.dot(point, point)):
            return None
        try:
            return Trial(point, *self.problem.evaluate(point))
        except IntegrationError as error:
            self._failure = error
            return None

    def accept(self, trial: Trial, force_best: bool = False) -> None:
        """Record an iteration, and raise Stop if it is the last."""
        violation = self._violation(trial.point)
        rank = (max(violation, FEASIBLE), trial.cost)
        if force_best or rank <= (max(self._least_violation, FEASIBLE), self.best.cost):
            self.best, self._least_violation = trial, violation
        self.current = trial
        self.history.append(trial.cost)
        self._bar.set_postfix_str(f"cost {trial.cost:.6g}", refresh=False)
        self._bar.update()
        if self._callback is not None:
            values = self.problem.describe(trial.point.copy())
            with self.problem.together():
                answer = self._callback(
                    Iterate(values, len(self.history) - 1, trial.cost, violation)
                )
            halt = isinstance(answer, bool | np.bool_) and bool(answer)
            if self.problem.team.sum(int(halt)) if self.problem.team else halt:
                raise Stop(False, "Stopped by the callback.")
        self.check()

    def check(self) -> None:
        slope = self._slope(self.current)
        if not self.problem.constraints and slope <= self.tolerance * self.first_slope:
            raise Stop(True, "Converged: the gradient has fallen below the tolerance.")
        if len(self.history) > self.iterations:
            raise Stop(
                False, f"Not converged: the limit of {self.iterations} iterations is reached."
            )

    def stalled(self) -> Stop:
        """The verdict when no step lowers the cost."""
        share = self._slope(self.best) / self.first_slope
        # A guess that is already optimal has no large first gradient to compare with.
        size = math.sqrt(self.problem.dot(self.best.point, self.best.point))
        flat = (
            self._slope(self.best) * size <= _NEARLY_STATIONARY * abs(self.best.cost) and size > 0
        )
        if share <= _NEARLY_STATIONARY or flat:
            return Stop(True, "Converged: the cost cannot be lowered further in double precision.")
        reason = f"A trial step failed: {self._failure}" if self._failure else "Is the cost smooth?"
        return Stop(
            False,
            f"Not converged: no step lowers the cost, though the gradient is still {share:.1g} of "
            f"its first size. {reason}",
        )

    def outcome(self, stop: Stop) -> Outcome:
        success, message, violation = stop.success, stop.message, self._least_violation
        if violation > FEASIBLE:
            success, message = False, f"{message} The constraints are violated by {violation:.2g}."
        history = np.array(self.history)
        return Outcome(
            self.best.point, self.best.cost, history, success, message, self._evaluations, violation
        )
