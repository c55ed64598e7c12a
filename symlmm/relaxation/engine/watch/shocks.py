"""Shocks that neither the grid nor the relaxation's viscosity resolves, and their trails."""

from collections.abc import Sequence

import numpy as np

from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.watch.stability import Analysis
from symlmm.types import Array, Indices

_AROUND = 8  # cells on each side, with whose range a jump is compared
_SHARP = 0.35  # the share of that range within two cells
_WEAKEST = 0.01  # a fall of the wave speed, as a share of the velocities
_PECLET = 3.0
_TRAIL = 1e-5  # a zigzag of this share of a variable's range
_ORDER = 8  # of the difference that finds it, and lets waves of 16 cells or more pass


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


def zigzags(state: Array, cells: Indices) -> Indices:
    """Those of these cells, as [cell, axis], around which the state zigzags."""
    ranges = np.ptp(state.reshape(len(state), -1), axis=1)[:, None]
    found = np.zeros(len(cells), dtype=bool)
    for axis, size in enumerate(state.shape[1:]):
        if size > _ORDER:
            first = cells.copy()
            first[:, axis] = np.clip(cells[:, axis] - _ORDER // 2, 0, size - 1 - _ORDER)
            heights = (
                abs(np.diff(state, _ORDER, axis=axis + 1)[(slice(None), *first.T)]) / 2**_ORDER
            )
            found |= (heights > _TRAIL * ranges).any(axis=0)
    return cells[found]
