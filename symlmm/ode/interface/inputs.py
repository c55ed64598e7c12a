"""The door for inputs: a user's dict in, the kernel's checked vector out."""

import numpy as np

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Inputs


def read_parameters(problem: StatedProblem, inputs: Inputs) -> Array:
    pairs = problem.parameters.items()
    return np.array([arguments.number(inputs.get(k, v), f"The parameter {k}") for k, v in pairs])


def read_inputs(sweeps: Sweeps, inputs: Inputs | None) -> Array:
    """Finite numbers, in the order that `Setup` describes."""
    problem, basis = sweeps.setup.problem, sweeps.setup.mesh.basis
    inputs = arguments.keyed({} if inputs is None else inputs, "the inputs")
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
            controls.append(basis.fitted(value, name, sweeps.horizon(parameters)))
        else:
            controls.append(arguments.array(value, name, (basis.size,)))
    return np.concatenate([*controls, parameters])
