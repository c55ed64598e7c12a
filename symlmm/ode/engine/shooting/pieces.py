"""The kernel's pieces on one mesh: their values, Jacobians and Hessians as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.native import machine
from symlmm.native.calls import allocate, call_interruptibly
from symlmm.ode.engine.kernel import ProblemStruct, ShootingStruct, Status, Task
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.session import new_struct
from symlmm.ode.engine.setup import Field, Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import Array, Indices

_SERIAL_WORK = 2e7  # operations below which starting threads costs more than it gains
_ARRAYS = (
    *("inputs", "point", "columns", "starts", "ends", "samples", "end_jacobians"),
    *("sample_jacobians", "end_weights", "sample_weights", "hessians", "statuses"),
)
_TROUBLES = {
    Status.NEWTON_FAILED: "an implicit step has no solution",
    Status.BAD_HORIZON: "the horizon is not positive",
    Status.STEP_COLLAPSED: "the step size collapses",
    Status.TOO_MANY_STEPS: "error control needs too many steps",
    Status.TOO_MANY_SWITCHES: "the formulas switch too often",
    Status.BAD_TIME: "the time of an at() lies outside the horizon",
}
_RESULTS = "a value, a cost or a constraint", "a derivative", "a second derivative"


@dataclass(frozen=True, kw_only=True)
class Samples:
    """Outputs at shares of the horizon, sorted by the pieces that own them."""

    outputs: Indices
    times: Array
    owners: Indices


class Variables:
    """A point holds the controls' coefficients, the free parameters, the spans of any phases,
    their beginnings but the first, and the state at each knot but the first.

    A piece's directions are its start, its controls' coefficients, the free parameters, and its
    phase's beginning and span. The last piece stands for the horizon.
    """

    def __init__(self, setup: Setup, parameters: Array) -> None:
        problem, basis, phases = setup.problem, setup.mesh.basis, setup.mesh.phases
        self.count, self.states = count, states = len(basis.first), len(problem.states)
        width, controls, free = basis.polynomials.shape[1], len(problem.controls), len(problem.free)
        times = 2 * len(phases.links) - 1 if phases else 0
        self.first_state = setup.free_count + times
        self.size, self.parameters = self.first_state + count * states, parameters
        self.directions = np.concatenate(
            [-1 - np.arange(states), np.arange(controls * width + free)]
        )
        self.inputs = np.zeros((count + 1, controls * width + len(parameters)))
        self.inputs[:, controls * width :] = parameters
        starts = self.first_state + np.arange(-states, count * states).reshape(count + 1, -1)
        starts[0] = -1
        own = np.append(basis.first, basis.first[-1])[:, None] + np.arange(width)
        shared = np.empty((count + 1, free), np.intp)
        shared[:] = np.arange(setup.control_count, setup.free_count)
        shared[1:-2, ~problem.is_felt_throughout] = -1
        columns = [starts, *(own + k * basis.size for k in range(controls)), shared]
        self.phase_of = np.zeros(count + 1, np.intp)
        if phases:
            self.phase_of[:] = (
                np.minimum(phases.ends.searchsorted(basis.knots, "right"), len(phases.links)) - 1
            )
            self.directions = np.append(self.directions, self.inputs.shape[1] - np.array([4, 3]))
            ends = self.phase_of[:, None] + np.arange(2)
            self.inputs[:, -4:-2], self.inputs[:, -2:] = 0, phases.ends.take(ends)
            spans = setup.free_count + self.phase_of[:, None]
            columns += [np.where(ends[:, :1] > 0, spans + len(phases.links) - 1, -1), spans]
        self.columns = np.hstack(columns)
        # The quantity behind each entry of a point, and each direction. The states come first.
        self.kinds, self.direction_kinds = (
            np.repeat(
                states + np.arange(controls + free + 1), [*[each] * controls, *[1] * free, last]
            )
            for each, last in ((basis.size, times), (width, 2 * bool(times)))
        )
        self.kinds = np.append(self.kinds, np.arange(count * states) % states)
        self.direction_kinds = np.append(np.arange(states), self.direction_kinds)


class Pieces:
    """With error control, they have no derivatives. Chained ones start where the last has ended."""

    def __init__(
        self,
        sweeps: Sweeps,
        mesh: Mesh,
        variables: Variables,
        samples: Samples,
        threads: int,
        is_chained: bool = False,
    ) -> None:
        self.setup = setup = replace(sweeps.setup, mesh=mesh)
        knots, count, states = mesh.basis.knots, variables.count + 1, variables.states
        self.inputs, self.columns = variables.inputs, variables.columns
        self.point, self.starts = np.full(variables.size, np.nan), np.zeros((count, states))
        self.ends, self.samples = np.zeros((count, states + 1)), np.zeros(len(samples.times))
        size = len(variables.directions) * (mesh.nodes is not None)
        machine.require_memory(40 * count * size**2, "So many knots need", "Use fewer.")
        self.slopes = np.zeros((self.ends.size + len(self.samples)) * size + 1)  # of both, and −1
        self.slopes[-1], split = -1, self.ends.size * size
        self.end_jacobians = self.slopes[:split].reshape(*self.ends.shape, size)
        self.sample_jacobians = self.slopes[split:-1].reshape(len(self.samples), size)
        self.end_weights, self.sample_weights = 0 * self.ends, 0 * self.samples
        self.hessians, self.statuses = np.zeros((count, size, size)), np.zeros(count, np.intc)
        first_node = (knots if mesh.nodes is None else mesh.nodes).searchsorted(knots)
        first_sample = samples.owners.searchsorted(np.arange(count + 1))
        fields: dict[str, Field] = {name: getattr(self, name) for name in _ARRAYS}
        fields |= {"first_node": first_node, "most_steps": int(np.diff(first_node).max())}
        fields |= {"first_sample": first_sample, "most_samples": int(np.diff(first_sample).max())}
        fields |= {"count": len(variables.directions), "directions": variables.directions}
        shooting, self._arrays = new_struct(
            sweeps.library, "shooting", fields | {"is_chained": is_chained}
        )
        fields = setup.mesh_fields() | {"samples": len(self.samples)}
        fields |= {"capacity": mesh.capacity * (mesh.nodes is None), "controls_gradient": 0}
        fields |= {"max_switches": min(setup.max_switches, 4 + 8 * setup.max_switches // count)}
        fields |= {"sample_output": samples.outputs, "sample_time": samples.times}
        if mesh.phases:
            fields["modes"] = np.append(mesh.phases.modes[variables.phase_of], 0)
        own, self._fields = new_struct(sweeps.library, "problem", fields)
        self.problem, self.shooting = cast(ProblemStruct, own), cast(ShootingStruct, shooting)
        steps = 10 * count if mesh.nodes is None else mesh.capacity + 10 * count
        self.is_long = steps * sweeps.step_work * (1 + size / 4) > _SERIAL_WORK
        self.threads, self.library = threads if self.is_long else 1, sweeps.library
        size = self.library.lib.ode_piece_size(self.problem, self.shooting)
        size *= self.threads if mesh.nodes is None else count
        machine.require_memory(8 * size, "So many knots and steps need", "Use fewer.")
        self.work = self.library.ffi.from_buffer("double[]", allocate(size, is_zeroed=False))

    def call(self, function: Callable[[], int]) -> int:
        return call_interruptibly(function, self.problem) if self.is_long else function()

    def attempt(self, task: Task) -> bool:
        """Whether all pieces succeed. `statuses` tells of each."""
        given = self.problem, self.shooting, task, self.threads, self.work
        return not self.call(partial(self.library.lib.ode_shoot, *given))

    def traced(self, times: Array) -> Array:
        """For the weights that are set: rows of the states, costates and algebraic variables."""
        problem, knots, ffi = self.setup.problem, self.setup.mesh.basis.knots, self.library.ffi
        rows = np.empty((len(times), 2 * len(problem.states) + len(problem.algebraic)))
        first = np.append(times.searchsorted(knots), len(times)).astype("long")
        kept = (
            ffi.from_buffer("long[]", first),
            *(ffi.from_buffer("double[]", a) for a in (times, rows)),
        )
        self.shooting.first_traced, self.shooting.trace_times, self.shooting.trace = kept
        self.attempt(Task.TRACES)
        return rows.T

    def failure(self, task: int) -> IntegrationError:
        piece, problem = int(self.statuses.nonzero()[0][0]), self.setup.problem
        trouble = _TROUBLES.get(Status(self.statuses[piece]), f"{_RESULTS[task]} is not finite")
        if problem.implicit and task == Task.VALUES:
            what = "algebraic equations" if problem.algebraic else "mass matrix"
            trouble += f"; the {what} may be singular there"
        pairs = list(zip(problem.states, self.starts[piece].tolist(), strict=True))[:8]
        state = ", ".join(f"{x} = {value:.3g}" for x, value in pairs)
        share = self.setup.mesh.basis.knots[piece]
        return IntegrationError(f"At {share:.0%} of the horizon, from {state}, {trouble}.")
