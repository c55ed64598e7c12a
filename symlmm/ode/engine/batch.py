"""Several runs in one call, each with its samples and their derivatives by parameters."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError, LateMessage
from symlmm.native import machine
from symlmm.native.calls import allocate, call_interruptibly
from symlmm.ode.engine.kernel import ProblemStruct, Status
from symlmm.ode.engine.session import MOST_CROSSINGS, more_room, new_struct
from symlmm.ode.engine.setup import Field
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import Indices

_SERIAL_WORK = 2e6  # operations below which starting threads costs more than it gains


class Batch:
    """The runs share a kernel and a mesh.

    `directions` are the parameters whose tangents are swept, and `direct` further ones that only
    the samples hold. A direction past the last parameter moves only the start. Where a run's
    `starts` are not NaN they replace its initial state, as its `start_tangents` do their tangents.
    """

    def __init__(
        self,
        runs: Sequence[Sweeps],
        directions: Indices,
        direct: Indices,
        threads: int,
        needs_ends: Sequence[bool],
    ) -> None:
        self._runs, self._library, setup = runs, runs[0].library, runs[0].setup
        self.tables = [sweeps.setup.samples() for sweeps in runs]
        counts = [table.shape[1] for table in self.tables]
        self.first, (outputs, times, *_) = np.cumsum([0, *counts]), np.hstack(self.tables)
        fields = setup.fields() | {"samples": max(counts), "sample_time": times}
        struct, self._fields = new_struct(
            self._library, "problem", fields | {"sample_output": outputs.astype(int)}
        )
        self._problem = cast(ProblemStruct, struct)
        self._directions = directions
        self._direct = direct
        lasts = [table[1].max(initial=1e-6) for table in self.tables]
        self._ends = np.where(needs_ends, 1, np.minimum(np.multiply(lasts, 1 + 1e-9), 1))
        shape = len(runs), len(setup.problem.states)
        self.inputs, self.samples = np.zeros((len(runs), setup.input_count)), np.zeros(len(times))
        self.slopes = np.zeros((len(times), len(directions) + len(direct)))
        self.starts, self.finals = np.full(shape, np.nan), np.zeros(shape)
        width = len(directions) * bool(setup.problem.settling)
        self.start_tangents, self.final_tangents = np.zeros((2, *shape, width))
        self._needs, self._statuses = np.zeros(len(runs), "long"), np.zeros(len(runs), np.intc)
        self._threads, self._work_done = min(threads, len(runs)), np.inf
        self._allocate(2**16)

    def _allocate(self, room: int) -> None:
        size = self._threads * (self._library.lib.ode_workspace_size(self._problem) + room)
        machine.require_memory(8 * size, "This fit needs", "Lower max_steps or threads.")
        self._room, self._work = room, self._library.ffi.from_buffer("double[]", allocate(size))
        fields: dict[str, Field] = {"count": len(self.inputs), "room": room, "ends": self._ends}
        fields |= {"direction_count": len(self._directions), "directions": self._directions}
        fields |= {"direct_count": len(self._direct), "direct": self._direct}
        fields |= {"inputs": self.inputs, "samples": self.samples, "slopes": self.slopes}
        fields |= {"first_sample": self.first, "needs": self._needs, "statuses": self._statuses}
        if self._runs[0].setup.problem.settling:
            names = "starts", "finals", "start_tangents", "final_tangents"
            fields |= {name: getattr(self, name) for name in names}
        self._batch, self._arrays = new_struct(self._library, "batch", fields)

    def run(self, is_careful: bool) -> None:
        """If it is careful, error control holds for the derivatives too."""
        self._problem.controls_gradient, lib = is_careful, self._library.lib
        while True:
            is_long = self._work_done > _SERIAL_WORK
            call = partial(
                lib.ode_experiments,
                self._problem,
                self._batch,
                self._threads if is_long else 1,
                self._work,
            )
            if call_interruptibly(call, self._problem) if is_long else call():
                is_full = self._problem.max_switches >= MOST_CROSSINGS
                if is_full or (self._statuses != Status.TOO_MANY_SWITCHES).all():
                    raise self.failure(int(self._statuses.nonzero()[0][0]))
                self._problem.max_switches = max(
                    more_room(lib, self._problem, row) for row in self.inputs
                )
            elif self._needs.max() <= self._room:
                rows = self._needs.sum() / (4 + 4 * self.starts.shape[1])
                self._work_done = rows * self._runs[0].step_work
                return
            self._allocate(max(2 * int(self._needs.max()), self._room))

    def failure(self, k: int) -> IntegrationError:
        inputs, start = self.inputs[k].copy(), self.starts[k].copy()
        is_careful, sweeps = bool(self._problem.controls_gradient), self._runs[k]
        directions = np.concatenate(
            [self._directions[self._directions < len(inputs)], self._direct]
        )

        def explained() -> str:
            """A run on its own can tell why."""
            try:
                with sweeps.borrow() as session:
                    session.forward(inputs, is_careful, start)
                    session.tangents(directions)
            except IntegrationError as error:
                return str(error)
            return f"{sweeps.setup.place}A derivative is NaN or infinite."

        return IntegrationError(LateMessage(explained))
