"""An ODE solver as a problem for the drivers, on a grid that is held while it serves."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.ode.engine import diagnostics
from symlmm.ode.engine.reference import errors_of
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.results import ControlOptimum, costate, run_of
from symlmm.ode.interface.solving.constraints import ConstraintRows
from symlmm.optimize.minimize import minimize
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.problem import Block, Problem
from symlmm.types import AdjointName, Array

_STALE_ERROR = 3.0  # a grid whose error estimate is this many tolerances is chosen again
# Each iteration moves a kink off the nodes that were put there, so a default grid is allowed this.
_KINKED_ERROR = 1e-4


def input_blocks(setup: Setup) -> list[Block]:
    problem = setup.problem
    controls = [Block(size=setup.mesh.basis.size, is_scalar=False)] * len(problem.controls)
    return controls + [Block(is_horizon=key == problem.horizon) for key in problem.parameters]


class HeldGrid:
    """A point holds the controls' coefficients and the free parameters."""

    def __init__(self, sweeps: Sweeps, vector: Array, adjoint: AdjointName) -> None:
        self._sweeps, self._setup, self._adjoint = sweeps, sweeps.setup, adjoint
        self._lower, self._upper = self._setup.limits()
        self._tolerates_kinks = self._setup.mesh.is_default and self._setup.problem.has_kinks
        start, self._fixed = np.split(vector, [self._setup.free_count])
        self._freeze(np.clip(start, self._lower, self._upper))

    def _freeze(self, point: Array) -> None:
        self._frozen = self._sweeps.frozen(self._vector(point), with_constraints=True)
        self._session, self._start = self._frozen.borrow(), point
        self._solved: Array | None = None
        self._rows = None
        if self._setup.problem.constraints:
            self._rows = ConstraintRows(self._frozen.setup, self._solve, self._traces)

    def _vector(self, point: Array) -> Array:
        return np.concatenate([point, self._fixed])

    def _solve(self, point: Array) -> Session:
        if self._solved is None or not np.array_equal(point, self._solved):
            self._solved = None
            self._session.forward(self._vector(point))
            self._solved = point.copy()
        return self._session

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        session = self._solve(point)
        gradient = session.backward(self._adjoint, unwanted=len(self._fixed))
        return session.run.cost, gradient[: len(point)].copy()

    def _traces(self, point: Array) -> Array:
        """Each measured expression, and then each constraint, at the nodes of the frozen grid."""
        setup = replace(self._frozen.setup, traced=True)
        with self._sweeps.changed(setup).borrow() as tracing:
            with suppress(IntegrationError):  # log(y) may well be infinite at t = 0
                tracing.forward(self._vector(point))
            return tracing.samples().reshape(len(setup.problem.outputs) - 1, -1)

    def problem(self) -> Problem:
        stated = self._setup.problem
        return Problem(
            evaluate=self._evaluate,
            start=self._start,
            lower=self._lower,
            upper=self._upper,
            blocks=input_blocks(self._setup)[: len(stated.controls) + len(stated.free)],
            describe=lambda point: self._setup.by_symbol(self._vector(point)),
            constraints=self._rows.constraints() if self._rows else None,
            revise=self._revise if self._setup.mesh.nodes is None else None,
        )

    def _revise(self, point: Array) -> Problem | None:
        self._solved = None
        self._session.forward(self._vector(point), controls_gradient=True)
        nodes = self._frozen.setup.mesh.nodes
        same_grid = nodes is not None and self._session.run.steps == len(nodes) - 1
        if np.array_equal(point, self._start) or (
            same_grid and self._session.run.error <= _STALE_ERROR
        ):
            return None
        if self._tolerates_kinks:
            with self._sweeps.borrow() as exact:
                exact.forward(self._vector(point))
                if max(errors_of(self._session, exact, False).values()) <= _KINKED_ERROR:
                    return None
        self._freeze(point.copy())
        return self.problem()

    def optimum(self, outcome: Outcome) -> ControlOptimum:
        stated, point = self._setup.problem, outcome.point
        session = self._solve(point)
        diagnostics.warn_of_states(session)
        seeds = self._rows.seeds(outcome.multipliers) if self._rows else None
        session.backward(samples=seeds, unwanted=len(self._fixed))
        costates = costate(session, "discrete", seeds)
        ends = np.cumsum([len(series.times) for series in stated.measurements], dtype=int)
        shown = session.shown_nodes()
        return ControlOptimum(
            outcome,
            self._setup.by_symbol(session.inputs),
            run=run_of(session, shown),
            costate=costates,
            fitted=np.split(session.samples(), ends)[:-1],
            multipliers=self._rows.by_relation(outcome.multipliers, shown)
            if self._rows
            else BySymbol(),
        )


def optimize(
    sweeps: Sweeps, vector: Array, adjoint: AdjointName, options: Options, spent: ArrayLike = ()
) -> ControlOptimum:
    """`spent` holds the costs of another method's iterations from the same guess."""
    held = HeldGrid(sweeps, vector, adjoint)
    outcome = minimize(held.problem(), options)
    return held.optimum(replace(outcome, history=np.insert(outcome.history, 1, spent)))
