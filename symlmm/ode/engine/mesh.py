"""The nodes in time, as fractions of the horizon, and the pieces of the controls on them."""

from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import numpy as np

from symlmm.data.spline import Basis, Spline, nodal_basis, spline_basis
from symlmm.native import machine
from symlmm.schemes.scheme import Scheme
from symlmm.types import Array, Indices

ControlChoice: TypeAlias = Spline | Literal["nodal"] | None  # None asks for the default spline

DEFAULT_MAX_STEPS = 200_000
_SAME_TIME = 1e-9
_STEPS_AN_INTERVAL = 8  # the fewest that the default spline allows itself


@dataclass(frozen=True, kw_only=True)
class Tolerances:
    rtol: float = 0.0  # 0 without error control
    atol: tuple[float, ...] = (0.0,)  # by state, then the running cost's; 0 follows its size
    longest_step: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Phases:
    """Switches and events that move, in one order. Between them, a mesh stretches with the time."""

    ends: Array  # as shares of the mesh, from 0 to 1
    times: Array  # at those, after the start, for the parameters that gave this order
    modes: Array  # [phase, switch]
    events: tuple[tuple[int, int], ...]  # each one's place among the ends, and its number
    links: Indices  # for each end but the first, the output that has one of the `values` there
    values: Array

    @property
    def identity(self) -> tuple[bytes, bytes, tuple[tuple[int, int], ...]]:
        return self.modes.tobytes(), self.links.tobytes(), self.events


@dataclass(frozen=True, kw_only=True)
class Mesh:
    nodes: Array | None  # None where error control chooses them
    basis: Basis
    restarts: bool  # whether the scheme starts afresh at each knot
    variable: bool  # whether it needs the coefficients for uneven steps
    capacity: int  # the most steps that a run takes
    tolerances: Tolerances = field(default_factory=Tolerances)
    required_nodes: Array | None = None  # times that error control must not step over
    frozen_starts: Indices | None = None  # of each segment, if error control chose the nodes
    chooses_order: bool = False  # up to the scheme's
    orders: Indices | None = None  # as it chose them for the nodes
    shown: Array | None = None  # where results stand, if not at the nodes
    is_default: bool = False  # whether the user left the grid to us
    phases: Phases | None = None  # only for multiple shooting
    tight: frozenset[int] | None = None  # there, the limits that hold between knots; or all
    is_explicit: bool = False  # whether Runge–Kutta steps replace the scheme's


def whole_horizon() -> Mesh:
    """As one step."""
    ends = np.array([0.0, 1.0])
    return Mesh(nodes=ends, basis=spline_basis(ends, 0), restarts=True, variable=True, capacity=1)


def equal_steps(scheme: Scheme, steps: int, controls: ControlChoice) -> Mesh:
    if not isinstance(controls, Spline):
        return _on_nodes(scheme, np.linspace(0, 1, steps + 1), controls, variable=False)
    # Knots must be nodes. If the steps do not divide evenly, some intervals take one more.
    knots, places = controls.shares, (controls.shares * steps).round()
    if controls.knots is not None:  # and a short one takes its share of an even spread too
        places = (
            np.arange(len(knots))
            + ((knots + np.linspace(0, 1, len(knots))) / 2 * (steps - controls.intervals)).round()
        )
    return Mesh(
        nodes=np.interp(np.arange(steps + 1), places, knots),
        basis=spline_basis(knots, controls.degree),
        restarts=_limits_order(controls, scheme)
        or steps % controls.intervals > 0
        or controls.knots is not None,
        variable=False,
        capacity=steps,
    )


def given_nodes(scheme: Scheme, nodes: Array, controls: ControlChoice) -> Mesh:
    if not isinstance(controls, Spline):
        return _on_nodes(scheme, nodes, controls, variable=True)
    knots = controls.shares
    nearest = np.interp(nodes, knots, np.arange(len(knots))).round().astype(int)
    nodes = np.union1d(nodes[abs(nodes - knots[nearest]) > 1e-13 * nodes], knots)
    return Mesh(
        nodes=nodes,
        basis=spline_basis(knots, controls.degree),
        restarts=_limits_order(controls, scheme),
        variable=True,
        capacity=len(nodes) - 1,
    )


