"""The nodes in time, as fractions of the horizon, and the pieces of the controls on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symlmm import arguments
from symlmm.arguments import Array
from symlmm.errors import InputError
from symlmm.ode.controls import Basis, Spline, nodal_basis, spline_basis
from symlmm.ode.problem import ControlProblem
from symlmm.ode.waypoints import between_switches, merged
from symlmm.schemes.families import bdf
from symlmm.schemes.scheme import Scheme

MAX_STEPS = 10**7
DEFAULT_STEPS = 400
_STEPS_AN_INTERVAL = 8  # the fewest that the default spline allows itself


@dataclass(frozen=True)
class Settings:
    """The arguments of `ControlProblem.compile`, as given."""

    scheme: Scheme | str
    steps: Any = None
    times: Any = None
    rtol: Any = None
    atol: Any = None
    max_steps: Any = None
    controls: Any = None
    history: Any = None
    adjoint_history: Any = None
    threads: Any = None


@dataclass(frozen=True)
class Mesh:
    nodes: Array | None  # None where error control chooses them
    basis: Basis
    restarts: bool  # whether the scheme starts afresh at each knot
    variable: bool  # whether it needs the coefficients for uneven steps
    capacity: int  # the most steps that a run takes
    rtol: float = 0.0
    atol: tuple[float, ...] = ()
    guessed_atol: bool = False
    waypoints: Array | None = None  # times that error control must make nodes


def build_mesh(problem: ControlProblem, scheme: Scheme, settings: Settings) -> Mesh:
    """From the grid and control arguments of `compile`."""
    steps, times, rtol, controls = settings.steps, settings.times, settings.rtol, settings.controls
    if steps is not None and (times is not None or rtol is not None):
        raise InputError("Give only one of steps and times or rtol: each sets the grid.")
    if settings.atol is not None and rtol is None:
        raise InputError("atol is part of error control; give rtol too.")
    if not (controls is None or isinstance(controls, Spline) or _is_nodal(controls)):
        raise InputError(f"controls must be a symlmm.Spline or 'nodal', not {controls!r}.")
    if not problem.controls:
        controls = Spline(intervals=1, degree=0)
    if times is None and rtol is None:
        count = arguments.integer(DEFAULT_STEPS if steps is None else steps, "steps", 1, MAX_STEPS)
        return _equal_steps(scheme, count, controls)
    if scheme != bdf(scheme.steps):
        raise InputError(
            "times= and rtol= need one of 'bdf1' to 'bdf6'; other schemes take steps=."
        )
    if rtol is None:
        return _given_nodes(scheme, _fractions(problem, times), controls)
    if _is_nodal(controls):
        raise InputError("Nodal controls need fixed nodes. With rtol=, use a symlmm.Spline.")
    spline = controls or Spline()
    basis = spline_basis(np.linspace(0, 1, spline.intervals + 1), spline.degree)
    capacity = arguments.integer(settings.max_steps, "max_steps", 1, MAX_STEPS)
    tolerances = _tolerances(problem, rtol, settings.atol)
    wanted = np.concatenate([between_switches(problem), _waypoints(problem, times)])
    control = *tolerances, settings.atol is None, merged(basis.knots, wanted)
    return Mesh(None, basis, spline.degree + 1 < scheme.order, True, capacity, *control)


def _waypoints(problem: ControlProblem, given: Any) -> Array:
    if given is None:
        return np.empty(0)
    times = arguments.vector(given, "times")
    if not problem.horizon.is_number or times.min() < 0 or times.max() > float(problem.horizon):
        raise InputError("With rtol, times must lie between 0 and a horizon that is a number.")
    return times / float(problem.horizon)


def _is_nodal(controls: Any) -> bool:
    return isinstance(controls, str) and controls == "nodal"


def _default_knots(nodes: Array) -> Array:
    intervals = min(Spline().intervals, max((len(nodes) - 1) // _STEPS_AN_INTERVAL, 1))
    return nodes[np.linspace(0, len(nodes) - 1, intervals + 1).round().astype(int)]


def _on_nodes(scheme: Scheme, nodes: Array, controls: Any, variable: bool) -> Mesh:
    """With nodal controls, or the default spline, whose knots are picked among the nodes."""
    if controls is None:
        degree = Spline().degree
        basis, restarts = spline_basis(_default_knots(nodes), degree), degree + 1 < scheme.order
    else:
        basis, restarts = nodal_basis(nodes, max(scheme.order - 1, 2)), False
    return Mesh(nodes, basis, restarts, variable, len(nodes) - 1)


def _equal_steps(scheme: Scheme, steps: int, controls: Any) -> Mesh:
    if not isinstance(controls, Spline):
        return _on_nodes(scheme, np.linspace(0, 1, steps + 1), controls, False)
    if steps < controls.intervals:
        raise InputError(
            f"{steps} steps cannot resolve a spline of {controls.intervals} intervals. "
            "Use more steps or fewer intervals."
        )
    # Knots must be nodes. If the steps do not divide evenly, some intervals take one more.
    knots = np.linspace(0, 1, controls.intervals + 1)
    nodes = np.interp(np.arange(steps + 1), (knots * steps).round(), knots)
    restarts = controls.degree + 1 < scheme.order or steps % controls.intervals > 0
    return Mesh(nodes, spline_basis(knots, controls.degree), restarts, False, steps)


def _given_nodes(scheme: Scheme, nodes: Array, controls: Any) -> Mesh:
    if not isinstance(controls, Spline):
        return _on_nodes(scheme, nodes, controls, True)
    knots = np.linspace(0, 1, controls.intervals + 1)
    nearest = (nodes * controls.intervals).round().astype(int)
    nodes = np.union1d(nodes[abs(nodes - knots[nearest]) > 1e-13 * nodes], knots)
    restarts = controls.degree + 1 < scheme.order
    return Mesh(nodes, spline_basis(knots, controls.degree), restarts, True, len(nodes) - 1)


def _fractions(problem: ControlProblem, given: Any) -> Array:
    times = arguments.vector(given, "times")
    if len(times) < 2 or times[0] != 0 or (np.diff(times) <= 0).any():
        raise InputError("times must start at 0 and increase strictly up to the horizon.")
    if problem.horizon.is_number and abs(times[-1] / float(problem.horizon) - 1) > 1e-12:
        raise InputError(
            f"times must end at the horizon, {float(problem.horizon):g}, not {times[-1]:g}."
        )
    return np.unique(times / times[-1])


def _tolerances(problem: ControlProblem, rtol: Any, atol: Any) -> tuple[float, tuple[float, ...]]:
    """The running cost takes the tightest of the states' absolute tolerances."""
    relative = arguments.number(rtol, "rtol")
    if not 1e-14 <= relative < 1:
        raise InputError(f"rtol must lie between 1e-14 and 1, not {rtol}.")
    default = relative / 1000
    if not isinstance(atol, dict):
        atol = dict.fromkeys(problem.states, default if atol is None else atol)
    arguments.keyed(atol, "atol", problem.dynamics)
    absolute = [arguments.positive(atol.get(state, default), "atol") for state in problem.states]
    return relative, (*absolute, min(absolute))
