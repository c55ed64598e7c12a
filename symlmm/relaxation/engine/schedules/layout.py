"""How a run is cut into tiles and blocks, and what it keeps for the adjoint.

Tiles and blocks never depend on the number of threads, so neither do the results.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from symlmm.errors import InputError
from symlmm.native import machine
from symlmm.native.team import Team
from symlmm.relaxation.engine.kernel import Tape
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.engine.schedules.timeline import Segment

_LINE_TILE_BYTES = 17_000  # the levels of a tile on a line fit the first-level cache
_LINE_REACHES = 256  # unless that is less than this many times the reach of a step
_INTERPOLATED_REACHES = 400  # margins then cost more than the cache saves
_PLANE_TILE = (128, 512)  # the levels in a plane fit a core's share of the last-level cache
_RESIDENT_TILES = 5  # a core keeps the cells of this many such tiles
_RESIDENT_MARGIN = 8
_RESIDENT_STEPS = 120  # each step needs a row of room for the fields to drift into
_CACHED_TAPE_BYTES = 8e6  # a larger tape is slower to fetch than to recompute
_COSTLY = 4  # a limited cell is bound by arithmetic, so its tiles may be this much larger
_SERIAL_WORK = 4e6  # population updates below which starting threads costs more than it gains
_MOST_REPETITIONS = 8


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The fields of the same names in the kernel's problem."""

    tile: tuple[int, ...]
    block_steps: int
    blocks: int
    margin: int
    threads: int
    tape: Tape = Tape.NONE
    resident_blocks: int = 1
    checkpoints: int = 0


