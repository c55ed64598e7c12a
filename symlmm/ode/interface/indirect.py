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
from symlmm.ode.interface.solving.optimization import HeldGrid
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.sizes import measure, round_off
from symlmm.optimize.verdict import Findings, Stop
from symlmm.types import Array, Inputs

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-11
_NEAR = 0.01  # of its size, for a slope of 1: a variable this near to a bound is put on it


def require_solvable(problem: StatedProblem) -> None:
    if problem.events:
        raise InputError(
            "The optimality system cannot be combined with events or at(); use optimize()."
        )
    if problem.priors:
        raise InputError("The optimality system cannot take priors; use optimize().")
    if problem.control_rates:
        raise InputError("The optimality system cannot take a control's rate; use optimize().")
    inequalities = any(not relation.is_Equality for relation in problem.terminal_constraints)
    if not problem.controls or problem.path_constraints or problem.measurements or inequalities:
        raise InputError(
            "The optimality system is solved for problems with controls, and without measurements "
            "or inequality constraints other than bounds. Use solver.optimize() for this one."
        )
    model = LoweredProblem(problem).for_second_derivatives()
    for control, symbol in zip(problem.controls, model.u, strict=True):
        if model.derivative(model.derivative(model.hamiltonian, symbol), symbol) == 0:
            raise InputError(
                f"The Hamiltonian is linear in {control}, so H_u = 0 does not determine it. "
                "Use solver.optimize()."
            )


class _System:
    """Its unknowns are the nodal controls, the free parameters and the terminal multipliers.

    They count from the `start`, and they and the residuals are in their own sizes.
    """

    def __init__(self, solver: ControlSolver, inputs: Inputs) -> None:
        self.session, self._setup = solver._sweeps.borrow(), solver._sweeps.setup
        self._states, vector = len(solver.problem.states), read_inputs(solver._sweeps, inputs)
        self.session.forward(vector)
        held = HeldGrid(solver._sweeps, vector, "discrete").problem()
        self.sizes = measure(held, held.start, np.full(len(held.blocks), np.inf))
        self._start, self._units = held.start, held.spread(self.sizes.largest_entries)
        self._limits = (self._setup.limits() - self._start) / self._units
        self.evaluations = 0

    def _slopes(self, unknowns: Array) -> Array:
        """H_u at the nodes, and the Lagrangian's derivatives by the free parameters."""
        session, count = self.session, self._setup.free_count
        session.inputs[:count] = self._start + unknowns[:count] * self._units
        session.forward()
        multipliers = unknowns[count:] * self.sizes.cost / self.sizes.constraints
        gradient = session.backward("continuous", samples=multipliers)
        self.evaluations += 1
        by_controls = session.costate("continuous")[self._states :].ravel() * session.run.horizon
        slopes = np.concatenate([by_controls, gradient[self._setup.control_count : count]])
        return slopes * self._units / self.sizes.cost

    def residual(self, unknowns: Array) -> Array:
        """Zero where each slope vanishes or presses on a bound, and the constraints hold."""
        values = unknowns[: self._setup.free_count]
        stationarity = np.clip(self._slopes(unknowns), *(values - self._limits[::-1]) / _NEAR)
        return np.concatenate([stationarity, self.session.samples() / self.sizes.constraints])

    def first_guess(self) -> Array:
        """The slopes are affine in the multipliers, so least squares gives those."""
        values, units = 0 * self._start, np.eye(len(self.session.samples()) + 1)[:, 1:]
        base, *others = (self._slopes(np.concatenate([values, unit])) for unit in units)
        inside = (self._limits[0] < -1e-6) & (self._limits[1] > 1e-6)
        matrix = np.reshape([other - base for other in others], (-1, len(base))).T
        return np.concatenate(
            [values, np.linalg.lstsq(matrix[inside], -base[inside], rcond=None)[0]]
        )

    def findings(self, unknowns: Array) -> Findings:
        """The gap is what a change of each variable by its size would gain at first order."""
        slopes, misses = np.split(abs(self.residual(unknowns)), [self._setup.free_count])
        noise = (round_off(self._start) / self._units).max()
        return Findings(
            gap=slopes.max() * self.sizes.cost,
            allowed=100 * max(_TOLERANCE, noise) * self.sizes.cost,
            violation=misses.max(initial=0),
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
    least = abs(system.residual(best)).max()

    def record(unknowns: Array, residual: Array) -> None:
        nonlocal best, least
        history.append(system.session.run.cost)
        if abs(residual).max() < least:
            best, least = unknowns.copy(), abs(residual).max()

    options = {
        "maxiter": _MOST_ITERATIONS,
        "fatol": _TOLERANCE,
        "jac_options": {"inner_maxiter": 100},
    }
    with suppress(IntegrationError, ValueError):  # a failure shows in what is left of the residual
        if least > _TOLERANCE:
            root(system.residual, best, method="krylov", callback=record, options=options)
    findings, session = system.findings(best), system.session
    outcome = Outcome(
        point=session.inputs[: nodal.free_count].copy(),
        cost=session.run.cost,
        history=np.array(history),
        findings=findings,
        stop=Stop(f"the optimality system's relative residual is {least:.1g}."),
        evaluations=system.evaluations,
        violation=float(abs(session.samples()).max(initial=0)),
    )
    costate = BySymbol(zip(problem.states, session.costate("continuous"), strict=False))
    run = run_of(session, session.shown_nodes())
    found = ControlOptimum(
        outcome,
        nodal.by_symbol(session.inputs),
        run=run,
        costate=costate,
        fitted=[],
        basis=nodal.mesh.basis,
        multipliers=direct.multipliers,
    )
    found.solver = solver
    return found
