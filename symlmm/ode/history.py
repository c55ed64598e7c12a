"""A user's exact values before the start and past the horizon, sampled at the nodes there."""

from typing import Any

import numpy as np

from symlmm import arguments
from symlmm.arguments import Array
from symlmm.errors import InputError
from symlmm.ode.mesh import Mesh, Settings
from symlmm.ode.problem import ControlProblem
from symlmm.schemes.scheme import Scheme


def histories(
    problem: ControlProblem, scheme: Scheme, mesh: Mesh, settings: Settings
) -> tuple[Array | None, Array | None]:
    """The states before time 0 and the costate after the horizon: one row a node, nearest first."""
    if settings.history is None and settings.adjoint_history is None:
        return None, None
    if mesh.variable or mesh.nodes is None or not problem.horizon.is_number:
        raise InputError(
            "A history needs equal steps, from steps=, and a horizon that is a number."
        )
    if (
        settings.adjoint_history is not None
        and mesh.restarts
        and (mesh.nodes >= mesh.basis.knots[-2]).sum() < scheme.steps
    ):
        raise InputError(
            "adjoint_history needs more steps after the last knot than the scheme has."
        )
    horizon, counts = float(problem.horizon), np.arange(1, scheme.steps + 1)
    before = -horizon * mesh.nodes[1] * counts[:-1]
    after = horizon * (1 + (1 - mesh.nodes[-2]) * counts)
    return (
        _sampled(problem, settings.history, "history", before),
        _sampled(problem, settings.adjoint_history, "adjoint_history", after),
    )


def _sampled(problem: ControlProblem, given: Any, name: str, times: Array) -> Array | None:
    if given is None:
        return None
    arguments.keyed(given, name, problem.dynamics)
    if missing := [state for state in problem.states if state not in given]:
        raise InputError(f"{name} lacks a function of time for {arguments.listing(missing)}.")
    rows = np.zeros((len(times) + 1, len(problem.states)))  # a spare row, so that it is never empty
    for column, state in zip(rows[:-1].T, problem.states, strict=True):
        value, label = given[state], f"The {name} of {state}"
        if len(times) and arguments.is_function(value):
            column[:] = arguments.sample(value, label, times)
        elif len(times):
            column[:] = arguments.number(value, label)
    return rows
