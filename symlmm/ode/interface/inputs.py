"""The door for inputs: a user's dict in, the kernel's checked vector out."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.data.spline import Basis
from symlmm.errors import InputError
from symlmm.ode.engine.shooting.guess import Course, Guess, Warmth
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.receding import Coefficients, Origin
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Inputs, Value, Variable


def with_starts(problem: StatedProblem, given: Inputs | None) -> Inputs:
    """A number for a state whose initial value is free is that value."""
    inputs = arguments.keyed({} if given is None else given, "the inputs")
    starts = {
        x: key
        for x, key in problem.free_starts.items()
        if x in inputs and arguments.is_single_number(inputs[x])
    }
    if not starts:
        return inputs
    others = {key: value for key, value in inputs.items() if key not in starts}
    return others | {key: inputs[x] for x, key in starts.items()}


def read_parameters(problem: StatedProblem, inputs: Inputs) -> Array:
    pairs = problem.parameters.items()
    return np.array([arguments.number(inputs.get(k, v), f"The parameter {k}") for k, v in pairs])


def read_run(sweeps: Sweeps, inputs: Inputs | None, experiment: int | None) -> tuple[int, Array]:
    """The experiment's number, or else 0, and its inputs."""
    vector, count = read_inputs(sweeps, inputs), len(sweeps.setup.problem.experiments)
    if experiment is None:
        return 0, vector
    if not count:
        raise InputError("This problem has no experiments.")
    k = arguments.integer(experiment, "experiment", 0, count - 1)
    return k, sweeps.conditions.applied(vector)[k]


def read_inputs(sweeps: Sweeps, inputs: Inputs | None) -> Array:
    """Finite numbers, in the order that `Setup` describes."""
    return _vector(sweeps.setup.problem, sweeps.setup.mesh.basis, inputs, sweeps.horizon)


def _vector(
    problem: StatedProblem, basis: Basis, inputs: Inputs | None, length: Callable[[Array], float]
) -> Array:
    inputs = with_starts(problem, inputs)
    if states := [key for key in inputs if key in problem.dynamics]:
        raise InputError(
            f"{states[0]} is a state, not an input. "
            "To vary its initial value, make that a parameter."
        )
    arguments.keyed(inputs, "the inputs", dict.fromkeys(problem.controls) | problem.parameters)
    parameters, controls = read_parameters(problem, inputs), []
    for key in problem.controls:
        if key not in inputs:
            raise InputError(
                f"The inputs lack the control {key}; give a number, a function of time, or "
                f"{basis.size} coefficients."
            )
        value, name = inputs[key], f"The control {key}"
        if arguments.is_function(value):
            controls.append(basis.fitted(value, name, length(parameters), problem.start))
        elif isinstance(value, Coefficients) and value.basis and len(value) != basis.size:
            controls.append(basis.interpolate(value.basis.values(np.asarray(value), basis.sites)))
        else:
            controls.append(arguments.array(value, name, (basis.size,)))
    return np.concatenate([*controls, parameters])


def read_guess(problem: StatedProblem, basis: Basis, given: Inputs | None, fills_in: bool) -> Guess:
    """States among the inputs are guesses.

    With `fills_in` the basis is not the user's, so a control may be left out, or be values at any
    number of equally spaced times.
    """
    inputs = dict(with_starts(problem, given))
    states = {x: inputs.pop(x) for x in problem.states if x in inputs}
    for z in inputs.keys() & problem.algebraic.keys():
        raise InputError(f"The guess of the algebraic variable {z} belongs in initial.")
    origins = [getattr(value, "origin", None) for value in inputs.values()]
    origin = (
        given._origin if isinstance(given, ControlOptimum) else next(filter(None, origins), None)
    )
    for u in problem.controls if fills_in else ():
        inputs[u] = _filled(inputs.get(u), basis, problem.bounds.get(u, (-np.inf, np.inf)), u)
    parameters = read_parameters(problem, inputs)
    if not 0 < (horizon := problem.length(parameters)) < np.inf:
        raise InputError(f"The guess makes the horizon {horizon:g}; it must be positive.")
    found, warmth = _known(origin, problem) if origin else ({}, None)
    for x, value in states.items():
        found[x] = _course(value, f"The guess of {x}", horizon, problem.start)
        if x in problem.free_starts:
            inputs.setdefault(problem.free_starts[x], found[x](np.zeros(1))[0])
    vector = _vector(problem, basis, inputs, problem.length)
    is_receding = bool(origin and origin.is_shifted)
    return Guess(basis=basis, inputs=vector, states=found, warmth=warmth, is_receding=is_receding)


def _known(origin: Origin, problem: StatedProblem) -> tuple[dict[Variable, Course], Warmth | None]:
    """An earlier optimum may be far from the next one. A shifted one is not."""
    guess = origin.guess.unclocked()
    is_same = origin.is_shifted and origin.problem.shown == problem.shown
    return dict(guess.states), guess.warmth if is_same else None


def _filled(value: Value | None, basis: Basis, bounds: tuple[float, float], u: Variable) -> Value:
    low, high = bounds
    if value is None:
        return (low + high) / 2 if np.isfinite(high - low) else float(np.clip(0, low, high))
    if isinstance(value, Coefficients) and value.basis:
        return value.basis.values(np.asarray(value), basis.sites)
    if arguments.is_function(value) or arguments.is_single_number(value):
        return value
    values = arguments.vector(cast(ArrayLike, value), f"The guess of {u}")
    return np.interp(basis.sites, np.linspace(0, 1, len(values)), values)


def _course(value: Value, name: str, horizon: float, start: float) -> Course:
    if arguments.is_function(value):
        return lambda shares: arguments.sample(value, name, start + shares * horizon)
    number = arguments.number(value, f"{name}, if it is no function of time,")
    return lambda shares: np.full(len(shares), number)
