"""Which method a solver optimizes by, and the way to each."""

from dataclasses import replace
from functools import partial

from symlmm import arguments
from symlmm.ode.engine.default_grid import DefaultGrid
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.estimates import Estimates
from symlmm.ode.interface.inputs import read_guess, read_inputs
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solving import newton, optimization
from symlmm.ode.interface.solving.fitting import Fitter
from symlmm.ode.interface.starts import best_of, spread
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.types import AdjointName, Array, Inputs, Method


def _is_plain_fit(setup: Setup) -> bool:
    has_history = setup.history is not None or setup.adjoint_history is not None
    return setup.problem.is_fit and bool(setup.problem.measurements) and not has_history


def choose(
    setup: Setup, method: Method | None, inputs: Inputs | None, adjoint: AdjointName
) -> Method:
    problem, name = setup.problem, "method"
    methods: tuple[Method, ...] = ("lbfgs", "bb", "slsqp", "newton")
    is_guessed = any(x in arguments.keyed(inputs or {}, "the inputs") for x in problem.states)
    if is_guessed or any(relation.is_Equality for relation in problem.path_constraints):
        methods, name = ("newton",), "With a path equation or a guess of a state, method"
    elif problem.constraints:
        methods, name = ("slsqp", "newton"), "With constraints, method"
    elif problem.experiments:
        methods, name = ("least_squares",), "With experiments, method"
    elif _is_plain_fit(setup):
        methods = ("least_squares", *methods)
    method = arguments.choice(methods[0] if method is None else method, name, methods)
    if method == "newton":
        arguments.choice(adjoint, "For Newton's method, adjoint", ("discrete",))
        newton.require_second_derivatives(problem, "Newton's method")
    return method


def optimize(
    sweeps: Sweeps,
    default: DefaultGrid,
    inputs: Inputs | None,
    adjoint: AdjointName,
    options: Options,
    starts: tuple[int, int],
    threads: int,
) -> ControlOptimum:
    """`starts` holds their number and their seed."""
    setup = sweeps.setup
    guess = read_guess(sweeps, inputs, fills_in=False) if options.method == "newton" else None
    vector = guess.inputs if guess else read_inputs(sweeps, inputs)
    guesses = spread(setup, vector, *starts) if starts[0] > 1 else vector[None]

    def fitter() -> Fitter:
        return Fitter(default.safest, vector, threads)

    def descend(start: Array) -> tuple[ControlOptimum, Outcome]:
        if guess:
            found = newton.optimize(sweeps, replace(guess, inputs=start), options, threads)
        else:
            found = optimization.optimize(sweeps, default, start, adjoint, options)
        return found, replace(found._outcome, success=found.success, message=found.message)

    if options.method == "least_squares":
        fitting = fitter()
        outcome, tried = best_of(
            setup, guesses, lambda at: (o := fitting.descend(at[: setup.free_count], options), o)
        )
        best = fitting.optimum(outcome)
        if not default.is_replaceable and (
            fault := default.complaint_at(read_inputs(sweeps, best))
        ):
            best.success, best.message = False, f"Not converged. {fault}"
    else:
        best, tried = best_of(setup, guesses, descend)
    best.starts = tried

    def estimates(point: Array) -> Estimates:
        return fitter().estimates(point)

    if _is_plain_fit(setup):
        best._estimator = partial(estimates, best._outcome.point[: setup.free_count])
    return best
