"""Whether a state holds a shock that neither the grid nor the relaxation's viscosity resolves."""

from collections.abc import Sequence

import numpy as np

from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.watch.stability import Analysis
from symlmm.types import Array

_AROUND = 8  # cells on each side, with whose range a jump is compared
_SHARP = 0.35  # the share of that range within two cells
_WEAKEST = 0.01  # a fall of the wave speed, as a share of the velocities
_PECLET = 3.0


def unresolved_shock(
    analysis: Analysis, run: Discretization, state: Array, parameters: Sequence[float]
) -> tuple[int, ...] | None:
    """A cell in it. The steepest place of each variable along each axis is examined."""
    for axis in range(state.ndim - 1):
        lines = state.swapaxes(axis + 1, -1)
        if lines.shape[-1] < 4 * _AROUND:
            continue
        for variable, jumps in enumerate(abs(lines[..., 2:] - lines[..., :-2])):
            row, k = divmod(int(jumps.argmax()), jumps.shape[-1])
            across = (row,) * (jumps.ndim - 1)
            line = lines[(slice(None), *across)]
            nearby = line[variable, max(k - _AROUND, 0) : k + 3 + _AROUND].tolist()
            if jumps[(*across, k)] <= _SHARP * (max(nearby) - min(nearby)):
                continue
            left, right = analysis.wave_speeds(line[:, [k, k + 2]], parameters, axis)
            fall, speed = np.nan_to_num(left - right).max(), abs(run.velocities).max()
            if (
                fall > _WEAKEST * speed
                and fall * run.grid.spacing[axis] > _PECLET * run.epsilon * speed**2
            ):
                return (*across[:axis], k + 1, *across[axis:])
    return None
