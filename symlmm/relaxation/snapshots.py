"""Which levels of a sweep are recorded, and what an adjoint's records mean."""

from typing import Any

import numpy as np

from symlmm import arguments
from symlmm.arguments import Array
from symlmm.errors import InputError
from symlmm.native.machine import readable_size
from symlmm.relaxation.discretization import Discretization


def levels_of(snapshots: Any, run: Discretization, cells: int, limit: float) -> Any:
    """The levels that a user's `snapshots` asks for; None if there are none."""
    if snapshots is None or snapshots is False:
        return None
    times = None
    if snapshots is True:
        count = run.steps + 1
    elif arguments.is_single_number(snapshots):
        count = min(arguments.integer(snapshots, "snapshots", 2, 10**9), run.steps + 1)
    else:
        times = arguments.vector(snapshots, "snapshots")
        count = len(times)
        if times.min() < 0 or times.max() > run.horizon * (1 + 1e-12):
            raise InputError(f"The snapshots' times must lie between 0 and {run.horizon}.")
    fields = len(run.model.populations) + len(run.model.conserved)
    if (size := 8 * count * fields * cells) > limit:
        raise InputError(
            f"{count:,} snapshots need {readable_size(size)}, over the memory limit of "
            f"{readable_size(limit)}. Ask for fewer."
        )
    if times is None:
        return np.linspace(0, run.steps, count).round().astype(int)
    below = np.minimum(times / run.dt, run.steps - 1).astype(int)
    middle = (run.times(below) + run.times(below + 1)) / 2
    return np.unique(below + (times > middle))


def unweighted(recorded: Array, levels: Array, run: Discretization, adjoint: str) -> Array:
    """Multipliers [level, …] less the scheme's weights, which would show as end layers."""
    weights = np.array(_constant_response(run, adjoint))[levels]
    return (recorded.T / np.where(abs(weights) > 1e-9, weights, np.nan)).T


def _constant_response(run: Discretization, adjoint: str) -> list[float]:
    """What an adjoint sweep holds at each level if its terminal data are 1 everywhere."""
    history = run.scheme.steps
    slots, response = dict.fromkeys(range(history), 1.0), []
    for segment in reversed(getattr(run.timeline, adjoint)):
        for _ in range(segment.first, segment.last + 1):
            for stage in segment.stages:
                slots[stage.slot] = sum(term.weight * slots[term.slot] for term in stage.terms)
            slots.update({k: slots[k - 1 if k else history] for k in range(history)})
            response.append(slots[0])
    return response[::-1]
