"""Optimize, then discretize: Newton's method on the continuous optimality conditions."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import InputError, IntegrationError
from symlmm.ode.engine.derivation.lowered import LoweredProblem
from symlmm.ode.engine.mesh import equal_steps
from symlmm.ode.interface.inputs import read_inputs
from symlmm.ode.interface.results import ControlOptimum, run_of
from symlmm.ode.interface.solver import ControlSolver
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.outcome import Outcome
from symlmm.types import Array, Inputs

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-11


def require_solvable(problem: StatedProblem) -> None:
    if problem.events:
        raise InputError("The optimality system cannot be combined with events; use optimize().")
    inequalities = any(not relation.is_Equality for relation in problem.terminal_constraints)
    if not problem.controls or problem.path_constraints or problem.measurements or inequalities:
        raise InputError(
            "The optimality system is solved for problems with controls, and without measurements "
            "or inequality constraints other than bounds. Use solver.optimize() for this one."
        )
    model = LoweredProblem(problem)
    for control, symbol in zip(problem.controls, model.u, strict=True):
        if model.derivative(model.derivative(model.hamiltonian, symbol), symbol) == 0:
            raise InputError(
                f"The Hamiltonian is linear in {control}, so H_u = 0 does not determine it. "
                "Use solver.optimize()."
            )


class _System:
    """Its unknowns are the nodal controls, the free parameters and the terminal multipliers."""

    def __init__(self, solver: ControlSolver, inputs: Inputs) -> None:
        self.session, self._setup = solver._sweeps.borrow(), solver._sweeps.setup
        self._states, self._limits = len(solver.problem.states), self._setup.limits()
        self.session.forward(read_inputs(solver._sweeps, inputs))
        self.evaluations = 0

    def slopes(self, unknowns: Array) -> Array:
        """H_u at the nodes, and the Lagrangian's derivatives by the free parameters."""
        session, count = self.session, self._setup.free_count
        session.inputs[:count] = unknowns[:count]
        session.forward()
        gradient = session.backward("continuous", samples=unknowns[count:].copy())
        self.evaluations += 1
        by_controls = session.costate("continuous")[self._states :].ravel()
        return np.concatenate([by_controls, gradient[self._setup.control_count : count]])

    def residual(self, unknowns: Array) -> Array:
        """Zero where each slope vanishes or presses on a bound, and the constraints hold."""
        values = unknowns[: self._setup.free_count]
        stationarity = values - np.clip(values - self.slopes(unknowns), *self._limits)
        return np.concatenate([stationarity, self.session.samples()])

    def first_guess(self) -> Array:
        """The slopes are affine in the multipliers, so least squares gives those."""
        values = np.clip(self.session.inputs[: self._setup.free_count], *self._limits)
        units = np.eye(len(self.session.samples()) + 1)[:, 1:]
        base, *others = (self.slopes(np.concatenate([values, unit])) for unit in units)
        inside = (values > self._limits[0] + 1e-6) & (values < self._limits[1] - 1e-6)
        matrix = np.reshape([other - base for other in others], (-1, len(base))).T
        return np.concatenate(
            [values, np.linalg.lstsq(matrix[inside], -base[inside], rcond=None)[0]]
        )


def solve(solver: ControlSolver, guess: Inputs | None) -> ControlOptimum:
    """On the steps of this solver, from its own optimum."""
    from scipy.optimize import root

    problem, setup = solver.problem, solver._sweeps.setup
    direct = solver.optimize(
        dict.fromkeys(problem.controls, 0) if guess is None else guess, progress=False
    )
    nodal = replace(
        setup, mesh=equal_steps(setup.scheme, setup.mesh.capacity, "nodal"), with_constraints=True
    )
    system = _System(
        solver := ControlSolver(nodal), dict(direct) | {u: direct.run[u] for u in problem.controls}
    )
    best, history = system.first_guess(), [system.session.run.cost]
    tolerance = _TOLERANCE * max(abs(best).max(), 1)
    least = abs(system.residual(best)).max()

    def record(unknowns: Array, residual: Array) -> None:
        nonlocal best, least
        history.append(system.session.run.cost)
        if abs(residual).max() < least:
            best, least = unknowns.copy(), abs(residual).max()

    options = {
        "maxiter": _MOST_ITERATIONS,
        "fatol": tolerance,
        "jac_options": {"inner_maxiter": 100},
    }
    with suppress(IntegrationError, ValueError):  # a failure shows in what is left of the residual
        if least > tolerance:
            root(system.residual, best, method="krylov", callback=record, options=options)
    system.residual(best)
    session, success = system.session, bool(least <= 100 * tolerance)
    verdict = "Converged" if success else "Not converged"
    message = f"{verdict}: the optimality system's residual is {least:.1g}."
    violation = float(abs(session.samples()).max(initial=0))
    outcome = Outcome(
        point=best,
        cost=session.run.cost,
        history=np.array(history),
        success=success,
        message=message,
        evaluations=system.evaluations,
        violation=violation,
    )
    costate = BySymbol(zip(problem.states, session.costate("continuous"), strict=False))
    run = run_of(session, session.shown_nodes())
    found = ControlOptimum(
        outcome,
        nodal.by_symbol(session.inputs),
        run=run,
        costate=costate,
        fitted=[],
        multipliers=direct.multipliers,
    )
    found.solver = solver
    return found
