"""By how much a run exceeds its limits, at every step and in every place."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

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
        split = (
            limit._excess.as_independent(*run.model.conserved, as_Add=True) for limit in limits
        )
        self._terms: list[tuple[sp.Expr, sp.Expr]] = [*split]  # without the state, and with it
        for k, limit in enumerate(limits):
            if limit.at is None:
                centres = np.reshape(grid.mesh, (grid.dimension, -1)).T
                self.regions.append(Region(owner=k, places=centres))
            for place in [grid.lower, grid.upper] * has_ends if limit.at is None else [limit.at]:
                places = np.tile(place, (len(self.times), 1))
                gauge = Observed(run, self._terms[k], places, self.times, study.runners.room)
                self.regions.append(Region(owner=k, places=places[:1], gauge=gauge))

    def __call__(self, own: RunInputs) -> Iterator[tuple[int, Indices, Array, Array]]:
        """A region's number, some consecutive levels, the excess there as [level, place], and its
        terms that hold the state. Those give its size, since a bound may be far away in places."""
        every = np.arange(len(self.times))
        for k, region in enumerate(self.regions):
            if region.gauge:
                read = self._study.read(region.gauge, own)
                fixed, moving = (
                    region.gauge.local({term: every}, read, own.parameters).values[:, None]
                    for term in self._terms[region.owner]
                )
                yield k, every, fixed + moving, moving
        spread = [k for k, region in enumerate(self.regions) if not region.gauge]
        for levels, states in self._snapshots(own) if spread else ():
            for k in spread:
                fixed, moving = self.on_cells(
                    self.regions[k].owner, own, states, self.times[levels]
                )
                yield k, levels, (fixed + moving).reshape(len(levels), -1), moving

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

    def on_cells(self, k: int, own: RunInputs, states: Array, times: Array) -> list[Array]:
        """A limit's two terms as [time, cell…], from the states as [variable, time, cell…]."""
        model, excess = self._run.model, self._limits[k]._excess
        keys = (*model.conserved, *model.parameters)
        known = dict(zip(keys, (*states, *own.parameters), strict=True))
        known[model.setting.time] = times.reshape(-1, *(1,) * self._run.grid.dimension)
        rows = sorted(formulas.used(excess) - known.keys(), key=str)
        known |= zip(rows, self._study.runners.plain.sweeps.cells.rows(rows, own.data), strict=True)
        return [np.broadcast_to(evaluated(t, known), states.shape[1:]) for t in self._terms[k]]


class Lookouts:
    """Points of a region's space and time. Each tile has one at its worst excess.

    A new point takes the row that no tile needs and that was lowest at the last `settle`. So the
    spare points gather where the limit binds, and a trial step cannot displace them.
    """

    def __init__(
        self, region: Region, levels: Indices, windows: int, blocks: int, points: int
    ) -> None:
        self.owner, self._first, count = region.owner, levels[0], min(windows, len(levels))
        self._window_of = np.arange(len(levels)) * count // len(levels)
        extent = np.ptp(region.places, axis=0)
        shares = (region.places - region.places.min(axis=0)) / np.where(extent > 0, extent, 1)
        along_axes = np.minimum(shares * blocks, blocks - 1).astype(int)
        block_of = along_axes @ blocks ** np.arange(len(extent))
        self._blocks = [np.flatnonzero(block_of == k) for k in np.unique(block_of)]
        self._shape = count, len(self._blocks)
        self._tiles = np.repeat(np.arange(math.prod(self._shape)), points)
        window, block = np.divmod(self._tiles, len(self._blocks))
        self.levels = self._first + np.searchsorted(self._window_of, window)
        self.places = np.array([own[0] for own in self._blocks])[block]
        self.values, self._worth = np.zeros(len(self._tiles)), np.full(len(self._tiles), -np.inf)
        self.begin()

    def begin(self) -> None:
        """A new run."""
        self._worst, self._least, self._most = np.full(self._shape, -np.inf), np.inf, -np.inf
        self._at = np.zeros((2, *self._shape), np.intp)

    def see(self, levels: Indices, excess: Array, moving: Array) -> None:
        self._least = np.minimum(self._least, moving.min() if np.isfinite(excess).all() else np.nan)
        self._most = np.maximum(self._most, moving.max())
        levels, excess = levels[levels >= self._first], excess[levels >= self._first]
        if not len(levels):
            return
        is_here = (levels[0] <= self.levels) & (self.levels <= levels[-1])
        self.values[is_here] = excess[self.levels[is_here] - levels[0], self.places[is_here]]
        windows = self._window_of[levels - self._first]
        for k, block in enumerate(self._blocks):
            places = block[excess[:, block].argmax(axis=1)]
            values = excess[np.arange(len(levels)), places]
            tops = _highest(values, windows)
            tops = tops[values[tops] > self._worst[windows[tops], k]]
            self._worst[windows[tops], k] = values[tops]
            self._at[:, windows[tops], k] = levels[tops], places[tops]

    def follow(self, margin: float) -> None:
        """After a run. A tile whose worst is this much above its points gets one there."""
        worst, tops = self._worst.ravel(), _highest(self.values, self._tiles)
        is_passed = worst > self.values[tops] + margin
        worth = self._worth.copy()
        worth[tops[~is_passed]] = np.inf
        rows = np.argsort(worth, kind="stable")[: is_passed.sum()]
        self.levels[rows], self.places[rows] = self._at.reshape(2, -1)[:, is_passed]
        self.values[rows], self._tiles[rows] = worst[is_passed], np.flatnonzero(is_passed)
        self._worth[rows] = -np.inf

    def settle(self) -> None:
        """The last run is the one that the search goes on from."""
        self._worth = self.values.copy()

    @property
    def span(self) -> float:
        return float(self._most - self._least)


def _highest(values: Array, groups: Indices) -> Indices:
    """Where each group has its largest value, in the groups' order."""
    order = np.lexsort((values, groups))
    return order[np.append(np.diff(groups[order]) > 0, True)]
