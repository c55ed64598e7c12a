"""The one way in to the drivers that need only gradients."""

import math
from dataclasses import replace
from typing import NoReturn

from symlmm.optimize import local_model
from symlmm.optimize.drivers import scipy_drivers
from symlmm.optimize.drivers.descent import descend
from symlmm.optimize.local_model import Model, allowed_gap
from symlmm.optimize.monitor import Monitor, Pause, Revised
from symlmm.optimize.options import Options, journal_for
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Problem
from symlmm.optimize.verdict import FEASIBLE, STALLED_GAP, Findings, Stop

_MOST_IDLE_LEGS = 2


def minimize(problem: Problem, options: Options) -> Outcome:
    """Run a driver to its end. Ctrl-C ends it too, with the best point so far."""
    if options.method == "slsqp":
        scipy_drivers.require_room_for_slsqp(problem)
    with journal_for(options, problem.team) as journal:
        monitor = Monitor(problem, journal)
        try:
            return monitor.outcome(_to_a_minimum(monitor))
        except Stop as stop:
            return monitor.outcome(None, stop)
        except KeyboardInterrupt:
            return monitor.outcome(None, Stop.interrupted())


def _to_a_minimum(monitor: Monitor) -> Findings:
    idle_legs, searched_at, last = 0, math.inf, math.inf
    is_free = not monitor.problem.constraints
    while True:
        reason, has_gained = _drive(monitor)
        monitor.begin_leg()
        size = monitor.scaling.cost
        level = monitor.current.cost * size
        if is_free:  # a gain counts only if it is still there on the new leg's grid
            has_gained = level < min(last, monitor.journal.costs[0]) - allowed_gap(monitor) * size
        idle_legs, last = 0 if has_gained else idle_legs + 1, min(last, level)
        model = local_model.measure(monitor) if monitor.current.violation <= FEASIBLE else None
        findings = _examined(monitor, model, not has_gained) if model else Findings()
        # Far points are tried once for each level, since on a held grid their gain can be false.
        is_end = findings.is_minimum or idle_legs >= _MOST_IDLE_LEGS
        if model and is_free and is_end and level < searched_at - 1e-6 * size:
            searched_at = level
            if better := local_model.way_out(monitor, model):
                findings, idle_legs = Findings(), 0
                if not monitor.is_exhausted:
                    monitor.record(better)
                    monitor.begin_leg()
        if findings.is_minimum:
            return replace(findings, is_level=is_free and local_model.is_level(monitor))
        if limit := monitor.journal.limit():
            raise limit
        if idle_legs >= _MOST_IDLE_LEGS:
            raise Stop.stalled(reason, findings.gap, monitor.failure)


def _examined(monitor: Monitor, model: Model, is_stalled: bool) -> Findings:
    """Without constraints, Newton's step is taken too: it polishes, and it tests the model."""
    allowed, before, size = allowed_gap(monitor), monitor.current.cost, monitor.scaling.cost
    can_step = not monitor.problem.constraints and not monitor.is_exhausted
    if can_step and (better := local_model.along_step(monitor, model.step)):
        monitor.record(better)
    gain, noise = before - monitor.current.cost, 0.0
    if is_stalled and gain <= allowed < model.gap:
        noise = max(STALLED_GAP, 100 * local_model.noise(monitor))
    is_flat = model.has_flat_direction and all(b.is_scalar for b in monitor.problem.blocks)
    return Findings(
        gap=max(model.gap, gain) * size,
        allowed=allowed * size,
        noise=noise * size,
        violation=monitor.current.violation,
        remark="Some combination of the parameters hardly changes it here, so try other guesses."
        * is_flat,
    )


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
            is_lower = end.cost < start.cost - allowed_gap(monitor)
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
