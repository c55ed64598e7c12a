"""SciPy's L-BFGS-B and SLSQP, made to survive trial points at which the solver blows up."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NoReturn, TypedDict

import numpy as np

from symlmm.errors import InputError, IntegrationError
from symlmm.native import machine
from symlmm.optimize.monitor import Monitor, Pause, Trial
from symlmm.optimize.problem import Problem
from symlmm.types import Array, Indices

_UNLIMITED = 10**9  # the monitor counts the iterations
_WILD = 1e4
_SLACK = 1e-10


class _Objective:
    """The cost over `scale`, with a stand-in where it is missing or wildly large."""

    def __init__(self, monitor: Monitor, scale: float) -> None:
        self._monitor, self._scale, self._last = monitor, scale, monitor.current

    def trial(self, point: Array) -> Trial | None:
        point = self._monitor.problem.project(point)
        if not np.array_equal(point, self._last.point):
            trial, rows = self._monitor.attempt(point), self._monitor.problem.constraints
            most = max(rows.funnel, self._monitor.current.violation) if rows else np.inf
            if trial is None or trial.violation > most:
                return None
            self._last = trial
        return self._last

    def __call__(self, point: Array) -> tuple[float, Array]:
        here, trial = self._monitor.current, self.trial(point)
        fall = abs(self._monitor.problem.dot(here.gradient, point - here.point))
        if trial is not None and trial.cost - here.cost <= _WILD * (fall + abs(here.cost)):
            return trial.cost / self._scale, trial.gradient / self._scale
        # A parabola along the step with its minimum a tenth of the way: the search goes there next.
        return (here.cost + 4 * fall) / self._scale, -9 * here.gradient / self._scale


def lbfgs(monitor: Monitor) -> NoReturn:
    from scipy.optimize import Bounds, minimize

    problem, objective = monitor.problem, _Objective(monitor, monitor.first_slope)

    def accept(point: Array) -> None:
        trial = objective.trial(point)
        if trial is None or trial.cost >= monitor.current.cost:
            raise StopIteration
        monitor.accept(trial)

    never_stop = {"maxiter": _UNLIMITED, "maxfun": _UNLIMITED, "ftol": 0, "gtol": 0}
    options = never_stop | {"maxls": 40, "maxcor": 20}
    bounded = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
    minimize(
        objective,
        monitor.current.point,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(problem.lower, problem.upper) if bounded else None,
        callback=accept,
        options=options,
    )
    raise Pause


def require_room_for_slsqp(problem: Problem) -> None:
    """Its matrices are dense, and SciPy indexes them with 32 bits."""
    count, rows = len(problem.start), len(problem.constraints.owners) if problem.constraints else 0
    entries = 11 * count**2 + 8 * rows * count
    advice = "Use fewer coefficients or steps" + ("." if rows else ", or method='lbfgs'.")
    subject = f"With {count:,} unknowns and {rows:,} constraints, SLSQP needs"
    machine.require_memory(8 * entries, subject, advice)
    if entries >= 2**31:
        raise InputError(f"{subject} {entries:.2g} numbers, more than it can index. {advice}")


def slsqp(monitor: Monitor) -> NoReturn:
    from scipy.optimize import Bounds, minimize

    problem, objective = monitor.problem, _Objective(monitor, 1.0)

    def gradient(point: Array) -> Array:
        """SLSQP asks for it at the points that it has accepted, and only there."""
        trial = objective.trial(point)
        if trial is None:
            raise Pause("SLSQP ended at a point where the solver fails")
        if not np.array_equal(trial.point, monitor.current.point):
            monitor.accept(trial)
        return trial.gradient

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        result = minimize(
            lambda point: objective(point)[0],
            monitor.current.point,
            jac=gradient,
            method="SLSQP",
            bounds=Bounds(problem.lower, problem.upper),
            constraints=_for_slsqp(monitor),
            options={"maxiter": _UNLIMITED, "ftol": monitor.options.tolerance * 1e-4},
        )
    gradient(result.x)
    raise Pause("SLSQP stalled" if result.success else f"SLSQP ended with '{result.message}'")


class _SlsqpConstraint(TypedDict):
    type: str
    fun: Callable[[Array], Array]
    jac: Callable[[Array], Array]


def _for_slsqp(monitor: Monitor) -> list[_SlsqpConstraint]:
    problem, start = monitor.problem, monitor.current
    constraints = problem.constraints
    if constraints is None:
        return []
    count = len(constraints.owners)

    def values(point: Array) -> Array:
        with suppress(IntegrationError):
            found = constraints.values(problem.project(point))
            if found.max() <= max(constraints.funnel, monitor.current.violation):
                return found
        return np.full(count, _WILD * (1 + start.violation))

    # A path constraint often repeats a terminal equation, and SLSQP fails if both are active.
    slack = _SLACK * (np.arange(count) >= constraints.equalities)
    equations = constraints.jacobian(start.point, np.arange(constraints.equalities))
    parts = {"eq": _independent(equations), "ineq": np.arange(constraints.equalities, count)}

    def room(part: Indices, point: Array) -> Array:
        return slack[part] - values(point)[part]

    def slopes(part: Indices, point: Array) -> Array:
        return -constraints.jacobian(problem.project(point), part)

    return [
        _SlsqpConstraint(type=kind, fun=partial(room, part), jac=partial(slopes, part))
        for kind, part in parts.items()
        if len(part)
    ]


def _independent(rows: Array) -> Indices:
    """SLSQP fails on equations that repeat each other, as those of several experiments may."""
    from scipy.linalg import qr

    if not rows.any():
        return np.empty(0, np.intp)
    triangle, order = qr(rows.T, mode="r", pivoting=True)
    heights = abs(np.diag(triangle))
    return np.sort(order[: (heights > 1e-12 * heights[0]).sum()])
