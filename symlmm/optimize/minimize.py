"""The one way in to the drivers."""

from collections.abc import Callable
from typing import Any, NoReturn

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.optimize import scipy_drivers
from symlmm.optimize.descent import descend
from symlmm.optimize.monitor import Monitor, Revised, Stop
from symlmm.optimize.outcome import Iterate, Outcome
from symlmm.optimize.problem import Problem


def minimize(
    problem: Problem,
    method: str,
    iterations: int,
    tolerance: float,
    callback: Callable[[Iterate], Any] | None,
    progress: bool | None,
) -> Outcome:
    """Run a driver to its end. Ctrl-C ends it too, with the best point so far."""
    from tqdm import tqdm

    iterations = arguments.integer(iterations, "iterations", 0, 10**9)
    tolerance = arguments.positive(tolerance, "tolerance")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    hidden = None if progress is None else not progress
    if problem.team is not None and problem.team.rank > 0:
        hidden = True
    with tqdm(total=iterations, desc=method, disable=hidden, leave=bool(progress)) as bar:
        monitor = Monitor(problem, iterations, tolerance, callback, bar)
        try:
            _drive_and_revise(monitor, method)
        except Stop as stop:
            return monitor.outcome(stop)
        except KeyboardInterrupt:
            return monitor.outcome(Stop(False, "Interrupted; this is the best point so far."))


def _drive_and_revise(monitor: Monitor, method: str) -> NoReturn:
    while True:
        try:
            _drive(monitor, method)
        except Revised:
            pass
        except Stop as stop:
            if stop.final or not monitor.revise(monitor.best.point):
                raise


def _drive(monitor: Monitor, method: str) -> NoReturn:
    monitor.check()
    if method == "slsqp":
        scipy_drivers.slsqp(monitor)
    if method == "bb":
        descend(monitor, memory=0, patience=10)
    if monitor.problem.smooth or monitor.problem.team:
        descend(monitor, memory=10, patience=1)
    scipy_drivers.lbfgs(monitor)
