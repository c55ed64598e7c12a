"""The compiled sweeps of one discretization: arrays of fields in and out."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from symlmm.adjoint.derivation import ADJOINTS
from symlmm.arguments import Array
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.library import Library
from symlmm.relaxation.discretization import Discretization
from symlmm.relaxation.grid import Grid, Inflow
from symlmm.relaxation.layout import Layout, Planner
from symlmm.relaxation.schedule import Segment, Stage
from symlmm.relaxation.team import Team

NAME = "relaxation"
AS_VARIABLES, AS_POPULATIONS = range(2)
_BOUNDARIES = ("periodic", "wall", "outflow", Inflow)
_SHORT_WORK = 2e7  # population updates that end too soon for anyone to interrupt them


def boundary_codes(grid: Grid) -> list[int]:
    sides = [Inflow if isinstance(side, Inflow) else side for axis in grid.sides for side in axis]
    return [_BOUNDARIES.index(side) for side in sides]


def problem_fields(run: Discretization, layout: Layout, slab: tuple[int, int]) -> dict[str, Any]:
    """The kernel's problem, but for its schedules."""
    grid = run.grid
    return {
        "epsilon": run.epsilon,
        "parameters": list(run.model.parameters.values()) or [0.0],
        "cells": grid.shape,
        "steps": run.steps,
        "lower": grid.lower,
        "spacing": grid.spacing,
        "dt": run.dt,
        "boundary": boundary_codes(grid),
        "shifts": run.shifts.tolist(),
        "ghosts": run.ghosts,
        "reach": run.regular_reach,
        **asdict(layout),
        "first_row": slab[0],
        "row_count": slab[1],
    }


def schedule_fields(run: Discretization) -> dict[str, list[dict[str, Any]]]:
    """The kernel's three lists of segments."""
    regular = [(term.slot, term.weight, term.lag) for term in run.timeline.regular[0].terms]

    def stage_fields(stage: Stage, depth: int) -> dict[str, Any]:
        terms = [(term.slot, term.weight, term.lag) for term in stage.terms]
        is_regular = [(slot, weight, abs(lag)) for slot, weight, lag in terms] == regular
        is_regular &= stage.implicit > 0 and stage.slot == run.scheme.steps
        return {
            "slot": stage.slot,
            "regular": int(is_regular and run.is_aligned),
            "depth": depth,
            "implicit": stage.implicit,
            "time": stage.time,
            "term_count": len(terms),
            "terms": terms or [(0, 0.0, 0.0)],
            "row_count": len(stage.tape),
            "rows": [row for row, _ in stage.tape],
            "row_weights": [weight for _, weight in stage.tape],
        }

    def segment_fields(segment: Segment) -> dict[str, Any]:
        depths, reach = run.margins(segment.stages)
        return {
            **{key: getattr(segment, key) for key in ("first", "last", "row", "rows")},
            "reach": reach,
            "stage_count": len(depths),
            "stages": list(map(stage_fields, segment.stages, depths)),
        }

    names = ("forward", *ADJOINTS)
    return {name: list(map(segment_fields, getattr(run.timeline, name))) for name in names}


class Sweeps:
    """Lends out sessions."""

    def __init__(
        self, library: Library, run: Discretization, team: Team, threads: int, limit: float
    ) -> None:
        self.ffi, self.lib, self.run, self.team = library.ffi, library.lib, run, team
        self.slab = team.slab(run.grid.shape[0])
        self.shape = (self.slab[1], *run.grid.shape[1:])
        self._referenced: list[Any] = []  # what C pointers point to must outlive them
        self._schedules = {}
        for name, segments in schedule_fields(run).items():
            rows = [row | {"stages": self._new("stage", row["stages"])} for row in segments]
            self._schedules[name] = self._new("segment", rows)
        self._limit, self._planner = limit, Planner(run, team, threads, self._size_of)
        self._pools = {False: Pool[Session](), True: Pool[Session]()}
        self.layout(with_adjoint=False)

    def _new(self, kind: str, rows: list[dict[str, Any]]) -> Any:
        self._referenced.append(self.ffi.new(f"{NAME}_{kind}[]", rows))
        return self._referenced[-1]

    def layout(self, with_adjoint: bool) -> Layout:
        return self._planner.choose(with_adjoint, self._limit)

    def problem(self, layout: Layout, slab: tuple[int, int]) -> tuple[Any, Any]:
        """The C struct, and the callback that it points to."""
        problem = self.ffi.new(
            f"{NAME}_problem *", problem_fields(self.run, layout, slab) | self._schedules
        )
        if self.team.size == 1:
            return problem, None
        shape = (slab[1] + 2 * layout.margin, *self.shape[1:])

        def exchange(pointer: Any, count: int) -> int:
            fields = np.frombuffer(self.ffi.buffer(pointer, 8 * count * math.prod(shape)))
            periodic = "periodic" in self.run.grid.sides[0]
            self.team.exchange(fields.reshape(count, *shape), layout.margin, periodic)
            return 0

        problem.exchange = callback = self.ffi.callback("int(double *, int)", exchange, error=1)
        return problem, callback

    def _size_of(self, layout: Layout) -> float:
        """On the rank with the most cells, so that all ranks choose alike."""
        rows = math.ceil(self.run.grid.shape[0] / self.team.size)
        problem, _ = self.problem(layout, (0, rows))
        model = self.run.model
        cells = rows * math.prod(self.shape[1:])
        results = (len(model.populations) + 2 * len(model.conserved)) * cells
        return 8.0 * (self.lib.relaxation_workspace_size(problem) + results)

    def borrow(self, with_adjoint: bool) -> "Session":
        """A session that no other thread has, until its `with` block ends."""
        pool = self._pools[with_adjoint]
        return pool.take() or Session(self, self.layout(with_adjoint), pool)

    def project(self, parameters: Sequence[float], states: Array, adjoints: Array) -> Array:
        """E'(u)ᵀ λ, cell by cell."""
        result, pointer = np.empty(states.shape), self.ffi.from_buffer
        arrays = (np.ascontiguousarray(states), np.ascontiguousarray(adjoints), result)
        self.lib.relaxation_project(
            states[0].size, list(parameters), *(pointer("double[]", array) for array in arrays)
        )
        return result


