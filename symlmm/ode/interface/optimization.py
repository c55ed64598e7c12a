"""An ODE solver as a problem for the drivers: a fixed grid, scaled variables, and constraints."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine import diagnostics
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.constraints import ConstraintRows
from symlmm.ode.interface.results import ControlOptimum, ControlRun, costate
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Problem
from symlmm.optimize.scipy_drivers import multipliers
from symlmm.types import AdjointName, Array

_STALE_ERROR = 3.0  # a grid whose error estimate is this many tolerances is chosen again
_STALE_SCALE = 10.0
_LOOSE_BOUNDS = 1e9  # wider ones stand for none


class DescentLeg:
    """A part of a descent, over which the grid and the scales of the variables stay as they are.

    Each parameter counts in units of its own size, or by its logarithm if its lower bound is
    positive, so that rate constants many powers of ten apart look alike to the driver.
    """

    def __init__(self, sweeps: Sweeps, vector: Array, adjoint: AdjointName) -> None:
        self._sweeps, self._setup, self._adjoint = sweeps, sweeps.setup, adjoint
        self._lower, self._upper = self._setup.limits()
        self._vector, count = vector.copy(), self._setup.free_count
        self._vector[:count] = start = np.clip(vector[:count], self._lower, self._upper)
        self._session = sweeps.frozen(self._vector, with_constraints=True).borrow()
        self._logarithmic = (self._lower > 0) & (np.arange(count) >= self._setup.control_count)
        self._scale = np.where(self._logarithmic, start, self._sizes(start))
        # Near a horizon of 0 no control has a gradient to get away by, so a leg stays clear.
        stated = sweeps.setup.problem
        is_horizon = [key == stated.horizon for key in stated.free]
        self._is_horizon = np.array([False] * self._setup.control_count + is_horizon, dtype=bool)
        shortest = np.maximum(self._lower, start / (2 * _STALE_SCALE))
        self._lower = np.where(self._is_horizon, shortest, self._lower)
        self._solved: Array | None = None
        self._start, self._rows = self._scaled(start), None
        if stated.terminal_constraints or stated.path_constraints:
            self._rows = ConstraintRows(stated, self._solve, self._by_point, self._start)
        self.latest = self  # the leg that this one has handed over to

    def _sizes(self, values: Array) -> Array:
        """A control is as large as its largest coefficient or, if all are 0, as its bounds."""
        width = self._upper - self._lower
        unit = np.where(width > 0, np.minimum(width, 1), 1)
        sizes, count = np.where(values == 0, unit, abs(values)), self._setup.control_count
        coefficients = self._setup.mesh.basis.size
        largest = abs(values[:count]).reshape(-1, coefficients).max(axis=1).repeat(coefficients)
        unknown = (largest == 0) & (width[:count] < _LOOSE_BOUNDS)
        sizes[:count] = np.maximum(np.where(unknown, width[:count], largest), unit[:count])
        return sizes

    def _scaled(self, values: Array) -> Array:
        point = values / self._scale
        return np.log(point, out=point, where=self._logarithmic)

    def vector(self, point: Array) -> Array:
        factors = np.exp(np.minimum(point, 500), out=point.copy(), where=self._logarithmic)
        values = np.clip(factors * self._scale, self._lower, self._upper)
        return np.concatenate([values, self._vector[len(point) :]])

    def _solve(self, point: Array) -> Session:
        if self._solved is None or not np.array_equal(point, self._solved):
            self._solved = None
            self._session.forward(self.vector(point))
            self._solved = point.copy()
        return self._session

    def _by_point(self, gradient: Array) -> Array:
        count = self._setup.free_count
        slopes = np.where(self._logarithmic, self._session.inputs[:count], self._scale)
        return gradient[:count] * slopes

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        session = self._solve(point)
        return session.run.cost, self._by_point(session.backward(self._adjoint))

    def problem(self) -> Problem:
        return Problem(
            evaluate=self._evaluate,
            start=self._start,
            lower=self._scaled(self._lower),
            upper=self._scaled(self._upper),
            describe=lambda point: self._setup.by_symbol(self.vector(point)),
            constraints=self._rows.constraints() if self._rows else None,
            revise=self._revise,
        )

    def _revise(self, point: Array) -> Problem | None:
        controls = self._setup.control_count
        growth = self._sizes(self.vector(point)[: len(point)]) / self._scale
        outgrown = ((growth > _STALE_SCALE) & ~self._logarithmic).any()
        shrunk = (growth[:controls] < 1 / _STALE_SCALE**2).any()
        shrunk |= (growth[self._is_horizon] < 1 / _STALE_SCALE).any()
        if self._solve(point).run.error <= _STALE_ERROR and not outgrown and not shrunk:
            return None
        following = DescentLeg(self._sweeps, self.vector(point), self._adjoint)
        if abs(following._evaluate(following._start)[1]).max() > 1e150:
            raise IntegrationError("The gradient overflows; is the cost bounded below?")
        self.latest = following
        return following.problem()

    def optimum(self, outcome: Outcome) -> ControlOptimum:
        """The result of a descent that began with this leg."""
        leg = self
        while leg.latest is not leg:
            leg = leg.latest
        return leg._optimum(outcome)

    def _optimum(self, outcome: Outcome) -> ControlOptimum:
        stated, point = self._setup.problem, outcome.point
        shares, _ = multipliers(self.problem(), point, self._evaluate(point)[1])
        session, seeds = self._solve(point), self._rows.seeds(shares) if self._rows else None
        diagnostics.warn_of_states(stated, self._setup.mesh, session)
        session.backward(samples=seeds)
        costates = costate(session, "discrete", seeds)
        ends = np.cumsum([len(series.times) for series in stated.measurements], dtype=int)
        fitted = np.split(session.samples(), ends)[:-1]
        run = ControlRun(session, session.nodes())
        values = self._setup.by_symbol(session.inputs)
        return ControlOptimum(
            outcome, values, run=run, costate=costates, fitted=fitted, curves=self._curves(session)
        )

    def _curves(self, session: Session) -> list[Array]:
        """Each measured expression at the nodes."""
        setup, nodes = self._setup, session.nodes()
        if not setup.problem.measurements:
            return []
        with self._sweeps.changed(replace(setup.on(nodes), traced=True)).borrow() as tracing:
            with suppress(IntegrationError):  # log(y) may well be infinite at t = 0
                tracing.forward(session.inputs)
            return list(tracing.samples().reshape(-1, len(nodes)))
