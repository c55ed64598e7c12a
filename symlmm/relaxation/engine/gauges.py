"""Readings at any places and times, as a linear map of the state in some cells at some levels."""

import math

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.native.machine import readable_size
from symlmm.native.team import Team
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.statement.grid import Grid
from symlmm.types import Array, Indices, Mask

_BYTES_AN_ENTRY = 48  # while the matrix is built


class Gauges:
    """Each point has a row of `places` and an entry of `times`. Both are interpolated."""

    def __init__(self, run: Discretization, places: Array, times: Array, limit: float) -> None:
        from scipy.sparse import csr_array

        grid, count, width = run.grid, len(times), stencil_width(run)
        require_room(run, count, limit)
        self._row_length = math.prod(grid.shape[1:])
        cells, weights = _in_cells(grid, places, width, np.full(count, -1))
        self._flat, columns = np.unique(
            np.ravel_multi_index(cells, grid.shape), return_inverse=True
        )
        steps, shares = _in_time(run, times, width)
        shares = shares[..., None]

        def matrix(entries: Array, columns: Indices, size: int) -> csr_array:
            starts = np.arange(count + 1) * (entries.size // count)
            return csr_array((entries.ravel(), columns.ravel(), starts), shape=(count, size))

        self._of_cells = matrix(weights, columns, len(self._flat))
        if isinstance(run, RelaxedDiscretization) and (axes := _by_a_side(grid, places)).max() >= 0:
            cells, weights = _in_cells(grid, places, width, axes)
            is_side = ((cells < 0) | (cells == np.reshape(grid.shape, (-1, 1, 1)))).any(axis=0)
            steps, shares = _with_middles(steps, shares[..., 0], is_side, run.steps)
        heaviest = np.take_along_axis(cells, abs(weights).argmax(axis=1)[None, :, None], 2)
        cells = np.where(abs(weights) < 1e-13, heaviest, cells)  # on a centre, one probe will do
        padded = [size + 2 for size in grid.shape]
        flat, probes = np.unique(np.ravel_multi_index(cells + 1, padded), return_inverse=True)
        self.levels, records = np.unique(steps, return_inverse=True)
        self.cells = np.column_stack(np.unravel_index(flat, padded)) - 1
        self.shape = (len(self.levels), len(self.cells), len(run.model.conserved))
        columns = records.reshape(count, -1, 1) * len(self.cells) + probes.reshape(count, 1, -1)
        self._of_states = matrix(shares * weights[:, None], columns, math.prod(self.shape[:2]))
        self.size = 8 * math.prod(self.shape) * 2 + 16 * (self._of_states.nnz + self._of_cells.nnz)
        self.size += 4 * run.steps

    def states(self, probed: Array, team: Team) -> Array:
        """[variable, point], from what each process has probed."""
        return team.sum(np.asarray(self._of_states @ probed.reshape(-1, probed.shape[2]))).T

    def seeds(self, by_states: Array) -> Array:
        """The transpose of `states`."""
        return np.reshape(self._of_states.T @ by_states.T, self.shape)

    def sampled(self, row: Array, team: Team, slab: tuple[int, int]) -> Array:
        """A field at the points."""
        owned, cells = self._owned(slab)
        values = np.zeros(len(self._flat))
        values[owned] = row.ravel()[cells]
        return np.asarray(self._of_cells @ team.sum(values))

    def spread(self, by_points: Array, slab: tuple[int, int]) -> Array:
        """The transpose of `sampled`, flat."""
        owned, cells = self._owned(slab)
        row = np.zeros(slab[1] * self._row_length)
        row[cells] = (self._of_cells.T @ by_points)[owned]
        return row

    def _owned(self, slab: tuple[int, int]) -> tuple[Indices, Indices]:
        local = self._flat - slab[0] * self._row_length
        owned = np.flatnonzero((local >= 0) & (local < slab[1] * self._row_length))
        return owned, local[owned]


def stencil_width(run: Discretization) -> int:
    return 2 * math.ceil(run.scheme.order / 2)


def require_room(run: Discretization, points: int, limit: float) -> None:
    size = _BYTES_AN_ENTRY * points * stencil_width(run) ** (run.grid.dimension + 1)
    if size > limit:
        raise InputError(
            f"{points:,} gauge readings need {readable_size(size)}, over the memory limit of "
            f"{readable_size(limit)}. Read at fewer times, with gauge_times=."
        )


def checked_places(grid: Grid, given: ArrayLike, name: str) -> Array:
    """[place, axis]"""
    places = np.array(arguments.finite(arguments.reals(given, name), name), ndmin=2)
    if grid.dimension == 1 and np.ndim(given) < 2:
        places = places.T
    if places.shape[1:] != (grid.dimension,) or not len(places):
        wanted = "one number" if grid.dimension == 1 else "a pair (x, y)"
        raise InputError(f"{name} must be {wanted} for each gauge.")
    slack = 1e-9 * np.array(grid.spacing)
    outside = ((places < grid.lower - slack) | (places > grid.upper + slack)).any(axis=1)
    if outside.any():
        place = ", ".join(f"{x:g}" for x in places[outside][0])
        raise InputError(f"{name} must lie on the grid, but {place} lies outside {grid!r:.80}.")
    return places


def _by_a_side(grid: Grid, places: Array) -> Indices:
    """The axis whose side is nearest to each place, or −1 if none is within half a cell."""
    distances = np.minimum(places - grid.lower, grid.upper - places) / grid.spacing
    distances[:, ["periodic" in pair for pair in grid.sides]] = np.inf
    return np.where(distances.min(axis=1) < 0.5 - 1e-9, distances.argmin(axis=1), -1)


def _in_cells(grid: Grid, places: Array, width: int, sides: Indices) -> tuple[Indices, Array]:
    """Indices as [axis, point, entry], and weights. A side counts as a cell along `sides`."""
    count = len(places)
    cells, weights = np.zeros((0, count, 1), dtype=np.intp), np.ones((count, 1))
    for axis, size in enumerate(grid.shape):
        along, shares = _in_space(grid, axis, places[:, axis], width)
        if (sides == axis).any():
            depth = (places[:, axis] - grid.lower[axis]) / grid.spacing[axis]
            is_near, is_low = (sides == axis)[:, None], (depth < size / 2)[:, None]
            inward = 2 * np.minimum(depth, size - depth)[:, None]
            along = np.where(is_near, np.where(is_low, [-1, 0], [size, size - 1]), along)
            shares = np.where(is_near, [1, 0] + inward * [-1, 1], shares * min(size, 2) / 2)
        earlier = np.repeat(cells, along.shape[1], axis=2)
        cells = np.concatenate([earlier, np.tile(along, cells.shape[2])[None]])
        weights = (weights[:, :, None] * shares[:, None]).reshape(count, -1)
    return cells, weights


def _with_middles(
    levels: Indices, shares: Array, is_side: Mask, steps: int
) -> tuple[Indices, Array]:
    """A side is probed in the middle of each step, so a level takes the mean of two such steps."""
    first = np.clip(levels - 1, 0, max(steps - 2, 0))
    later = levels - first - 0.5
    middles = np.hstack([first, np.minimum(first + 1, steps - 1)])
    of_middles = np.hstack([shares * (1 - later), shares * later])
    own = np.hstack([shares, 0 * of_middles]), np.hstack([0 * shares, of_middles])
    return np.hstack([levels, middles]), np.where(
        is_side[:, None], own[1][..., None], own[0][..., None]
    )


def _in_space(grid: Grid, axis: int, x: Array, width: int) -> tuple[Indices, Array]:
    count, place = grid.shape[axis], (x - grid.lower[axis]) / grid.spacing[axis] - 0.5
    first = np.floor(place).astype(np.intp) - (width // 2 - 1)
    if "periodic" not in grid.sides[axis]:
        width = min(width, count)
        first = np.clip(first, 0, count - width)
    nodes = first[:, None] + np.arange(width)
    return nodes % count, _lagrange(nodes.astype(float), place)


def _in_time(run: Discretization, times: Array, width: int) -> tuple[Indices, Array]:
    # A level very close to the last one would add only noise.
    skips = int(width > 2 and run.timeline.fraction < 0.25 and run.steps > 1)
    count = run.steps + 1 - skips
    width = min(width, count)
    first = np.clip((times / run.dt).astype(np.intp) - (width // 2 - 1), 0, count - width)
    levels = first[:, None] + np.arange(width)
    levels += skips * (levels == count - 1)
    return levels, _lagrange(run.times(levels), times)


def _lagrange(nodes: Array, x: Array) -> Array:
    """Weights for each row of nodes."""
    weights = np.ones(nodes.shape)
    for j, k in zip(*np.nonzero(1 - np.eye(nodes.shape[1])), strict=True):
        weights[:, j] *= (x - nodes[:, k]) / (nodes[:, j] - nodes[:, k])
    return weights
