"""An ODE solver as a problem for the drivers: a fixed grid, scaled variables, and constraints."""

from dataclasses import replace

import numpy as np

from symlmm.arguments import Array, BySymbol
from symlmm.native import machine
from symlmm.ode.inputs import Packer
from symlmm.ode.results import ControlOptimum, Run
from symlmm.ode.sweeps import Session, Sweeps
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Constraints, Problem
from symlmm.optimize.scipy_drivers import multipliers

_STALE_ERROR = 3.0  # a grid whose error estimate is this many tolerances is chosen again
_STALE_SCALE = 10.0


def frozen(sweeps: Sweeps, vector: Array, with_constraints: bool = False) -> Sweeps:
    """The sweeps on the grid that these inputs get."""
    setup = sweeps.setup
    if setup.mesh.nodes is None:
        with sweeps.borrow() as session:
            session.forward(vector)
            setup = setup.on(session.nodes())
    return sweeps.changed(replace(setup, with_constraints=with_constraints))


class Stretch:
    """A part of a descent, over which the grid and the scales of the variables stay as they are.

    Each parameter counts in units of its own size, or by its logarithm if its lower bound is
    positive, so that rate constants many powers of ten apart look alike to the driver.
    """

    def __init__(self, sweeps: Sweeps, packer: Packer, vector: Array, adjoint: int) -> None:
        self._sweeps, self._packer, self._adjoint = sweeps, packer, adjoint
        self._lower, self._upper = packer.limits()
        self._vector, count = vector.copy(), packer.free_count
        self._vector[:count] = start = np.clip(vector[:count], self._lower, self._upper)
        self._session = Session(frozen(sweeps, self._vector, with_constraints=True))
        self._logarithmic = (self._lower > 0) & (np.arange(count) >= packer.control_count)
        self._scale = np.where(self._logarithmic, start, self._sizes(start))
        self._measured = sum(len(series.times) for series in sweeps.setup.problem.measurements)
        self._solved: Array | None = None
        self._jacobian: tuple[Array, Array] | None = None
        self.latest = self  # the stretch that this one has handed over to

    def _sizes(self, values: Array) -> Array:
        width = self._upper - self._lower
        unit = np.where(width > 0, np.minimum(width, 1), 1)
        sizes, controls = np.where(values == 0, unit, abs(values)), self._packer.control_count
        by_control = sizes[:controls].reshape(-1, self._sweeps.setup.mesh.basis.size)
        by_control[:] = by_control.max(axis=1, keepdims=True)
        sizes[:controls] = np.maximum(sizes, unit)[:controls]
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
        count = self._packer.free_count
        slopes = np.where(self._logarithmic, self._session.inputs[:count], self._scale)
        return gradient[:count] * slopes

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        session = self._solve(point)
        return session.run.cost, self._by_point(session.backward(self._adjoint))

    def _constraints(self, point: Array) -> Array:
        return self._solve(point).samples()[self._measured :]

    def _constraint_jacobian(self, point: Array) -> Array:
        """One discrete adjoint sweep a constraint."""
        if self._jacobian is None or not np.array_equal(point, self._jacobian[0]):
            seed, rows = np.zeros_like(self._solve(point).samples()), []
            for k in range(self._measured, len(seed)):
                seed[k - 1], seed[k] = 0, 1
                rows.append(self._by_point(self._session.backward(cost=0, samples=seed)))
            self._jacobian = point.copy(), np.array(rows)
        return self._jacobian[1]

    def problem(self) -> Problem:
        start = self._scaled(self._vector[: self._packer.free_count])
        stated = self._sweeps.setup.problem
        constraints = None
        if count := len(self._constraints(start)):
            size = 8 * (4 * count + 10 * len(start)) * len(start)
            machine.require_memory(
                size, "These constraints need", "Use fewer steps or coefficients."
            )
            equalities = sum(relation.is_Equality for relation in stated.terminal_constraints)
            constraints = Constraints(self._constraints, self._constraint_jacobian, equalities)
        return Problem(
            self._evaluate,
            start,
            self._scaled(self._lower),
            self._scaled(self._upper),
            lambda point: self._packer.by_symbol(self.vector(point)),
            constraints,
            revise=self._revise,
        )

    def _revise(self, point: Array) -> Problem | None:
        outgrown = (abs(point) > _STALE_SCALE) & ~self._logarithmic
        accurate = self._solve(point).run.error <= _STALE_ERROR
        if accurate and not outgrown[self._packer.control_count :].any():
            return None
        following = Stretch(self._sweeps, self._packer, self.vector(point), self._adjoint)
        problem = following.problem()
        self.latest = following
        return problem

    def optimum(self, outcome: Outcome) -> ControlOptimum:
        """The result of a descent that began with this stretch."""
        stretch = self
        while stretch.latest is not stretch:
            stretch = stretch.latest
        return stretch._optimum(outcome)

    def _optimum(self, outcome: Outcome) -> ControlOptimum:
        stated, point = self._sweeps.setup.problem, outcome.point
        shares, _ = multipliers(self.problem(), point, self._evaluate(point)[1])
        session = self._solve(point)
        session.backward(samples=np.concatenate([np.zeros(self._measured), shares]))
        costate = BySymbol(zip(stated.states, session.costate(0), strict=False))
        ends = np.cumsum([len(series.times) for series in stated.measurements], dtype=int)
        fitted = np.split(session.samples(), ends)[:-1]
        run = Run(stated, session, session.nodes())
        values = self._packer.by_symbol(session.inputs)
        return ControlOptimum(outcome, values, run, costate, fitted, self._curves(session))

    def _curves(self, session: Session) -> list[Array]:
        """Each measured expression at the nodes."""
        setup, nodes = self._sweeps.setup, session.nodes()
        if not setup.problem.measurements:
            return []
        with self._sweeps.changed(replace(setup.on(nodes), traced=True)).borrow() as tracing:
            tracing.forward(session.inputs)
            return list(tracing.samples().reshape(-1, len(nodes)))
