"""SciPy's L-BFGS-B and SLSQP, made to survive trial points at which the solver blows up."""

from typing import NoReturn

import numpy as np

from symlmm.arguments import Array
from symlmm.optimize.monitor import Monitor, Trial

_UNLIMITED = 10**9  # the monitor counts the iterations
_WILD = 1e4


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

    options = {
        "maxiter": _UNLIMITED,
        "maxfun": _UNLIMITED,
        "ftol": 0,
        "gtol": 0,
        "maxls": 40,
        "maxcor": 20,
    }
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
