"""The kernel's pieces on one mesh: their values, Jacobians and Hessians as arrays."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.native import machine
from symlmm.native.calls import allocate, call_interruptibly
from symlmm.ode.engine.kernel import ProblemStruct, ShootingStruct, Status, Task
from symlmm.ode.engine.marks import marks_of, switches_of_limits
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.session import new_problem, new_struct
from symlmm.ode.engine.setup import Field
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import Array, Indices

_SERIAL_WORK = 2e7  # operations below which starting threads costs more than it gains
_ARRAYS = (
    *("inputs", "starts", "ends", "samples", "end_jacobians", "sample_jacobians"),
    *("end_weights", "sample_weights", "hessians", "statuses"),
)
_TROUBLES = {
    Status.NEWTON_FAILED: "an implicit step has no solution",
    Status.BAD_HORIZON: "the horizon is not positive",
    Status.STEP_COLLAPSED: "the step size collapses",
    Status.TOO_MANY_STEPS: "error control needs too many steps",
    Status.TOO_MANY_SWITCHES: "the formulas switch too often",
}
_BESIDE = 1e-9  # of the horizon


@dataclass(frozen=True, kw_only=True)
class Samples:
    """Outputs at shares of the horizon, sorted by those."""

    outputs: Indices
    times: Array


def cut_times(sweeps: Sweeps, mesh: Mesh, parameters: Array) -> Array:
    """Of switches and marks, where a state may peak; and beside them, if a limit may jump."""
    setup, library = replace(sweeps.setup, mesh=mesh), sweeps.library
    (problem, _referenced), knots = new_problem(library, setup), mesh.basis.knots
    times = np.empty(len(knots) + setup.max_switches + 2 * len(marks_of(setup.problem).times) + 2)
    inputs = np.append(np.zeros(setup.control_count), parameters)
    arrays = inputs, times, allocate(library.lib.ode_workspace_size(problem))
    count = library.lib.ode_cuts(problem, *(library.ffi.from_buffer("double[]", a) for a in arrays))
    cuts = np.setdiff1d(times[:count], knots)
    cuts = cuts[np.diff(cuts, append=2) > 1e-12]
    if switches_of_limits(setup.problem):
        beside = np.add.outer(cuts, [-_BESIDE, _BESIDE]).ravel()
        return beside[(beside > 0) & (beside < 1)]
    return np.append(cuts, cuts[cuts > _BESIDE] - _BESIDE) if setup.problem.events else cuts


class Pieces:
    """A piece's directions are its start, its controls' coefficients, and the free parameters."""

    def __init__(self, sweeps: Sweeps, mesh: Mesh, samples: Samples, threads: int) -> None:
        self.setup = setup = replace(sweeps.setup, mesh=mesh)
        problem, knots, count = setup.problem, mesh.basis.knots, len(mesh.basis.knots)
        states, width = len(problem.states), mesh.basis.polynomials.shape[1]
        local = len(problem.controls) * width + len(problem.free)
        directions = np.concatenate([-1 - np.arange(states), np.arange(local)])
        self.owners = np.searchsorted(knots, samples.times, side="right") - 1  # of the samples
        self.inputs, self.starts = np.zeros(setup.input_count), np.zeros((count, states))
        self.ends, self.samples = np.zeros((count, states + 1)), np.zeros(len(self.owners))
        size = len(directions) * (mesh.nodes is not None)
        machine.require_memory(40 * count * size**2, "So many knots need", "Use fewer.")
        self.end_jacobians = np.zeros((*self.ends.shape, size))
        self.sample_jacobians = np.zeros((len(self.samples), size))
        self.end_weights, self.sample_weights = (
            np.zeros_like(self.ends),
            np.zeros_like(self.samples),
        )
        self.hessians, self.statuses = np.zeros((count, size, size)), np.zeros(count, np.intc)
        self.trace = np.zeros((len(self.samples), 2, states))  # states, and costates
        first_node = np.searchsorted(knots if mesh.nodes is None else mesh.nodes, knots)
        first_sample = np.searchsorted(self.owners, np.arange(count + 1))
        fields: dict[str, Field] = {name: getattr(self, name) for name in _ARRAYS}
        fields |= {"first_node": first_node, "most_steps": int(np.diff(first_node).max())}
        fields |= {"first_sample": first_sample, "most_samples": int(np.diff(first_sample).max())}
        fields |= {"count": size, "directions": directions}
        shooting, self._arrays = new_struct(sweeps.library, "shooting", fields)
        fields = setup.fields()
        fields |= {"capacity": mesh.capacity * (mesh.nodes is None), "controls_gradient": 0}
        fields |= {"max_switches": min(setup.max_switches, 4 + 8 * setup.max_switches // count)}
        fields |= {"sample_output": samples.outputs, "sample_time": samples.times}
        fields |= dict.fromkeys(("sample_value", "sample_weight"), np.zeros(len(self.samples)))
        own, self._fields = new_struct(sweeps.library, "problem", fields)
        self._problem, self._shooting = cast(ProblemStruct, own), cast(ShootingStruct, shooting)
        steps = 30 * count if mesh.nodes is None else mesh.capacity + 10 * count
        self._is_long = steps * sweeps.step_work * (1 + size / 4) > _SERIAL_WORK
        self._threads, self._library = threads if self._is_long else 1, sweeps.library
        size = self._library.lib.ode_piece_size(self._problem, self._shooting)
        size *= self._threads if mesh.nodes is None else count
        machine.require_memory(8 * size, "So many knots and steps need", "Use fewer.")
        self._work = self._library.ffi.from_buffer("double[]", allocate(size))

    def move_to(self, point: Array) -> None:
        free = self.setup.free_count
        self.inputs[:free], self.starts[1:] = (
            point[:free],
            point[free:].reshape(self.starts[1:].shape),
        )

    def attempt(self, task: Task, traced: bool = False) -> bool:
        """Whether all pieces succeed. `statuses` tells of each."""
        ffi, lib = self._library.ffi, self._library.lib
        self._shooting.trace = ffi.from_buffer("double[]", self.trace) if traced else ffi.NULL
        call = partial(
            lib.ode_shoot, self._problem, self._shooting, task, self._threads, self._work
        )
        return not (call_interruptibly(call, self._problem) if self._is_long else call())

    def run(self, task: Task, traced: bool = False) -> None:
        if not self.attempt(task, traced):
            piece = int(self.statuses.nonzero()[0][0])
            what = "a second derivative" if task == Task.HESSIANS else "a value"
            self.fail(piece, _TROUBLES.get(Status(self.statuses[piece]), f"{what} is not finite"))

    def fail(self, piece: int, trouble: str) -> None:
        pairs = list(zip(self.setup.problem.states, self.starts[piece], strict=True))[:8]
        state = ", ".join(f"{x} = {value:.3g}" for x, value in pairs)
        share = self.setup.mesh.basis.knots[piece]
        raise IntegrationError(f"At {share:.0%} of the horizon, from {state}, {trouble}.")
