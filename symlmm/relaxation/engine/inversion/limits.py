"""By how much a run exceeds its limits, at every step and in every place."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from symlmm import formulas
from symlmm.codegen.numeric import evaluated
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.statement.limit import Limit
from symlmm.types import Array, Indices

_TEMPORARIES = 6  # arrays of a snapshot's size, while a formula is worked out on it


@dataclass(frozen=True, kw_only=True)
class Region:
    """Where one limit is read: at a `gauge`, or else in all cells."""

    owner: int  # the limit's number
    places: Array  # [place, axis]
    gauge: Observed | None = None


class Scanner:
    """On a line, a limit that holds everywhere is also read at both ends."""

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        self._study, self._limits, self._run = study, limits, (run := study.runners.run)
        self.times, grid = run.times(np.arange(run.steps + 1)), run.grid
        has_ends = grid.dimension == 1 and "periodic" not in grid.sides[0]
        self.regions: list[Region] = []
        for k, limit in enumerate(limits):
            if limit.at is None:
                centres = np.reshape(grid.mesh, (grid.dimension, -1)).T
                self.regions.append(Region(owner=k, places=centres))
            for place in [grid.lower, grid.upper] * has_ends if limit.at is None else [limit.at]:
                places = np.tile(place, (len(self.times), 1))
                gauge = Observed(run, [limit._excess], places, self.times, study.runners.room)
                self.regions.append(Region(owner=k, places=places[:1], gauge=gauge))

    def __call__(self, own: RunInputs) -> Iterator[tuple[int, Indices, Array]]:
        """A region's number, some consecutive levels, and the excess there as [level, place]."""
        every = np.arange(len(self.times))
        for k, region in enumerate(self.regions):
            if region.gauge:
                kinds = {self._limits[region.owner]._excess: every}
                read = self._study.read(region.gauge, own)
                yield k, every, region.gauge.local(kinds, read, own.parameters).values[:, None]
        spread = [k for k, region in enumerate(self.regions) if not region.gauge]
        for levels, states in self._snapshots(own) if spread else ():
            for k in spread:
                values = self.on_cells(self.regions[k].owner, own, states, self.times[levels])
                yield k, levels, values.reshape(len(levels), -1)

    def _snapshots(self, own: RunInputs) -> Iterator[tuple[Indices, Array]]:
        """In as many runs as their memory asks for."""
        run, runner, count = self._run, self._study.runners.plain, len(self.times)
        size = 8 * math.prod(run.grid.shape) * (run.field_count + _TEMPORARIES) * count
        parts = min(math.ceil(size / self._study.runners.room_of_a_thread), count)
        for levels in np.array_split(np.arange(count), parts):
            snapshots = runner.simulate(own, levels, warns=False).snapshots
            assert snapshots is not None
            states = snapshots.swapaxes(0, 1)
            yield levels, states if runner.equilibria else runner.screening.moments(states)

    def on_cells(self, k: int, own: RunInputs, states: Array, times: Array) -> Array:
        """A limit's excess as [time, cell…], from the states as [variable, time, cell…]."""
        model, excess = self._run.model, self._limits[k]._excess
        keys = (*model.conserved, *model.parameters)
        known = dict(zip(keys, (*states, *own.parameters), strict=True))
        known[model.setting.time] = times.reshape(-1, *(1,) * self._run.grid.dimension)
        rows = sorted(formulas.used(excess) - known.keys(), key=str)
        known |= zip(rows, self._study.runners.plain.sweeps.cells.rows(rows, own.data), strict=True)
        return np.broadcast_to(evaluated(excess, known), states.shape[1:])


class Lookouts:
    """A few points in each tile of a region's space and time, which follow its worst excess.

    `levels`, `places` and `values` are [window of time, block of places, point]. A point stays
    until the worst has passed all of its tile's, so two that bind at once are both seen.
    """

    def __init__(
        self, region: Region, levels: Indices, windows: int, blocks: int, points: int
    ) -> None:
        self.owner, self._first, count = region.owner, levels[0], min(windows, len(levels))
        self._window_of = np.arange(len(levels)) * count // len(levels)
        shares = (region.places - region.places.min(axis=0)) / (
            np.ptp(region.places, axis=0) + 1e-300
        )
        block_of = np.minimum(shares * blocks, blocks - 1).astype(int) @ blocks ** np.arange(
            shares.shape[1]
        )
        self._blocks = [np.flatnonzero(block_of == k) for k in np.unique(block_of)]
        shape = (count, len(self._blocks), points)
        self._starts = np.searchsorted(self._window_of, np.arange(count + 1))
        spread = np.linspace(self._starts[:-1], self._starts[1:] - 1, points, axis=1).astype(int)
        self.levels = np.broadcast_to(spread[:, None] + self._first, shape).copy()
        self.places = np.broadcast_to(
            [[block[len(block) // 2]] for block in self._blocks], shape
        ).copy()
        self.values = np.zeros(shape)
        self.begin()

    def begin(self) -> None:
        """A new run."""
        self._worst, self.least = np.full(self.values.shape[:2], -np.inf), np.inf
        self._at = np.zeros((2, *self._worst.shape), np.intp)

    def see(self, levels: Indices, excess: Array) -> None:
        levels, excess = levels[levels >= self._first], excess[levels >= self._first]
        if not len(levels):
            return
        is_here = (levels[0] <= self.levels) & (self.levels <= levels[-1])
        self.values[is_here] = excess[self.levels[is_here] - levels[0], self.places[is_here]]
        self.least, windows = (
            np.minimum(self.least, excess.min()),
            self._window_of[levels - self._first],
        )
        for k, block in enumerate(self._blocks):
            places = block[excess[:, block].argmax(axis=1)]
            values = excess[np.arange(len(levels)), places]
            order = np.lexsort((values, windows))
            tops = order[np.append(np.diff(windows[order]) > 0, True)]
            tops = tops[values[tops] > self._worst[windows[tops], k]]
            self._worst[windows[tops], k] = values[tops]
            self._at[:, windows[tops], k] = levels[tops], places[tops]

    def follow(self, margin: float) -> None:
        """After a run. Where the worst is this much above all points, the lowest moves there."""
        moves = np.nonzero(self._worst > self.values.max(axis=2) + margin)
        lowest = (*moves, self.values[moves].argmin(axis=1))
        self.levels[lowest], self.places[lowest] = self._at[0][moves], self._at[1][moves]
        self.values[lowest] = self._worst[moves]

    @property
    def span(self) -> float:
        return float(self._worst.max() - self.least)
