"""The arguments of `compile`, checked and turned into a mesh and histories."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.data.spline import Spline
from symlmm.errors import InputError
from symlmm.ode.engine import mesh as meshes
from symlmm.ode.engine.mesh import ControlChoice, Mesh, Tolerances
from symlmm.ode.statement.problem import StatedProblem
from symlmm.schemes.families import bdf
from symlmm.schemes.scheme import Scheme
from symlmm.types import Array, Inputs, Variable

MAX_STEPS = 10**7
DEFAULT_STEPS = 400


def read_mesh(
    problem: StatedProblem,
    scheme: Scheme,
    *,
    steps: int | None,
    times: ArrayLike | None,
    rtol: float | None,
    atol: float | Mapping[Variable, float] | None,
    max_steps: int,
    controls: ControlChoice,
    has_history: bool,
) -> Mesh:
    if steps is not None and (times is not None or rtol is not None):
        raise InputError("Give only one of steps and times or rtol: each sets the grid.")
    if atol is not None and rtol is None:
        raise InputError("atol is part of error control; give rtol too.")
    is_nodal = isinstance(controls, str) and controls == "nodal"
    if not (controls is None or isinstance(controls, Spline) or is_nodal):
        raise InputError(f"controls must be a symlmm.Spline or 'nodal', not {controls!r}.")
    if not problem.controls:
        controls = Spline(intervals=1, degree=0)
    if problem.control_rates and isinstance(controls, Spline) and not controls.degree:
        raise InputError(
            f"{next(iter(problem.control_rates))} cannot be combined with a spline of degree 0, "
            "which changes only by jumps. Use degree 1 or more."
        )
    if has_history and (problem.levels or problem.settling):
        raise InputError(
            "A history cannot be combined with steady states, or an event that has a condition."
        )
    if (times is not None or rtol is not None) and scheme != bdf(scheme.steps):
        raise InputError(
            "times= and rtol= need one of 'bdf1' to 'bdf6'; other schemes take steps=."
        )
    if rtol is not None:
        if isinstance(controls, str):
            raise InputError("Nodal controls need fixed nodes. With rtol=, use a symlmm.Spline.")
        capacity, tolerances = _capacity(problem, max_steps), _tolerances(problem, rtol, atol)
        required = _required_nodes(problem, times)
        return meshes.error_controlled(scheme, controls or Spline(), tolerances, capacity, required)
    if times is not None:
        return meshes.given_nodes(scheme, _fractions(problem, times), controls)
    count = arguments.integer(DEFAULT_STEPS if steps is None else steps, "steps", 1, MAX_STEPS)
    if isinstance(controls, Spline) and count < controls.intervals:
        raise InputError(
            f"{count} steps cannot resolve a spline of {controls.intervals} intervals. "
            "Use more steps or fewer intervals."
        )
    equal = meshes.equal_steps(scheme, count, controls)
    if steps is not None or controls == "nodal" or has_history:  # those are tied to their steps
        return equal
    default = replace(equal, is_default=True)
    if scheme != bdf(scheme.steps):
        return default
    controlled = meshes.controlled_in_place_of(default, scheme, len(problem.states))
    return replace(controlled, capacity=_capacity(problem, max_steps))


def _capacity(problem: StatedProblem, max_steps: int) -> int:
    capacity = arguments.integer(max_steps, "max_steps", 1, MAX_STEPS)
    is_given = capacity != meshes.DEFAULT_MAX_STEPS
    return capacity if is_given else meshes.default_capacity(len(problem.states))


def _required_nodes(problem: StatedProblem, given: ArrayLike | None) -> Array:
    if given is None:
        return np.empty(0)
    times = arguments.vector(given, "times") - problem.start
    if not problem.horizon.is_number or times.min() < 0 or times.max() > float(problem.horizon):
        raise InputError(
            f"With rtol, times must lie between {problem.start:.15g} and a horizon that is a "
            "number."
        )
    return times / float(problem.horizon)


def _fractions(problem: StatedProblem, given: ArrayLike) -> Array:
    times = arguments.vector(given, "times") - problem.start
    if len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
        raise InputError(
            f"times must start at {problem.start:.15g} and increase strictly up to the horizon."
        )
    if problem.horizon.is_number and abs(times[-1] / float(problem.horizon) - 1) > 1e-12:
        raise InputError(
            f"times must end at the horizon, {problem.start + float(problem.horizon):.15g}, not "
            f"{problem.start + times[-1]:.15g}."
        )
    return np.unique(times / times[-1])


def _tolerances(
    problem: StatedProblem, rtol: float, atol: float | Mapping[Variable, float] | None
) -> Tolerances:
    """The running cost takes the tightest of the states' absolute tolerances."""
    relative = arguments.number(rtol, "rtol")
    if not 1e-14 <= relative < 1:
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol}.")
    if atol is None or isinstance(atol, Mapping):
        given = arguments.keyed({} if atol is None else atol, "atol", problem.dynamics)
    else:
        given = dict.fromkeys(problem.states, atol)
    absolute = [arguments.positive(given[x], "atol") if x in given else 0.0 for x in problem.states]
    return Tolerances(rtol=relative, atol=(*absolute, min(absolute)))


def read_histories(
    problem: StatedProblem,
    scheme: Scheme,
    mesh: Mesh,
    history: Inputs | None,
    adjoint_history: Inputs | None,
) -> tuple[Array | None, Array | None]:
    """The states before time 0 and the costate after the horizon: one row a node, nearest first."""
    if history is None and adjoint_history is None:
        return None, None
    if mesh.variable or mesh.nodes is None or not problem.horizon.is_number:
        raise InputError(
            "A history needs equal steps, from steps=, and a horizon that is a number."
        )
    if (
        adjoint_history is not None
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
        _sampled(problem, history, "history", problem.start + before),
        _sampled(problem, adjoint_history, "adjoint_history", problem.start + after),
    )


def _sampled(problem: StatedProblem, given: Inputs | None, name: str, times: Array) -> Array | None:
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
