"""Which method a solver optimizes by, and the way to each."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError, IntegrationError
from symlmm.ode.engine.misfits import MisfitPool
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch.reference import Reference
from symlmm.ode.interface.inputs import read_guess, read_inputs, with_starts
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solving import newton, optimization
from symlmm.ode.interface.solving.fitting import Fitter
from symlmm.optimize.fitting.estimates import Estimates
from symlmm.optimize.fitting.least_squares import least_squares
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.starts import best_of, spread
from symlmm.types import AdjointName, Array, Inputs, Method, Numbers

_PATIENCE = 500  # Newton's iterations, if SLSQP can take over


def _is_plain_fit(setup: Setup) -> bool:
    return setup.problem.is_fit and bool(setup.problem.measurements) and not setup.has_history


def choose(
    setup: Setup, method: Method | None, inputs: Inputs | None, adjoint: AdjointName
) -> tuple[Method, bool]:
    """And whether SLSQP may take over if it fails."""
    problem, name = setup.problem, "method"
    methods: tuple[Method, ...] = ("lbfgs", "bb", "slsqp", "newton")
    is_guessed = not problem.dynamics.keys().isdisjoint(with_starts(problem, inputs))
    if is_guessed or any(relation.is_Equality for relation in problem.path_constraints):
        methods, name = ("newton",), "With a path equation or a guess of a state, method"
    elif problem.constraints:
        suits = adjoint == "discrete" and newton.suits(setup)
        methods = ("newton", "slsqp") if suits else ("slsqp", "newton")
        name = "With constraints, method"
    elif _is_plain_fit(setup):
        methods = ("least_squares", *methods)
    may_hand_over = method is None and "slsqp" in methods
    method = arguments.choice(methods[0] if method is None else method, name, methods)
    if method == "newton":
        arguments.choice(adjoint, "For Newton's method, adjoint", ("discrete",))
        newton.require_shooting(problem, "Newton's method")
    return method, may_hand_over


def optimize(
    sweeps: Sweeps,
    reference: Reference,
    misfits: MisfitPool,
    inputs: Inputs | None,
    adjoint: AdjointName,
    options: Options,
    starts: tuple[int, int],
    threads: int,
    may_hand_over: bool,
) -> ControlOptimum:
    """`starts` holds their number and their seed."""
    setup = sweeps.setup
    guess = (
        read_guess(setup.problem, setup.mesh.basis, inputs, fills_in=False)
        if options.method == "newton"
        else None
    )
    vector = guess.inputs if guess else read_inputs(sweeps, inputs)
    free, fixed = np.split(vector, [setup.free_count])
    sizes = [setup.mesh.basis.size] * len(setup.problem.controls) + [1] * len(setup.problem.free)
    for key, value in zip(setup.problem.free, free[setup.control_count :], strict=True):
        if key in setup.problem.log_scale and not value > 0:
            raise InputError(f"{key} is on a logarithmic scale, so it cannot start from {value:g}.")
    guesses = spread(free, setup.limits(), sizes, *starts)

    def describe(point: Array) -> BySymbol[Numbers]:
        return setup.by_symbol(np.append(point, fixed))

    def complaint(point: Array) -> str | None:
        return reference.complaint_at(np.append(point, fixed))

    def fitter() -> Fitter:
        return Fitter(sweeps, vector, misfits)

    def fit(start: Array) -> tuple[Outcome, Outcome]:
        return (outcome := least_squares(fitting.fit, start, options).checked(complaint)), outcome

    def descend(point: Array) -> tuple[ControlOptimum, Outcome]:
        start = np.append(point, fixed)
        if not guess:
            found = optimization.optimize(sweeps, start, adjoint, options, complaint)
            return found, found._outcome
        patience = min(options.iterations, _PATIENCE) if may_hand_over else options.iterations
        first = replace(options, iterations=patience)
        found = newton.optimize(sweeps, replace(guess, inputs=start), first, threads, complaint)
        left, outcome = options.iterations - found.iterations, found._outcome
        # Where Newton's method fails, its pieces do not join. SLSQP always ends on a whole run.
        if may_hand_over and left > 0 and not (found.success or outcome.by_user):
            rest, spent = replace(options, method="slsqp", iterations=left), found.history[1:]
            with suppress(IntegrationError):
                found = optimization.optimize(sweeps, start, adjoint, rest, complaint, spent)
        return found, found._outcome

    if options.method == "least_squares":
        fitting = fitter()
        outcome, tried = best_of(describe, guesses, fit)
        best = fitting.optimum(outcome)
    else:
        best, tried = best_of(describe, guesses, descend)
    best.starts = tried

    def estimates(point: Array) -> Estimates:
        return fitter().estimates(point)

    if _is_plain_fit(setup):
        best._estimator = partial(estimates, best._outcome.point)
    return best