def error_controlled(
    scheme: Scheme, spline: Spline, tolerances: Tolerances, capacity: int, required: Array
) -> Mesh:
    basis = spline_basis(spline.shares, spline.degree)
    return Mesh(
        nodes=None,
        basis=basis,
        restarts=_limits_order(spline, scheme),
        variable=True,
        capacity=capacity,
        tolerances=tolerances,
        required_nodes=merged(basis.knots, required),
    )


def controlled_in_place_of(equal: Mesh, scheme: Scheme, states: int) -> Mesh:
    """With results at the same nodes, and no longer steps, which might pass over a pulse."""
    return replace(
        equal,
        nodes=None,
        shown=equal.nodes,
        variable=True,
        capacity=default_capacity(states),
        tolerances=Tolerances(
            rtol=1e-8 if scheme.order > 1 else 1e-6,
            atol=(0.0,) * (states + 1),
            longest_step=1 / equal.capacity,
        ),
        required_nodes=equal.basis.knots,
    )


def evened(nodes: Array) -> Array:
    """Others whose steps are nowhere longer, and change by at most a tenth from one to the next."""
    is_step = np.diff(nodes) > 1e-11 * nodes[1:] + 1e-24
    places = np.concatenate([[0], ((nodes[1:] + nodes[:-1]) / 2)[is_step], [1]])
    lengths = np.pad(np.diff(nodes)[is_step], 1, mode="edge")
    ahead = np.minimum.accumulate(lengths - places / 10) + places / 10
    lengths = np.minimum.accumulate((ahead + places / 10)[::-1])[::-1] - places / 10
    fine = np.arange(0, len(places) - 0.99, 1 / 16)  # on these, the lengths are nearly even
    places, lengths = (np.interp(fine, np.arange(len(row)), row) for row in (places, lengths))
    counts = np.cumsum(np.append(0, np.diff(places) * 2 / (lengths[1:] + lengths[:-1])))
    return np.interp(np.linspace(0, counts[-1], int(counts[-1]) + 2), counts, places)


def default_capacity(states: int) -> int:
    """Within a quarter of the memory, since a node has five rows of states."""
    return min(DEFAULT_MAX_STEPS, machine.memory() // (4 * 5 * 8 * states))


def _limits_order(spline: Spline, scheme: Scheme) -> bool:
    """Whether stepping across its knots would cost the scheme its order."""
    return spline.degree + 1 < scheme.order


def _default_knots(nodes: Array) -> Array:
    intervals = min(Spline().intervals, max((len(nodes) - 1) // _STEPS_AN_INTERVAL, 1))
    return nodes[np.linspace(0, len(nodes) - 1, intervals + 1).round().astype(int)]


def _on_nodes(
    scheme: Scheme, nodes: Array, controls: Literal["nodal"] | None, variable: bool
) -> Mesh:
    """With nodal controls, or the default spline, whose knots are picked among the nodes."""
    if controls is None:
        basis = spline_basis(_default_knots(nodes), Spline().degree)
        restarts = _limits_order(Spline(), scheme)
    else:
        basis, restarts = nodal_basis(nodes, max(scheme.order - 1, 2)), False
    return Mesh(
        nodes=nodes, basis=basis, restarts=restarts, variable=variable, capacity=len(nodes) - 1
    )


def merged(knots: Array, others: Array) -> Array:
    """All the knots, and those of the other times that are not next to one, or to each other."""
    times = np.union1d(knots, others)
    gaps = np.diff(times, prepend=-1, append=2) > _SAME_TIME * np.append(times, 1)
    is_knot = np.isin(times, knots)
    before_knot = np.append(is_knot[1:], False)
    return times[is_knot | (gaps[:-1] & (gaps[1:] | ~before_knot))]
