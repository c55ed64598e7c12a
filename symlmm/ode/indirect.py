"""Optimize, then discretize: Newton's method on the continuous optimality conditions."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from symlmm.adjoint.derivation import CONTINUOUS
from symlmm.arguments import Array, BySymbol, Inputs
from symlmm.codegen.expressions import derivative
from symlmm.errors import InputError, IntegrationError
from symlmm.ode.derivation import Model
from symlmm.ode.inputs import Packer
from symlmm.ode.mesh import Settings
from symlmm.ode.problem import ControlProblem
from symlmm.ode.results import ControlOptimum, Run
from symlmm.ode.solver import ControlSolver
from symlmm.ode.sweeps import Session
from symlmm.optimize.outcome import Outcome
from symlmm.schemes.scheme import Scheme

_MOST_ITERATIONS = 50
_TOLERANCE = 1e-11


def _check(problem: ControlProblem) -> None:
    inequalities = any(not relation.is_Equality for relation in problem.terminal_constraints)
    if not problem.controls or problem.path_constraints or problem.measurements or inequalities:
        raise InputError(
            "The optimality system is solved for problems with controls, and without measurements "
            "or inequality constraints other than bounds. Use solver.optimize() for this one."
        )
    model = Model(problem)
    for control, symbol in zip(problem.controls, model.u, strict=True):
        if derivative(derivative(model.hamiltonian, symbol), symbol) == 0:
            raise InputError(
                f"The Hamiltonian is linear in {control}, so H_u = 0 does not determine it. "
                "Use solver.optimize()."
            )


class _System:
    """Its unknowns are the nodal controls, the free parameters and the terminal multipliers."""

    def __init__(self, solver: ControlSolver, inputs: Inputs) -> None:
        sweeps = solver._sweeps.changed(replace(solver._sweeps.setup, with_constraints=True))
        self.session, self.packer = Session(sweeps), Packer(sweeps)
        self._states, self._limits = len(solver.problem.states), self.packer.limits()
        self.session.forward(self.packer.vector(inputs))
        self.evaluations = 0

    def slopes(self, unknowns: Array) -> Array:
        """H_u at the nodes, and the Lagrangian's derivatives by the free parameters."""
        session, count = self.session, self.packer.free_count
        session.inputs[:count] = unknowns[:count]
        session.forward()
        gradient = session.backward(CONTINUOUS, samples=unknowns[count:].copy())
        self.evaluations += 1
        by_controls = session.costate(CONTINUOUS)[self._states :].ravel()
        return np.concatenate([by_controls, gradient[self.packer.control_count : count]])

    def residual(self, unknowns: Array) -> Array:
        """Zero where each slope vanishes or presses on a bound, and the constraints hold."""
        values = unknowns[: self.packer.free_count]
        stationarity = values - np.clip(values - self.slopes(unknowns), *self._limits)
        return np.concatenate([stationarity, self.session.samples()])

    def first_guess(self) -> Array:
        """The slopes are affine in the multipliers, so least squares gives those."""
        values = np.clip(self.session.inputs[: self.packer.free_count], *self._limits)
        units = np.eye(len(self.session.samples()) + 1)[:, 1:]
        base, *others = (self.slopes(np.concatenate([values, unit])) for unit in units)
        inside = (values > self._limits[0] + 1e-6) & (values < self._limits[1] - 1e-6)
        matrix = np.reshape([other - base for other in others], (-1, len(base))).T
        return np.concatenate(
            [values, np.linalg.lstsq(matrix[inside], -base[inside], rcond=None)[0]]
        )


def solve(
    problem: ControlProblem, scheme: Scheme | str, guess: Inputs | None, steps: int
) -> ControlOptimum:
    from scipy.optimize import root

    _check(problem)
    solver = problem.compile(scheme, steps=steps)
    direct = solver.optimize(
        dict.fromkeys(problem.controls, 0) if guess is None else guess, progress=False
    )
    nodal = ControlSolver(problem, Settings(scheme, steps, controls="nodal"), check_weights=False)
    system = _System(nodal, dict(direct) | {u: direct.run[u] for u in problem.controls})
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
        best, session.run.cost, np.array(history), success, message, system.evaluations, violation
    )
    costate = BySymbol(zip(problem.states, session.costate(CONTINUOUS), strict=False))
    run = Run(problem, session, session.nodes())
    return ControlOptimum(outcome, system.packer.by_symbol(session.inputs), run, costate, [], [])
