"""An ODE solver as a problem for the drivers, on a grid that is held while it serves."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.ode.engine.runs import Runs
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch import diagnostics
from symlmm.ode.engine.watch.reference import errors_of
from symlmm.ode.interface.results import ControlOptimum, costate, run_of
from symlmm.ode.interface.solving.constraints import ConstraintRows
from symlmm.optimize.minimize import minimize
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Complaint, Outcome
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
        self._tolerates_kinks = self._setup.mesh.is_default and bool(self._setup.problem.kinks)
        start, self._fixed = np.split(vector, [self._setup.free_count])
        self._freeze(np.clip(start, self._lower, self._upper))

    def _freeze(self, point: Array) -> None:
        self._runs = Runs.frozen(self._sweeps, self._vector(point), len(point), True)
        self._start = point
        self._solved: Array | None = None
        self._rows = None
        if self._setup.problem.constraints:
            self._rows = ConstraintRows(self._runs, self._solve)

    def _vector(self, point: Array) -> Array:
        return np.concatenate([point, self._fixed])

    def _solve(self, point: Array) -> Runs:
        if self._solved is None or not np.array_equal(point, self._solved):
            self._solved = None
            self._runs.forward(self._vector(point))
            self._solved = point.copy()
        return self._runs

    def _evaluate(self, point: Array) -> tuple[float, Array]:
        runs = self._solve(point)
        return runs.cost, runs.backward(self._adjoint)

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
        self._runs.forward(self._vector(point), controls_gradient=True)
        pairs = zip(self._runs.sessions, self._sweeps.each, strict=True)
        if np.array_equal(point, self._start) or all(self._serves(*pair) for pair in pairs):
            return None
        self._freeze(point.copy())
        return self.problem()

    def _serves(self, held: Session, controlled: Sweeps) -> bool:
        starts = held.setup.mesh.frozen_starts
        if (starts is None or held.run.steps == starts[-1]) and held.run.error <= _STALE_ERROR:
            return True
        if not self._tolerates_kinks:
            return False
        with controlled.borrow() as exact:
            exact.forward(held.inputs, start=held.start)
            return max(errors_of(held, exact, False).values()) <= _KINKED_ERROR

    def optimum(self, outcome: Outcome) -> ControlOptimum:
        runs = self._solve(outcome.point)
        for session in runs.watched:
            diagnostics.warn_of_states(session)
        first, shown = runs.sessions[0], [run_of(s, s.shown_nodes()) for s in runs.sessions]
        seeds = self._rows.seeds(outcome.multipliers) if self._rows else None
        runs.backward(samples=seeds)
        best = ControlOptimum(
            outcome,
            self._setup.by_symbol(runs.inputs),
            run=shown[0],
            costate=costate(first, "discrete", seeds[0] if seeds else None),
            fitted=runs.fitted(),
            basis=self._setup.mesh.basis,
            multipliers=self._rows.by_relation(outcome.multipliers, first.shown_nodes())
            if self._rows
            else BySymbol(),
        )
        best.runs = shown
        return best


def optimize(
    sweeps: Sweeps,
    vector: Array,
    adjoint: AdjointName,
    options: Options,
    complaint: Complaint,
    spent: ArrayLike = (),
) -> ControlOptimum:
    """`spent` holds the costs of another method's iterations from the same guess."""
    held = HeldGrid(sweeps, vector, adjoint)
    outcome = minimize(held.problem(), options).checked(complaint)
    return held.optimum(replace(outcome, history=np.insert(outcome.history, 1, spent)))
