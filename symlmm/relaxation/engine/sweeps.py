"""The compiled sweeps of one discretization: arrays of fields in and out."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import TracebackType
from typing import cast

import numpy as np
from numpy.typing import NDArray

from symlmm.codegen.render import Constant
from symlmm.errors import InputError
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.handles import Pointer
from symlmm.native.library import Library, load
from symlmm.native.team import Team
from symlmm.relaxation.engine.cell_data import CellData
from symlmm.relaxation.engine.derivation.relaxed.law import LoweredLaw
from symlmm.relaxation.engine.derivation.source import Kernel
from symlmm.relaxation.engine.gauges import Gauges
from symlmm.relaxation.engine.kernel import NAME, Form, Functions, ProblemStruct
from symlmm.relaxation.engine.run_data import RunData, array_shapes, constant_arrays
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.schedules.layout import Layout, Planner
from symlmm.relaxation.engine.schedules.structs import CHECK_PERIOD, problem_fields, schedule_fields
from symlmm.relaxation.engine.time_cuts import TimeCuts
from symlmm.relaxation.engine.watch.faults import Fault
from symlmm.types import ADJOINTS, AdjointName, Array, Indices

_SHORT_WORK = 2e7  # population updates that end too soon for anyone to interrupt them


class Sweeps:
    """Lends out sessions."""

    def __init__(
        self,
        kernel: Kernel,
        run: Discretization,
        team: Team,
        threads: int,
        limit: float,
        share: float = 1.0,
    ) -> None:
        self._share = share
        library: Library[Functions] = load(kernel.code)
        self.ffi = library.ffi
        self.lib = library.lib
        self.kernel = kernel
        self.run = run
        self.team = team
        self.slab = team.slab(run.grid.shape[0])
        self.shape = (self.slab[1], *run.grid.shape[1:])
        self.is_periodic = "periodic" in run.grid.sides[0]
        self._referenced: list[Pointer] = []  # what C pointers point to must outlive them
        self._schedules = {}
        for name, segments in schedule_fields(run).items():
            rows = [{**row, "stages": self._new("stage", stages)} for row, stages in segments]
            self._schedules[name] = self._new("segment", rows)
        self.cells = CellData(run, team, self.slab)
        self._constants = constant_arrays(run, kernel.used_data)
        law = kernel.lowered
        is_forced = isinstance(law, LoweredLaw) and law.forcing.formulas
        self.cuts = TimeCuts(law, run) if isinstance(law, LoweredLaw) and is_forced else None
        self.reserved = 0  # the bytes that are left to gauges
        self.limit, self._planner = limit, Planner(run, kernel.taped, team, threads, self._size_of)
        self._pools = {False: Pool[Session](), True: Pool[Session]()}
        self.layout(with_adjoint=False)

    def _new(self, kind: str, rows: Sequence[Mapping[str, Constant | Pointer]]) -> Pointer:
        self._referenced.append(self.ffi.new(f"{NAME}_{kind}[]", rows))
        return self._referenced[-1]

    def layout(self, with_adjoint: bool, share: float = 1.0) -> Layout:
        """Within this further share of its memory."""
        return self._planner.choose(with_adjoint, self.limit, self._share * share)

    def problem(
        self, layout: Layout, slab: tuple[int, int]
    ) -> tuple[ProblemStruct, Pointer | None]:
        """The C struct, and the callback that it points to."""
        fields = {**problem_fields(self.run, layout, slab), **self._schedules}
        fields |= {k: self.ffi.from_buffer("double[]", v) for k, v in self._constants.items()}
        problem = cast(ProblemStruct, self.ffi.new(f"{NAME}_problem *", fields))
        if self.team.size == 1:
            return problem, None
        shape = (slab[1] + 2 * layout.margin, *self.shape[1:])
        periodic = self.is_periodic

        def exchange(pointer: Pointer, count: int) -> int:
            fields = np.frombuffer(self.ffi.buffer(pointer, 8 * count * math.prod(shape)))
            return not self.team.exchange(fields.reshape(count, *shape), layout.margin, periodic)

        # cffi would print an error and drop it. Ctrl-C can come before any `try` in the callback.
        problem.exchange = callback = self.ffi.callback(
            "int(double *, int)",
            exchange,
            error=1,
            onerror=lambda kind, error, trace: self.team.fail(error.with_traceback(trace)),
        )
        return problem, callback

    def _size_of(self, layout: Layout) -> float:
        """On the rank with the most cells, so that all ranks choose alike."""
        rows = math.ceil(self.run.grid.shape[0] / self.team.size)
        problem, _ = self.problem(layout, (0, rows))
        model = self.run.model
        cells = rows * math.prod(self.shape[1:])
        directions = self.kernel.directions
        results = (self.run.field_count + (2 + 2 * directions) * len(model.conserved)) * cells
        fed = array_shapes(
            self.run, self.kernel.used_data, (rows, *self.shape[1:]), layout.margin, directions
        )
        results += 3 * sum(map(math.prod, fed.values())) // 2  # the derivatives are there twice
        return 8.0 * (self.lib.relaxation_workspace_size(problem) + results) + self.reserved * (
            1 + directions
        )

    def borrow(self, with_adjoint: bool, gauges: Gauges | None = None) -> "Session":
        """A session that no other thread has, until its `with` block ends."""
        if gauges and gauges.size > self.reserved:
            return self._session_with_room(with_adjoint, gauges.size)
        pool = self._pools[with_adjoint]
        return pool.take() or Session(self, self.layout(with_adjoint), pool)

    def _session_with_room(self, with_adjoint: bool, size: int) -> "Session":
        before, self.reserved = self.reserved, size
        self._pools = {False: Pool[Session](), True: Pool[Session]()}
        try:
            return self.borrow(with_adjoint)
        except InputError:
            self.reserved = before
            raise

    def project(self, parameters: Sequence[float], states: Array, adjoints: Array) -> Array:
        """E'(u)ᵀ λ, cell by cell."""
        result, pointer = np.empty(states.shape), self.ffi.from_buffer
        arrays = (np.ascontiguousarray(states), np.ascontiguousarray(adjoints), result)
        self.lib.relaxation_project(
            states[0].size,
            [*parameters, *self.run.slowness],
            *(pointer("double[]", array) for array in arrays),
        )
        return result


