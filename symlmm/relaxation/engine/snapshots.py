"""What an adjoint's snapshots mean."""

import numpy as np

from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import AdjointName, Array, Indices


def unweighted(
    recorded: Array, levels: Indices, run: Discretization, adjoint: AdjointName
) -> Array:
    """Multipliers [level, …] less the scheme's weights, which would show as end layers."""
    weights = np.array(_constant_response(run, adjoint))[levels]
    return (recorded.T / np.where(abs(weights) > 1e-9, weights, np.nan)).T


def _constant_response(run: Discretization, adjoint: AdjointName) -> list[float]:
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
