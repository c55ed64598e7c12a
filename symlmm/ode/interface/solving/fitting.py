"""A problem that is only a fit: least squares over its experiments, and error bars."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.native.calls import Pool
from symlmm.ode.engine.misfits import Misfits
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch import diagnostics
from symlmm.ode.interface.results import ControlOptimum, ControlRun, costate, run_of
from symlmm.optimize.fitting.estimates import Estimates
from symlmm.optimize.fitting.problem import Fit, Misfit
from symlmm.optimize.outcome import Outcome
from symlmm.types import Array

_GLOBAL_ERROR = 30  # of a run, in tolerances


class Fitter:
    """`vector` holds all parameters, of which the fixed ones count."""

    def __init__(self, sweeps: Sweeps, vector: Array, threads: int) -> None:
        self._sweeps, self._problem, setup = sweeps, sweeps.setup.problem, sweeps.setup
        self._fixed, self._threads = vector[setup.free_count :], threads
        self._idle = Pool[Misfits]()
        with self._borrowed() as misfits:
            times = misfits.times
        lower, upper = setup.limits()
        self.fit = Fit(
            evaluate=self._evaluate,
            times=times,
            count=sum(int(np.count_nonzero(m.weights)) for m in self._problem.measurements),
            names=[*map(str, self._problem.free)],
            is_scalar=np.ones(len(lower), bool),
            lower=lower,
            upper=upper,
            accuracy=_GLOBAL_ERROR * setup.mesh.tolerances.rtol,
            knows_sigma=any(series.sigma is not None for series in self._problem.measurements),
            describe=lambda point: setup.by_symbol(np.concatenate([point, self._fixed])),
        )

    def _evaluate(self, point: Array, is_careful: bool) -> Misfit:
        with self._borrowed() as misfits:
            return misfits(np.concatenate([point, self._fixed]), is_careful)

    @contextmanager
    def _borrowed(self) -> Iterator[Misfits]:
        """Several threads may work out profiles at once."""
        count = self._sweeps.setup.free_count
        misfits = self._idle.take() or Misfits(self._sweeps, count, self._threads)
        try:
            yield misfits
        except BaseException as error:
            self._idle.give_back(misfits, type(error))
            raise
        self._idle.give_back(misfits, None)

    def estimates(self, point: Array) -> Estimates:
        return Estimates(self.fit, point, self._problem.free, self._problem.measurements)

    def optimum(self, outcome: Outcome) -> ControlOptimum:
        problem, vector = self._problem, np.concatenate([outcome.point, self._fixed])
        with self._borrowed() as misfits:
            misfits(vector, False)
            fitted = misfits.fitted
        ends = np.cumsum([len(series.times) for series in problem.measurements])[:-1]
        inputs = self._sweeps.conditions.applied(vector)
        with self._sweeps.changed(self._sweeps.setup.each[0]).borrow() as session:
            session.forward(inputs[0], controls_gradient=True)
            diagnostics.warn_of_states(session)
            run = run_of(session, session.shown_nodes())
            session.backward(unwanted=len(vector))
            costates = costate(session, "discrete")
        best = ControlOptimum(
            outcome,
            self.fit.describe(outcome.point),
            run=run,
            costate=costates,
            fitted=np.split(fitted, ends),
            multipliers=BySymbol(),
            basis=self._sweeps.setup.mesh.basis,
        )
        best._runs = partial(self._runs, inputs)
        return best

    def _runs(self, inputs: Array) -> Sequence[ControlRun]:
        runs = []
        for sweeps, own in zip(self._sweeps.each, inputs, strict=True):
            with sweeps.borrow() as session:
                session.forward(own, controls_gradient=True)
                runs.append(run_of(session, session.shown_nodes()))
        return runs
