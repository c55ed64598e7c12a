"""Projected descent, for what SciPy lacks: Barzilai–Borwein, filters, vectors spread over ranks."""

from collections import deque
from collections.abc import Sequence
from typing import NoReturn

from symlmm.optimize.monitor import Monitor, Pause, Trial
from symlmm.optimize.problem import Problem
from symlmm.types import Array

_SUFFICIENT_DECREASE = 1e-4
_MOST_SHORTENINGS = 40


def descend(monitor: Monitor, memory: int, patience: int) -> NoReturn:
    """L-BFGS on `memory` pairs, which with none is Barzilai–Borwein.

    A step must undercut the highest of the last `patience` costs (Grippo, Lampariello, Lucidi).
    """
    problem, scale = monitor.problem, 1 / monitor.first_slope
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
    while True:
        here = monitor.current
        gradient = problem.movable(here.point, here.gradient)
        step = _quasi_newton(problem, gradient, pairs, scale) * (gradient == here.gradient)
        goals = [problem.project(here.point + step), problem.project(here.point - scale * gradient)]
        if problem.smooth:
            goals.insert(0, problem.smooth(goals[0]))
        ceiling = max(monitor.leg_costs[-patience:])
        searches = (_line_search(monitor, goal - here.point, ceiling) for goal in goals)
        there = next((trial for trial in searches if trial is not None), None)
        if there is None:
            raise Pause
        moved, changed = there.point - here.point, there.gradient - here.gradient
        changed *= gradient == here.gradient
        if (curvature := problem.dot(moved, changed)) > 0:
            pairs.append((moved, changed, curvature))
            short = curvature / problem.dot(changed, changed)
            long = problem.dot(moved, moved) / curvature
            scale = short if memory else long
        else:
            scale *= 2
        monitor.accept(there)


def _quasi_newton(
    problem: Problem, gradient: Array, pairs: Sequence[tuple[Array, Array, float]], scale: float
) -> Array:
    step, shares = -gradient, []
    for moved, changed, curvature in reversed(pairs):
        shares.append(problem.dot(moved, step) / curvature)
        step -= shares[-1] * changed
    step *= scale
    for (moved, changed, curvature), share in zip(pairs, reversed(shares), strict=True):
        step += (share - problem.dot(changed, step) / curvature) * moved
    return step


def _line_search(monitor: Monitor, step: Array, ceiling: float) -> Trial | None:
    here, length = monitor.current, 1.0
    slope = monitor.problem.dot(here.gradient, step)
    for _ in range(_MOST_SHORTENINGS):
        if not here.cost + length * slope < here.cost:
            break
        trial = monitor.attempt(here.point + length * step)
        if trial is None:
            length /= 4
        elif trial.cost < ceiling and trial.cost <= ceiling + _SUFFICIENT_DECREASE * length * slope:
            return trial
        else:
            vertex = -slope * length / (2 * (trial.cost - here.cost - length * slope))
            length *= min(max(vertex, 0.1), 0.5)
    return None
