"""Which method a solver optimizes by, and the way to each."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from symlmm import arguments
from symlmm.errors import IntegrationError
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch.reference import Reference
from symlmm.ode.interface.estimates import Estimates
from symlmm.ode.interface.inputs import read_guess, read_inputs
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solving import newton, optimization
from symlmm.ode.interface.solving.fitting import Fitter
from symlmm.ode.interface.starts import best_of, spread
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Outcome
from symlmm.types import AdjointName, Array, Inputs, Method

_PATIENCE = 500  # Newton's iterations, if SLSQP can take over


def _is_plain_fit(setup: Setup) -> bool:
    return setup.problem.is_fit and bool(setup.problem.measurements) and not setup.has_history


def choose(
    setup: Setup, method: Method | None, inputs: Inputs | None, adjoint: AdjointName
) -> tuple[Method, bool]:
    """And whether SLSQP may take over if it fails."""
    problem, name = setup.problem, "method"
    methods: tuple[Method, ...] = ("lbfgs", "bb", "slsqp", "newton")
    is_guessed = any(x in arguments.keyed(inputs or {}, "the inputs") for x in problem.states)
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
    inputs: Inputs | None,
    adjoint: AdjointName,
    options: Options,
    starts: tuple[int, int],
    threads: int,
    may_hand_over: bool,
) -> ControlOptimum:
    """`starts` holds their number and their seed."""
    setup = sweeps.setup
    guess = read_guess(sweeps, inputs, fills_in=False) if options.method == "newton" else None
    vector = guess.inputs if guess else read_inputs(sweeps, inputs)
    guesses = spread(setup, vector, *starts) if starts[0] > 1 else vector[None]

    def fitter() -> Fitter:
        return Fitter(sweeps, vector, threads)

    def descend(start: Array) -> tuple[ControlOptimum, Outcome]:
        if not guess:
            found = optimization.optimize(sweeps, start, adjoint, options)
            return found, found._outcome
        first = (
            replace(options, iterations=min(options.iterations, _PATIENCE))
            if may_hand_over
            else options
        )
        found = newton.optimize(sweeps, replace(guess, inputs=start), first, threads)
        left = options.iterations - found.iterations
        # Where Newton's method fails, its pieces do not join. SLSQP always ends on a whole run.
        if may_hand_over and left > 0 and not (found.success or found._outcome.by_user):
            rest = replace(options, method="slsqp", iterations=left)
            with suppress(IntegrationError):
                found = optimization.optimize(sweeps, start, adjoint, rest, found.history[1:])
        return found, found._outcome

    if options.method == "least_squares":
        fitting = fitter()
        outcome, tried = best_of(
            setup, guesses, lambda at: (o := fitting.descend(at[: setup.free_count], options), o)
        )
        best = fitting.optimum(outcome)
    else:
        best, tried = best_of(setup, guesses, descend)
    best.starts = tried
    if best.success and (fault := reference.complaint_at(read_inputs(sweeps, best))):
        best.success, best.message = False, f"Not converged. {fault}"

    def estimates(point: Array) -> Estimates:
        return fitter().estimates(point)

    if _is_plain_fit(setup):
        best._estimator = partial(estimates, best._outcome.point[: setup.free_count])
    return best