class Planner:
    """Chooses layouts. `size_of` gives the bytes that a call needs with one."""

    def __init__(
        self,
        run: Discretization,
        taped: int,
        team: Team,
        threads: int,
        size_of: Callable[[Layout], float],
    ) -> None:
        self._run, self._team, self._threads, self._size_of = run, team, threads, size_of
        self._taped_bytes = 8 * taped
        is_costly = taped > len(run.model.conserved) or isinstance(run, RelaxedDiscretization)
        self._room = _COSTLY if is_costly else 1
        self._shape = (math.ceil(run.grid.shape[0] / team.size), *run.grid.shape[1:])
        self._cores = max(team.cpu_count // team.size, 1)
        timeline = run.timeline
        self._reaches = [
            [(segment, run.margins(segment.stages)[1]) for segment in schedule]
            for schedule in (timeline.forward, timeline.discrete, timeline.continuous)
        ]

    def choose(self, with_adjoint: bool, limit: float, share: float) -> Layout:
        """The fastest layout within this share of `limit` bytes."""
        smallest, room = math.inf, limit * share
        for layout in self._candidates(room) if with_adjoint else self._taped(Tape.NONE):
            if (size := self._size_of(layout)) <= room:
                return layout
            smallest = min(smallest, size)
        raise InputError(
            f"{'A gradient' if with_adjoint else 'The forward run alone'} needs at least "
            f"{machine.readable_size(smallest / share)} of memory, but the limit is "
            f"{machine.readable_size(limit)}. Raise memory_limit, or use fewer cells."
        )

    def _candidates(self, limit: float) -> Iterator[Layout]:
        tape_bytes = self._taped_bytes * math.prod(self._shape) * self._run.steps
        if tape_bytes <= self._room**2 * _CACHED_TAPE_BYTES or len(self._shape) == 2:
            yield from self._taped(Tape.FULL)
        if len(self._shape) == 1 and not self._run.is_aligned:
            wide = self._tiled(Tape.CHECKPOINTS, _INTERPOLATED_REACHES)
            yield replace(wide, checkpoints=wide.blocks)
        tiled = self._tiled(Tape.CHECKPOINTS)
        blocks = tiled.blocks
        fewest = next(k for k in count() if math.comb(k + _MOST_REPETITIONS, k) >= blocks) + 1
        least, one_more = (self._size_of(replace(tiled, checkpoints=fewest + k)) for k in (0, 8))
        affordable = fewest + int(max(limit - least - 64, 0) // ((one_more - least) / 8))
        yield replace(tiled, checkpoints=min(blocks, affordable))
        yield self._tiled(Tape.FULL)

    def _taped(self, tape: Tape) -> Iterator[Layout]:
        """With no checkpoints to write, a plane that has few cells a core can stay in its tiles."""
        is_small = math.prod(self._shape) <= _RESIDENT_TILES * math.prod(_PLANE_TILE) * self._cores
        if len(self._shape) == 2 and is_small:
            rows = min(max(self._shape[0] // self._cores, _PLANE_TILE[0] // 2), 2 * _PLANE_TILE[0])
            sizes = [max(size, 4 * self._run.ghosts) for size in (rows, _PLANE_TILE[1])]
            layout = self._cut(sizes, max(_RESIDENT_MARGIN // self._run.regular_reach, 2), tape)
            blocks = min(_RESIDENT_STEPS // layout.block_steps, layout.blocks)
            yield replace(layout, resident_blocks=max(blocks, 1))
        yield self._tiled(tape)

    def _tiled(self, tape: Tape, reaches: int = _LINE_REACHES) -> Layout:
        """Long blocks compute wide margins twice, and short ones copy the tile often."""
        run = self._run
        if len(self._shape) == 2:
            sizes = [max(size, 4 * run.ghosts) for size in _PLANE_TILE]
        else:
            cell_bytes = 8 * run.scheme.steps * len(run.model.populations)
            sizes = [max(self._room * _LINE_TILE_BYTES // cell_bytes, reaches * run.regular_reach)]
        return self._cut(sizes, max(sizes[0] // 10 // run.regular_reach, 2), tape)

    def _cut(self, sizes: list[int], steps: int, tape: Tape) -> Layout:
        """Tiles of about these sizes, and blocks of about this many steps."""
        run, parts = self._run, list(map(_even_count, self._shape, sizes))
        tile = tuple(math.ceil(cells / n) for cells, n in zip(self._shape, parts, strict=True))
        if math.prod(parts) == 1 and self._team.size == 1:  # no margins, so blocks can be long
            steps *= 8
        work = math.prod(self._shape) * run.steps * len(run.model.populations)
        threads = min(self._threads, math.prod(parts)) if work >= _SERIAL_WORK else 1
        shortest = run.timeline.shortest_last_block
        for length in range(max(min(steps, run.steps + 1), shortest), shortest - 1, -1):
            blocks = max((run.steps + 1 - shortest) // length + 1, 1)
            margin = self._margin(length, blocks, tape)
            if self._team.size == 1 or margin <= run.grid.shape[0] // self._team.size:
                return Layout(
                    tile=tile,
                    block_steps=length,
                    blocks=blocks,
                    margin=margin,
                    threads=threads,
                    tape=tape,
                )
        raise InputError(
            f"Each rank needs at least {margin} cells of the first axis, and there are "
            f"{run.grid.shape[0]} for {self._team.size} ranks. Use fewer ranks, or "
            "more steps and cells."
        )

    def _margin(self, length: int, blocks: int, tape: Tape) -> int:
        run, margins = self._run, []
        near = min(blocks, run.scheme.steps + 3)  # blocks further from the ends are all alike
        for index in {*range(near), *range(blocks - near, blocks)}:
            first, last = index * length, (index + 1) * length - 1
            last = run.steps if index == blocks - 1 else last
            forward, *adjoints = (_reach(part, first, last) for part in self._reaches)
            margins.append(forward + max(adjoints) * (tape != Tape.NONE))
        return max(margins) + (run.scheme.steps - 1) * run.regular_reach


def _reach(segments: Sequence[tuple[Segment, int]], first: int, last: int) -> int:
    return sum(reach * max(min(s.last, last) + 1 - max(s.first, first), 0) for s, reach in segments)


def _even_count(cells: int, size: int) -> int:
    """The number of tiles along an axis: one, or an even number, which threads can share."""
    return 1 if cells <= 1.5 * size else 2 * max(round(cells / size / 2), 1)
