"""A problem that is only a fit: least squares over its experiments, and error bars."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.ode.engine.misfits import MisfitPool
from symlmm.ode.engine.runs import Runs, start_of
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch import diagnostics
from symlmm.ode.interface.results import ControlOptimum, ControlRun, costate, run_of
from symlmm.optimize.fitting.estimates import Estimates
from symlmm.optimize.fitting.priors import with_priors
from symlmm.optimize.fitting.problem import Fit, Misfit
from symlmm.optimize.outcome import Outcome
from symlmm.types import Array

_GLOBAL_ERROR = 30  # of a run, in tolerances


class Fitter:
    """`vector` holds all parameters, of which the fixed ones count."""

    def __init__(self, sweeps: Sweeps, vector: Array, pool: MisfitPool) -> None:
        self._sweeps, self._problem, setup = sweeps, sweeps.setup.problem, sweeps.setup
        self._fixed, self._borrowed = vector[setup.free_count :], pool.borrowed
        with self._borrowed() as misfits:
            times = misfits.times
        lower, upper = setup.limits()
        self.fit = Fit(
            evaluate=self._evaluate,
            times=times,
            count=sum(int(np.count_nonzero(m.weights)) for m in self._problem.measurements),
            names=[*map(str, self._problem.free)],
            is_scalar=np.ones(len(lower), bool),
            is_logarithmic=np.array([key in self._problem.log_scale for key in self._problem.free]),
            lower=lower,
            upper=upper,
            accuracy=_GLOBAL_ERROR * setup.mesh.tolerances.rtol,
            knows_sigma=bool(self._problem.priors)
            or any(series.sigma is not None for series in self._problem.measurements),
            describe=lambda point: setup.by_symbol(np.concatenate([point, self._fixed])),
        )

    def _evaluate(self, point: Array, is_careful: bool) -> Misfit:
        with self._borrowed() as misfits:
            misfit = misfits(np.concatenate([point, self._fixed]), is_careful)
        return with_priors(misfit, priors, point) if (priors := self._sweeps.priors) else misfit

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
            session.forward(inputs[0], True, start_of(self._sweeps, 0, vector))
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
        best._runs = partial(self._runs, vector)
        return best

    def _runs(self, vector: Array) -> Sequence[ControlRun]:
        with Runs(self._sweeps, 0) as runs:
            runs.forward(vector, True)
            return [run_of(session, session.shown_nodes()) for session in runs.sessions]
