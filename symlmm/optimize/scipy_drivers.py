"""SciPy's L-BFGS-B and SLSQP, made to survive trial points at which the solver blows up."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NoReturn, TypedDict

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.optimize.monitor import FEASIBLE, Monitor, Stop, Trial
from symlmm.optimize.problem import Problem
from symlmm.types import Array

_UNLIMITED = 10**9  # the monitor counts the iterations
_WILD = 1e4
_SLSQP_ATTEMPTS = 4
_STATIONARY = 1e-4
_SLACK = FEASIBLE / 100


class _Objective:
    """The cost over `scale`, with a stand-in where it is missing or wildly large."""

    def __init__(self, monitor: Monitor, scale: float) -> None:
        self._monitor, self._scale, self._last = monitor, scale, monitor.current

    def trial(self, point: Array) -> Trial | None:
        point = self._monitor.problem.project(point)
        if not np.array_equal(point, self._last.point):
            if (trial := self._monitor.attempt(point)) is None:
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
    done = 0
    while done < len(monitor.history):  # a failed line search may get on with its memory cleared
        done = len(monitor.history)
        minimize(
            objective,
            monitor.current.point,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(problem.lower, problem.upper) if bounded else None,
            callback=accept,
            options=options,
        )
    raise monitor.stalled()


def slsqp(monitor: Monitor) -> NoReturn:
    from scipy.optimize import Bounds, minimize

    problem = monitor.problem
    scale = max(monitor.first_slope, abs(monitor.current.cost)) or 1.0
    objective = _Objective(monitor, scale)

    def gradient(point: Array) -> Array:
        """SLSQP asks for it at the points that it has accepted, and only there."""
        trial = objective.trial(point)
        if trial is None:
            raise monitor.stalled()
        if not np.array_equal(trial.point, monitor.current.point):
            monitor.accept(trial)
        return trial.gradient / scale

    for _ in range(_SLSQP_ATTEMPTS):  # it may get on with a fresh Hessian
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda point: objective(point)[0],
                monitor.current.point,
                jac=gradient,
                method="SLSQP",
                bounds=Bounds(problem.lower, problem.upper),
                constraints=_for_slsqp(problem, monitor.current.point),
                options={"maxiter": _UNLIMITED, "ftol": monitor.tolerance * 1e-4},
            )
        gradient(result.x)
        if _satisfies_kkt(problem, monitor.current, scale):
            monitor.prefer(monitor.current)
            raise Stop(True, "Converged: the optimality conditions hold.", final=False)
    reason = "stalled" if result.success else f"ended with '{result.message}'"
    raise Stop(False, f"Not converged: SLSQP {reason}. Another guess may do better.", final=False)


class _SlsqpConstraint(TypedDict):
    type: str
    fun: Callable[[Array], Array]
    jac: Callable[[Array], Array]


def _for_slsqp(problem: Problem, start: Array) -> list[_SlsqpConstraint]:
    constraints = problem.constraints
    if constraints is None:
        return []
    count = len(constraints.values(start))

    def values(point: Array) -> Array:
        try:
            return constraints.values(problem.project(point))
        except IntegrationError:
            return np.full(count, _WILD * (1 + problem.violation(start)))

    # A path constraint often repeats a terminal equation, and SLSQP fails if both are active.
    slack = _SLACK * (np.arange(count) >= constraints.equalities)
    parts = {"eq": slice(constraints.equalities), "ineq": slice(constraints.equalities, count)}

    def room(part: slice, point: Array) -> Array:
        return slack[part] - values(point)[part]

    def slopes(part: slice, point: Array) -> Array:
        return -constraints.jacobian(problem.project(point))[part]

    return [
        _SlsqpConstraint(type=kind, fun=partial(room, part), jac=partial(slopes, part))
        for kind, part in parts.items()
        if range(count)[part]
    ]


def _satisfies_kkt(problem: Problem, trial: Trial, scale: float) -> bool:
    if problem.violation(trial.point) > FEASIBLE:
        return False
    _, unbalanced = multipliers(problem, trial.point, trial.gradient)
    return bool(unbalanced <= _STATIONARY * max(float(np.linalg.norm(trial.gradient)), scale))


def multipliers(problem: Problem, point: Array, gradient: Array) -> tuple[Array, float]:
    """The constraints' multipliers that, with the active bounds, best balance the gradient.

    The norm of what they leave comes with them.
    """
    from scipy.optimize import nnls

    constraints = problem.constraints
    if constraints is None:
        movable = problem.movable(point, gradient)
        return np.empty(0), problem.dot(movable, movable) ** 0.5
    rows, unit, equations = constraints.jacobian(point), np.eye(len(point)), constraints.equalities
    active = constraints.values(point) >= -FEASIBLE
    active[:equations] = True
    bounds = -unit[point <= problem.lower + FEASIBLE], unit[point >= problem.upper - FEASIBLE]
    normals = np.vstack([-rows[:equations], rows[active], *bounds, np.zeros_like(point)])
    shares, unbalanced = nnls(normals.T, -gradient, maxiter=50 * len(normals))
    found = np.zeros(len(rows))
    found[active] = shares[equations : equations + active.sum()]
    found[:equations] -= shares[:equations]
    return found, float(unbalanced)
