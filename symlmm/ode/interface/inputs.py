"""The door for inputs: a user's dict in, the kernel's checked vector out."""

import numpy as np

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.ode.engine.shooting.guess import Course, Guess, courses
from symlmm.ode.engine.sweeps import Sweeps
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
    problem, basis = sweeps.setup.problem, sweeps.setup.mesh.basis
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
            controls.append(basis.fitted(value, name, sweeps.horizon(parameters), problem.start))
        else:
            controls.append(arguments.array(value, name, (basis.size,)))
    return np.concatenate([*controls, parameters])


def read_guess(sweeps: Sweeps, given: Inputs | None, fills_in: bool) -> Guess:
    """States among the inputs are guesses. With `fills_in`, a control may be left out too."""
    problem, basis = sweeps.setup.problem, sweeps.setup.mesh.basis
    inputs = dict(arguments.keyed({} if given is None else given, "the inputs"))
    states = {x: inputs.pop(x) for x in problem.states if x in inputs}
    found: dict[Variable, Course] = {}
    if isinstance(given, ControlOptimum) and all(x in given.run for x in problem.states):
        shares = given.run._shares
        found = courses(problem, shares, np.array([given.run[x] for x in problem.states]))
        for u in problem.controls if fills_in else ():
            inputs[u] = np.interp(basis.sites, shares, given.run[u])
    for u in problem.controls if fills_in else ():
        low, high = problem.bounds.get(u, (-np.inf, np.inf))
        inputs.setdefault(u, (low + high) / 2 if np.isfinite(high - low) else np.clip(0, low, high))
    vector = read_inputs(sweeps, inputs)
    horizon = sweeps.horizon(vector[sweeps.setup.control_count :])
    if not 0 < horizon < np.inf:
        raise InputError(f"The guess makes the horizon {horizon:g}; it must be positive.")
    for x, value in states.items():
        found[x] = _course(value, f"The guess of {x}", horizon, problem.start)
    return Guess(basis=basis, inputs=vector, states=found)


def _course(value: Value, name: str, horizon: float, start: float) -> Course:
    if arguments.is_function(value):
        return lambda shares: arguments.sample(value, name, start + shares * horizon)
    number = arguments.number(value, f"{name}, if it is no function of time,")
    return lambda shares: np.full(len(shares), number)
