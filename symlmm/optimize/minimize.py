"""The one way in to the drivers, and the judge of where they end."""

import math
from typing import NoReturn

from symlmm.optimize import scipy_drivers, verdict
from symlmm.optimize.descent import descend
from symlmm.optimize.monitor import Monitor, Pause, Revised, Stop
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import FEASIBLE, Problem

_STALLED_GAP = 1e-5  # good enough where neither a driver nor Newton's step gains anything
_MOST_IDLE_LEGS = 2


def minimize(problem: Problem, options: Options) -> Outcome:
    """Run a driver to its end. Ctrl-C ends it too, with the best point so far."""
    from tqdm import tqdm

    if options.method == "slsqp":
        scipy_drivers.require_room_for_slsqp(problem)
    hidden = (
        True if problem.team.rank else None if options.progress is None else not options.progress
    )
    with tqdm(
        total=options.iterations, desc=options.method, disable=hidden, leave=bool(options.progress)
    ) as bar:
        monitor = Monitor(problem, options, bar)
        try:
            _descend_and_judge(monitor)
        except Stop as stop:
            return monitor.outcome(stop)
        except KeyboardInterrupt:
            return monitor.outcome(Stop(False, "Interrupted; this is the best point so far."))


def _descend_and_judge(monitor: Monitor) -> NoReturn:
    idle_legs, searched_at = 0, math.inf
    while True:
        reason, has_gained = _drive(monitor)
        monitor.begin_leg()
        is_free, gap = not monitor.problem.constraints, math.inf
        if monitor.current.violation <= FEASIBLE:
            model, allowed = verdict.local_model(monitor), verdict.allowed_gap(monitor)
            gap, before = model.gap, monitor.current.cost
            is_passed = gap <= allowed
            if (
                is_free
                and not monitor.is_exhausted
                and (better := verdict.along_step(monitor, model.step))
            ):
                monitor.record(better)
                has_gained |= before - better.cost > allowed
                is_passed &= before - better.cost <= 10 * allowed
            if not is_passed and not has_gained:
                is_passed = gap <= max(_STALLED_GAP, 100 * verdict.noise(monitor))
            # Far points are tried once for each level: on a held grid their gain can be false.
            level = monitor.current.cost * monitor.scaling.cost
            if is_passed and is_free and level < searched_at - 1e-6 * monitor.scaling.cost:
                searched_at = level
                if better := verdict.way_out(monitor, model):
                    is_passed, has_gained = False, True
                    if not monitor.is_exhausted:
                        monitor.record(better)
                        monitor.begin_leg()
            if is_passed:
                within = gap * monitor.scaling.cost
                raise Stop(True, f"Converged: the cost is within {within:.1g} of a local minimum.")
        if monitor.is_exhausted:
            limit = monitor.options.iterations
            raise Stop(False, f"Not converged: the limit of {limit} iterations is reached.")
        idle_legs = 0 if has_gained else idle_legs + 1
        if idle_legs >= _MOST_IDLE_LEGS:
            raise Stop(False, f"Not converged: {reason}. {_advice(monitor, gap)}")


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


def _advice(monitor: Monitor, gap: float) -> str:
    if gap == math.inf:
        return "Another guess may do better."
    promise = f"The gradient still promises a gain of {gap * monitor.scaling.cost:.1g}."
    cause = f"A trial step failed: {monitor.failure}" if monitor.failure else "Is the cost smooth?"
    return f"{promise} {cause}"
