"""The one way in to the drivers."""

from typing import NoReturn

from symlmm.optimize import scipy_drivers
from symlmm.optimize.descent import descend
from symlmm.optimize.monitor import Monitor, Revised, Stop
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Problem
from symlmm.types import Method


def minimize(problem: Problem, options: Options) -> Outcome:
    """Run a driver to its end. Ctrl-C ends it too, with the best point so far."""
    from tqdm import tqdm

    hidden = None if options.progress is None else not options.progress
    if problem.team is not None and problem.team.rank > 0:
        hidden = True
    with tqdm(
        total=options.iterations, desc=options.method, disable=hidden, leave=bool(options.progress)
    ) as bar:
        monitor = Monitor(problem, options, bar)
        try:
            _drive_and_revise(monitor, options.method)
        except Stop as stop:
            return monitor.outcome(stop)
        except KeyboardInterrupt:
            return monitor.outcome(Stop(False, "Interrupted; this is the best point so far."))


def _drive_and_revise(monitor: Monitor, method: Method) -> NoReturn:
    while True:
        try:
            _drive(monitor, method)
        except Revised:
            pass
        except Stop as stop:
            if stop.final or not monitor.revise(monitor.best.point):
                raise


def _drive(monitor: Monitor, method: Method) -> NoReturn:
    monitor.check()
    if method == "slsqp":
        scipy_drivers.slsqp(monitor)
    if method == "bb":
        descend(monitor, memory=0, patience=10)
    if monitor.problem.smooth or monitor.problem.team:
        descend(monitor, memory=10, patience=1)
    scipy_drivers.lbfgs(monitor)
