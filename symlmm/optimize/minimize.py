"""The one way in to the drivers, and the judge of where they end."""

import math
from typing import NoReturn

from symlmm.optimize import scipy_drivers, verdict
from symlmm.optimize.descent import descend
from symlmm.optimize.monitor import Monitor, Pause, Revised
from symlmm.optimize.options import Options, Stop, journal_for
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import FEASIBLE, Problem

_STALLED_GAP = 1e-5  # good enough where neither a driver nor Newton's step gains anything
_MOST_IDLE_LEGS = 2


def minimize(problem: Problem, options: Options) -> Outcome:
    """Run a driver to its end. Ctrl-C ends it too, with the best point so far."""
    if options.method == "slsqp":
        scipy_drivers.require_room_for_slsqp(problem)
    with journal_for(options, problem.team) as journal:
        monitor = Monitor(problem, journal)
        try:
            _descend_and_judge(monitor)
        except Stop as stop:
            return monitor.outcome(stop)
        except KeyboardInterrupt:
            return monitor.outcome(Stop.interrupted())


def _descend_and_judge(monitor: Monitor) -> NoReturn:
    idle_legs, searched_at, last = 0, math.inf, math.inf
    while True:
        reason, has_gained = _drive(monitor)
        monitor.begin_leg()
        level, is_free = (
            monitor.current.cost * monitor.scaling.cost,
            not monitor.problem.constraints,
        )
        if is_free:  # a gain counts only if it is still there on the new leg's grid
            has_gained = (
                level
                < min(last, monitor.journal.costs[0])
                - verdict.allowed_gap(monitor) * monitor.scaling.cost
            )
        idle_legs, last = 0 if has_gained else idle_legs + 1, min(last, level)
        model = verdict.local_model(monitor) if monitor.current.violation <= FEASIBLE else None
        is_passed = model is not None and _passes(monitor, model, is_stalled=not has_gained)
        # Far points are tried once for each level, since on a held grid their gain can be false.
        is_end = is_passed or idle_legs >= _MOST_IDLE_LEGS
        if model and is_free and is_end and level < searched_at - 1e-6 * monitor.scaling.cost:
            searched_at = level
            if better := verdict.way_out(monitor, model):
                is_passed, idle_legs = False, 0
                if not monitor.is_exhausted:
                    monitor.record(better)
                    monitor.begin_leg()
        if model and is_passed:
            raise _success(monitor, model)
        if limit := monitor.journal.limit():
            raise limit
        if idle_legs >= _MOST_IDLE_LEGS:
            raise Stop(False, f"Not converged: {reason}. {_advice(monitor, model)}")


def _passes(monitor: Monitor, model: verdict.Model, is_stalled: bool) -> bool:
    """Without constraints, Newton's step is taken too: it polishes, and it tests the model."""
    allowed, before = verdict.allowed_gap(monitor), monitor.current.cost
    can_step = not monitor.problem.constraints and not monitor.is_exhausted
    if can_step and (better := verdict.along_step(monitor, model.step)):
        monitor.record(better)
    if before - monitor.current.cost > allowed:
        return False
    if model.gap <= allowed:
        return True
    return is_stalled and model.gap <= max(_STALLED_GAP, 100 * verdict.noise(monitor))


def _success(monitor: Monitor, model: verdict.Model) -> Stop:
    if not monitor.problem.constraints and verdict.is_level(monitor):
        return Stop.level()
    within = model.gap * monitor.scaling.cost
    message = f"Converged: the cost is within {within:.1g} of a local minimum."
    if model.has_flat_direction and all(block.is_scalar for block in monitor.problem.blocks):
        message += (
            " Some combination of the parameters hardly changes it here, so try other guesses."
        )
    return Stop(True, message)


def _drive(monitor: Monitor) -> tuple[str, bool]:
    """Legs until one pauses. Returns why, and whether they got anywhere."""
    has_gained = False
    while True:
        start = monitor.current
        try:
            monitor.check()
            _run_driver(monitor)
        except Revised:
            has_gained = True
        except Pause as pause:
            end = monitor.current if monitor.problem.constraints else monitor.best
            is_lower = end.cost < start.cost - verdict.allowed_gap(monitor)
            if max(start.violation, end.violation) > FEASIBLE:
                is_lower = end.violation < 0.9 * start.violation
            return pause.reason, has_gained or is_lower


def _run_driver(monitor: Monitor) -> NoReturn:
    if monitor.options.method == "slsqp":
        scipy_drivers.slsqp(monitor)
    if monitor.options.method == "bb":
        descend(monitor, memory=0, patience=10)
    if monitor.problem.smooth or monitor.problem.team.size > 1:
        descend(monitor, memory=10, patience=1)
    scipy_drivers.lbfgs(monitor)


def _advice(monitor: Monitor, model: verdict.Model | None) -> str:
    if model is None:
        return "Another guess may do better."
    promise = f"The gradient still promises a gain of {model.gap * monitor.scaling.cost:.1g}."
    cause = f"A trial step failed: {monitor.failure}" if monitor.failure else "Is the cost smooth?"
    return f"{promise} {cause}"