class Session:
    """A problem and a workspace, for a forward sweep and then, if wanted, its adjoint."""

    def __init__(self, sweeps: Sweeps, layout: Layout, pool: Pool["Session"]) -> None:
        self._ffi, self._lib, self._pool = sweeps.ffi, sweeps.lib, pool
        self._problem, self._callback = sweeps.problem(layout, sweeps.slab)
        self._pointer: Callable[[Array], Pointer] = partial(
            self._ffi.from_buffer, self._ffi.typeof("double[]")
        )
        self._work = self._pointer(allocate(self._lib.relaxation_workspace_size(self._problem)))
        model, self._steps = sweeps.run.model, sweeps.run.steps
        self._shapes = [(n, *sweeps.shape) for n in (len(model.conserved), sweeps.run.field_count)]
        self._copies = 1 + sweeps.kernel.directions
        self._lent: list[Pointer] = []  # to the problem, until the `with` block ends
        halo = layout.margin * (sweeps.team.size > 1)
        self.run_data = RunData(
            sweeps.run,
            sweeps.kernel.used_data,
            sweeps.cells,
            sweeps.shape,
            halo,
            sweeps.kernel.directions,
        )
        for name, array in self.run_data.arrays.items():
            setattr(self._problem, name, self._pointer(array))
        self._sums = np.empty(len(model.parameters) + sweeps.kernel.has_running_cost)
        self._to_sums = self._pointer(self._sums)
        self._slowness, self._cuts = sweeps.run.slowness, sweeps.cuts
        work = self._copies * len(model.populations) * math.prod(sweeps.shape) * (self._steps + 100)
        self._direct = layout.threads == 1 and work < _SHORT_WORK
        self._team, self._is_periodic = sweeps.team, sweeps.is_periodic

    def __enter__(self) -> "Session":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self._lent:
            self._problem.snapshots, self._problem.probe_count, self._lent = self._ffi.NULL, 0, []
        self._pool.give_back(self, kind)

    def _succeeds(self, call: Callable[[], int]) -> bool:
        if self._team.size > 1:
            return not self._team.sweep(call, self._is_periodic)
        return not (call() if self._direct else call_interruptibly(call, self._problem))

    def record(self, levels: Indices | None) -> Array | None:
        """Have the next sweep leave the populations at these levels in the returned array."""
        if levels is None:
            return None
        shape = (len(levels), *self._shapes[Form.POPULATIONS])
        snapshots = allocate(math.prod(shape))
        self._problem.snapshot_index = self._index(levels)
        self._problem.snapshots = self._lend("double[]", snapshots)
        return snapshots.reshape(shape)

    def probe(self, gauges: Gauges) -> Array:
        """The forward sweep fills the returned array, and the adjoint takes its seeds from it."""
        values, problem = allocate(self._copies * math.prod(gauges.shape)), self._problem
        problem.probe_cells = self._lend("long[]", gauges.cells.astype("l", order="C"))
        problem.probe_index = self._index(gauges.levels)
        problem.probe_values = self._lend("double[]", values)
        problem.probe_count = len(gauges.cells)
        return values.reshape(*gauges.shape[:2], -1)

    def aim(self, changes: Sequence[list[float]]) -> None:
        """Have a kernel with tangents carry one for each of these changes of the parameters."""
        self._problem.directions = len(changes)
        self._problem.parameter_changes = [own or [0.0] for own in changes]

    def _index(self, levels: Indices) -> Pointer:
        index = np.full(self._steps + 1, -1, dtype=np.intc)
        index[levels] = np.arange(len(levels))
        return self._lend("int[]", index)

    def _lend(self, kind: str, array: NDArray[np.number]) -> Pointer:
        self._lent.append(self._ffi.from_buffer(kind, array))
        return self._lent[-1]

    def forward(
        self,
        form: Form,
        initial: Array,
        parameters: list[float],
        populations: Array | None = None,
        check_period: int = CHECK_PERIOD,
    ) -> Array | None:
        """The conserved variables at the horizon; None if the run blew up."""
        self._problem.check_period = check_period
        if parameters:
            self._problem.parameters = parameters + self._slowness
        if self._cuts:
            self._problem.cut_count = len(cuts := self._cuts(parameters))
            self._problem.cuts = self._to_cuts = self._pointer(cuts)
        self._form, self._initial = form, self._pointer(initial)
        final = np.empty(self._shapes[Form.VARIABLES])
        extra = self._ffi.NULL if populations is None else self._pointer(populations)
        arrays = self._initial, self._pointer(final), extra, self._work
        call = partial(self._lib.relaxation_forward, self._problem, form, *arrays)
        return final if self._succeeds(call) else None

    def fault(self, is_fatal: bool = True) -> Fault | None:
        """After a forward sweep. Hurried waves are not fatal."""
        found = self._lib.relaxation_fault_in(self._problem, self._work)[int(not is_fatal)]
        if found.step < 0:
            return None
        return Fault(step=found.step, cell=tuple(found.cell), values=tuple(found.values))

    def backward(
        self, adjoint: AdjointName, form: Form, scale: float, terminal: Array
    ) -> tuple[Array, Array] | None:
        """The derivatives by the initial fields and by the parameters; None if not finite.

        Any running cost follows the latter.
        """
        by_fields = np.empty(self._shapes[self._form])
        call = partial(
            self._lib.relaxation_backward,
            self._problem,
            ADJOINTS.index(adjoint),
            form,
            scale,
            self._pointer(terminal),
            self._form,
            self._initial,
            self._pointer(by_fields),
            self._to_sums,
            self._work,
        )
        return (by_fields, self._sums.copy()) if self._succeeds(call) else None
