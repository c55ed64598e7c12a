"""Where switches and events cut the horizon; and the phases between them, if they move."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.native.calls import allocate
from symlmm.ode.engine.derivation.cuts import links_of
from symlmm.ode.engine.marks import marks_of
from symlmm.ode.engine.mesh import Phases, whole_horizon
from symlmm.ode.engine.session import new_problem, room_for_switches
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.statement.events import Reading
from symlmm.types import Array

SAME = 1e-11  # of the horizon
VANISHED = 1e-6  # likewise, of a phase
_MOST_PHASES = 1000


class Cut(NamedTuple):
    share: float
    link: int  # the output that has this value there
    value: float
    event: int  # or −1
    modes: Array | None  # from there on, if it is a switch


def segments(sweeps: Sweeps, parameters: Array) -> Array:
    """A row for each: its start, the switch that begins it, that one's level, and the modes."""
    library, setup = sweeps.library, replace(sweeps.setup, mesh=whole_horizon())
    problem, _referenced = new_problem(library, setup)
    problem.max_switches = room = room_for_switches(library.lib, problem, parameters)
    count = room + 2 * len(marks_of(setup.problem).times) + 3
    rows = np.empty((count, 3 + max(library.lib.ode_modes(), 0)))
    arrays = np.append(parameters, 0), rows, allocate(library.lib.ode_workspace_size(problem))
    found = library.lib.ode_cuts(problem, *(library.ffi.from_buffer("double[]", a) for a in arrays))
    return rows[: max(found, 0)]


def fixed_cuts(sweeps: Sweeps, parameters: Array) -> Array:
    """As shares of the horizon, each once, from 0 to 1 if there are any at the ends."""
    if sweeps.library.lib.ode_modes() < 0:
        return np.empty(0)
    starts = segments(sweeps, parameters)[1:, 0]
    return starts[np.diff(starts, append=2) > 1e-12]


def _cuts(sweeps: Sweeps, parameters: Array) -> tuple[float, Array, list[Cut]]:
    """The horizon's length, the first modes, and all that happens in their order."""
    problem, marks = sweeps.setup.problem, marks_of(sweeps.setup.problem)
    links, length = links_of(problem), problem.length(parameters)
    if not 0 < length < np.inf:
        raise IntegrationError(
            f"The parameters make the horizon {length:.6g}; it must be positive."
        )
    rows = segments(sweeps, np.append(parameters[:-4], [0, length, 0, 1]))
    values = dict(zip(problem.parameters, parameters, strict=True))
    offsets = np.array([*(problem.evaluated(formula, values) for formula in marks.formulas), 0])
    shares = (marks.times + offsets[marks.formula]) / length
    if not (len(rows) and np.isfinite(shares).all()):
        raise IntegrationError("The time of a switch or an event is not finite.")
    found = []
    for share, formula, time, k in zip(
        shares, marks.formula, marks.times, marks.event, strict=True
    ):
        if -SAME <= share <= 1 + SAME:
            found.append(Cut(share, links.first_mark + formula, time, k, None))
        elif isinstance(problem.events[k], Reading):
            raise IntegrationError(
                f"The parameters put {str(*problem.events[k].set)} outside the horizon."
            )
    rows[:, 3:] *= links.is_given
    for share, cause, level, *modes in rows[1:].tolist():
        if cause >= 0 and links.is_given[int(cause)]:
            found.append(Cut(share, links.first_switch + int(cause), level, -1, np.array(modes)))
    return length, rows[0, 3:], sorted(found, key=lambda cut: cut.share)


def phases_at(sweeps: Sweeps, parameters: Array, is_guess: bool = False) -> Phases:
    """Cuts that meet are one end of a phase. In a guess, only those that always meet are."""
    links = links_of(sweeps.setup.problem)
    if is_guess:
        parameters = _nudged(sweeps, parameters)
    length, first, cuts = _cuts(sweeps, parameters)
    shares, modes, ties, events = [0.0], [first], [], []
    for cut in cuts:
        if min(cut.share - shares[-1], 1 - cut.share) > SAME:
            shares.append(cut.share)
            modes.append(modes[-1])
            ties.append((cut.link, cut.value))
        is_last = 1 - cut.share <= SAME
        if cut.modes is None:
            events.append((len(shares) - 1 + is_last, cut.event))
        elif not is_last:
            modes[-1] = cut.modes
    if len(shares) > _MOST_PHASES:
        raise IntegrationError(
            f"The free parameters move {len(shares):,} switches or events, and solve() follows at "
            f"most {_MOST_PHASES:,}. Use compile() and optimize(), or smooth the switches."
        )
    outputs, values = zip(*ties, (links.horizon, 0.0), strict=True)
    real = np.append(shares, 1)
    return Phases(
        ends=np.append((0.9 * real + 0.1 * np.linspace(0, 1, len(real)))[:-1], 1),
        times=real * length,
        modes=np.array(modes),
        events=tuple(sorted(events)),
        links=np.array(outputs),
        values=np.array(values),
    )


def _nudged(sweeps: Sweeps, parameters: Array) -> Array:
    """Within the bounds, and each by another amount."""
    setup, count = sweeps.setup, len(sweeps.setup.problem.free)
    free, (low, high) = parameters[:count], setup.limits()[:, setup.control_count :]
    length = setup.problem.length(parameters)
    sizes = np.minimum(np.where(free == 0, length, abs(free)), high - low)
    sizes = np.minimum(sizes, length) if setup.problem.start else sizes  # a date is no size
    step = 1e-7 * sizes * np.sqrt(np.arange(2, count + 2))
    return np.append(np.where(free + step > high, free - step, free + step), parameters[count:])


def is_true_order(sweeps: Sweeps, phases: Phases, times: Array, parameters: Array) -> bool:
    """Whether a solution with these ends of the phases is that of the problem itself."""
    true, near = phases_at(sweeps, parameters), VANISHED * times[-1]
    is_long = np.diff(times) > 4 * near
    places = np.searchsorted(true.times, (times[1:] + times[:-1])[is_long] / 2) - 1
    return bool(
        abs(true.times[:, None] - times).min(axis=1).max() <= near
        and np.array_equal(true.modes[places], phases.modes[is_long], equal_nan=True)
        and [k for _, k in true.events] == [k for _, k in phases.events]
    )
