"""By how much a run exceeds its limits: at each step, in the place where that is worst."""

import math
from collections.abc import Sequence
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
class Excess:
    """Of one limit, at one gauge or over all cells."""

    owner: int  # the limit's number
    values: Array  # by level
    places: Array  # [level, axis]
    least: float  # anywhere


class Scanner:
    """On a line, a limit that holds everywhere is also read at both ends."""

    def __init__(self, study: Study, limits: Sequence[Limit]) -> None:
        self._study, self._limits, self._run = study, limits, (run := study.runners.run)
        self.times, grid = run.times(np.arange(run.steps + 1)), run.grid
        has_ends = grid.dimension == 1 and "periodic" not in grid.sides[0]
        ends = [np.array(grid.lower), np.array(grid.upper)] * has_ends
        self._gauges = [
            (
                k,
                place,
                Observed(
                    run,
                    [limit._excess],
                    np.tile(place, (len(self.times), 1)),
                    self.times,
                    study.runners.room,
                ),
            )
            for k, limit in enumerate(limits)
            for place in (ends if limit.at is None else [limit.at])
        ]
        self._everywhere = [k for k, limit in enumerate(limits) if limit.at is None]

    def __call__(self, own: RunInputs) -> list[Excess]:
        found, everything = self._in_cells(own), np.arange(len(self.times))
        for k, place, observed in self._gauges:
            read = self._study.read(observed, own)
            values = observed.local(
                {self._limits[k]._excess: everything}, read, own.parameters
            ).values
            places = np.tile(place, (len(values), 1))
            found.append(Excess(owner=k, values=values, places=places, least=values.min()))
        return found

    def _in_cells(self, own: RunInputs) -> list[Excess]:
        """In as many runs as the memory for snapshots asks for."""
        if not self._everywhere:
            return []
        run, runner = self._run, self._study.runners.plain
        size = 8 * math.prod(run.grid.shape) * (run.field_count + _TEMPORARIES)
        count = math.ceil(len(self.times) * size / self._study.runners.room)
        parts: dict[int, list[tuple[Array, Indices, float]]] = {k: [] for k in self._everywhere}
        for levels in np.array_split(np.arange(len(self.times)), min(count, len(self.times))):
            snapshots = runner.simulate(own, levels, warns=False).snapshots
            assert snapshots is not None
            states = snapshots.swapaxes(0, 1)
            states = states if runner.equilibria else runner.screening.moments(states)
            for k in self._everywhere:
                values = self.on_cells(k, own, states, self.times[levels]).reshape(len(levels), -1)
                parts[k].append((values.max(axis=1), values.argmax(axis=1), values.min()))
        centres = np.reshape(run.grid.mesh, (run.grid.dimension, -1)).T
        return [
            Excess(
                owner=k,
                values=np.concatenate(values),
                places=centres[np.concatenate(cells)],
                least=min(least),
            )
            for k in parts
            for values, cells, least in [zip(*parts[k], strict=True)]
        ]

    def on_cells(self, k: int, own: RunInputs, states: Array, times: Array) -> Array:
        """A limit's excess as [time, cell…], from the states as [variable, time, cell…]."""
        model, excess = self._run.model, self._limits[k]._excess
        known = dict(
            zip((*model.conserved, *model.parameters), (*states, *own.parameters), strict=True)
        )
        known[model.setting.time] = times.reshape(-1, *(1,) * self._run.grid.dimension)
        rows = sorted(formulas.used(excess) - known.keys(), key=str)
        known |= zip(rows, self._study.runners.plain.sweeps.cells.rows(rows, own.data), strict=True)
        return np.broadcast_to(evaluated(excess, known), states.shape[1:])