class Session:
    """A problem and a workspace, for a forward sweep and then, if wanted, its adjoint."""

    def __init__(self, sweeps: Sweeps, layout: Layout, pool: Pool["Session"]) -> None:
        self._ffi, self._lib, self._pool = sweeps.ffi, sweeps.lib, pool
        self._problem, self._callback = sweeps.problem(layout, sweeps.slab)
        self._doubles = self._ffi.typeof("double[]")
        self._work = self._pointer(allocate(self._lib.relaxation_workspace_size(self._problem)))
        model, self._steps = sweeps.run.model, sweeps.run.steps
        self._shapes = [(len(keys), *sweeps.shape) for keys in (model.conserved, model.populations)]
        self._recorded: tuple[Any, ...] = ()
        self._parameter_count = len(model.parameters)
        work = math.prod(self._shapes[AS_POPULATIONS]) * (self._steps + 100)
        self._direct = sweeps.team.size > 1 or (layout.threads == 1 and work < _SHORT_WORK)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, error: Any, *details: Any) -> None:
        self._problem.snapshots, self._recorded = self._ffi.NULL, ()
        self._pool.give_back(self, error)

    def _pointer(self, array: Array) -> Any:
        return self._ffi.from_buffer(self._doubles, array)

    def _succeeds(self, function: Any, *arguments: Any) -> bool:
        arguments = (self._problem, *arguments, self._work)
        if self._direct:
            return not function(*arguments)
        stop = self._ffi.addressof(self._problem, "stop")
        return not call_interruptibly(function, arguments, stop)

    def record(self, levels: Array | None) -> Array | None:
        """Have the next sweep leave the populations at these levels in the returned array."""
        if levels is None:
            return None
        shape = (len(levels), *self._shapes[AS_POPULATIONS])
        snapshots, index = allocate(math.prod(shape)), np.full(self._steps + 1, -1, dtype=np.intc)
        index[levels] = np.arange(len(levels))
        pointers = self._ffi.from_buffer("int[]", index), self._pointer(snapshots)
        self._problem.snapshot_index, self._problem.snapshots = self._recorded = pointers
        return snapshots.reshape(shape)

    def forward(
        self, form: int, initial: Array, parameters: list[float], populations: Array | None = None
    ) -> Array | None:
        """The conserved variables at the horizon; None if the run blew up."""
        if parameters:
            self._problem.parameters = parameters
        self._form, self._initial = form, self._pointer(initial)
        final = np.empty(self._shapes[AS_VARIABLES])
        extra = self._ffi.NULL if populations is None else self._pointer(populations)
        arguments = form, self._initial, self._pointer(final), extra
        return final if self._succeeds(self._lib.relaxation_forward, *arguments) else None

    def backward(
        self, adjoint: int, form: int, scale: float, terminal: Array
    ) -> tuple[Array, Array] | None:
        """The derivatives by the initial fields and by the parameters; None if not finite."""
        by_fields = np.empty(self._shapes[self._form])
        by_parameters = np.empty(self._parameter_count)
        succeeded = self._succeeds(
            self._lib.relaxation_backward,
            *(adjoint, form, scale, self._pointer(terminal), self._form, self._initial),
            *(self._pointer(by_fields), self._pointer(by_parameters)),
        )
        return (by_fields, by_parameters) if succeeded else None
