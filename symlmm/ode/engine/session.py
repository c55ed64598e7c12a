"""One forward sweep and its adjoints: a vector in, arrays or an explained failure out."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from types import TracebackType
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError, LateMessage, warn
from symlmm.native import machine
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.handles import Pointer
from symlmm.native.library import Library
from symlmm.ode.engine import failures
from symlmm.ode.engine.kernel import NAME, Functions, ProblemStruct, RunStruct, Status
from symlmm.ode.engine.setup import Field, Setup
from symlmm.ode.engine.trajectory import Trajectory
from symlmm.types import ADJOINTS, AdjointName, Array, Indices

MAX_SWITCHES = 10**6
MOST_CROSSINGS = 300_000  # from this much room for cuts, no more is made
_ENTRIES = {"i": ("int[]", "i"), "l": ("long[]", "l"), "q": ("long[]", "l")}  # by NumPy's code
_SHORT_WORK = 5e8  # operations that end too soon for anyone to interrupt them


def room_for_switches(functions: Functions, problem: ProblemStruct, parameters: Array) -> int:
    """For a run with these parameters, and with others near them."""
    count = functions.ode_count_switches(problem, parameters.tolist(), MAX_SWITCHES)
    if count == MAX_SWITCHES:
        raise IntegrationError(
            f"The formulas switch in time more than {MAX_SWITCHES:,} times. Shorten the horizon, "
            "or replace the fast switching by its mean."
        )
    return count + min(count, 1000) + 16


def more_room(functions: Functions, problem: ProblemStruct, parameters: Array) -> int:
    """After a run that had too little. How often triggers will cut it, only a run can tell."""
    return max(room_for_switches(functions, problem, parameters), 8 * problem.max_switches)


def new_struct(
    library: Library[Functions], kind: str, fields: Mapping[str, Field]
) -> tuple[Pointer, list[Pointer]]:
    """One of the kernel's structs, and what its pointers point to, which must outlive it."""
    ffi = library.ffi
    pointers = {}
    for name, value in fields.items():
        if value is None:
            pointers[name] = ffi.NULL
        elif isinstance(value, np.ndarray):
            entry, code = _ENTRIES.get(value.dtype.char, ("double[]", "d"))
            pointers[name] = ffi.from_buffer(entry, np.ascontiguousarray(value, code))
    return ffi.new(f"{NAME}_{kind} *", {**fields, **pointers}), list(pointers.values())


def new_problem(library: Library[Functions], setup: Setup) -> tuple[ProblemStruct, list[Pointer]]:
    struct, referenced = new_struct(library, "problem", setup.fields())
    return cast(ProblemStruct, struct), referenced


class Session:
    """A problem and a workspace, which hold one forward sweep for any number of adjoint ones."""

    def __init__(
        self, library: Library[Functions], setup: Setup, step_work: float, pool: Pool["Session"]
    ) -> None:
        self._ffi, self._lib, self._pool, self.setup = library.ffi, library.lib, pool, setup
        self._problem, self._referenced = new_problem(library, setup)
        self.run = cast(RunStruct, self._ffi.new(f"{NAME}_run *"))
        self._cost_seed = self._ffi.new(f"{NAME}_seed *", {"cost": 1.0})
        self.inputs, self.gradient = np.empty(setup.input_count), np.empty(setup.input_count)
        self._inputs, self._gradient = self._pointer(self.inputs), self._pointer(self.gradient)
        self._states, self._controls = len(setup.problem.states), len(setup.problem.controls)
        steps = setup.mesh.capacity if setup.mesh.nodes is None else len(setup.mesh.nodes)
        self._steps, self._step_work = steps, step_work
        self.start = np.full(self._states, np.nan) if setup.problem.settling else None
        self._problem.start = self._start = self._pointer(self.start)
        self._library, self._tangent_memory = library, np.empty(0)
        self._allocate()

    def _allocate(self) -> None:
        size = self._lib.ode_workspace_size(self._problem)
        machine.require_memory(8 * size, "This many steps need", "Lower steps or max_steps.")
        self._work = self._pointer(allocate(size))
        self._sweep_work = (self._steps + 10 * self._problem.max_switches) * self._step_work
        self._forward = partial(
            self._lib.ode_forward, self._problem, self._inputs, self.run, self._work
        )

    def __enter__(self) -> "Session":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._pool.give_back(self, kind)

    def _pointer(self, array: Array | None) -> Pointer:
        return self._ffi.NULL if array is None else self._ffi.from_buffer("double[]", array)

    def _call(self, call: Callable[[], int], sweeps: int = 1) -> int:
        return (
            call()
            if self._sweep_work * sweeps < _SHORT_WORK
            else call_interruptibly(call, self._problem)
        )

    def _copy(self, pointer: Pointer, *shape: int) -> Array:
        memory = self._ffi.buffer(pointer, 8 * math.prod(shape))
        return np.frombuffer(memory).reshape(shape).copy()

    def forward(
        self,
        inputs: Array | None = None,
        controls_gradient: bool = False,
        start: Array | None = None,
    ) -> float:
        """The cost of these inputs, or of those in `self.inputs`.

        With `controls_gradient`, rtol holds for the gradient too; frozen nodes only measure that.
        Where `start` is not NaN, it replaces the initial state.
        """
        if inputs is not None:
            self.inputs[:] = inputs
        if self.start is not None:
            self.start[:] = np.nan if start is None else start
        self._problem.controls_gradient = controls_gradient
        status = self._call(self._forward)
        while status == Status.TOO_MANY_SWITCHES and self._problem.max_switches < MOST_CROSSINGS:
            parameters = self.inputs[self.setup.control_count :]
            self._problem.max_switches = more_room(self._lib, self._problem, parameters)
            self._allocate()
            status = self._call(self._forward)
        if status:
            raise self._failure(Status(status))
        return self.run.cost

    def burial(self) -> str | None:
        """What to tell of a state that has lost all its digits, and matters."""
        if self.run.buried < 0:
            return None
        state = self.setup.problem.states[self.run.buried]
        return (
            f"{state} sinks below its absolute tolerance and then matters again, so the results "
            f"cannot be trusted. Give a smaller atol for it, or make log({state}) the state."
        )

    def _failure(self, status: Status) -> IntegrationError:
        if (
            self.run.is_whole and status == Status.NOT_FINITE
        ):  # so what failed is a formula in the states
            what, time = self.setup.problem.outputs[0], self.run.horizon
            for k in np.flatnonzero(~np.isfinite(self.samples()))[:1].tolist():
                what = self.setup.problem.outputs[self._problem.sample_output[k]]
                time *= self._problem.sample_time[k]
            if self.setup.problem.has_estimated_sigma and np.isfinite(self.samples()).all():
                return self._error(failures.of_sigma(self.setup, self.samples()))
            what = what or "The cost"
            return self._error(
                f"{what} is NaN or infinite at t = {self.setup.problem.start + time:.10g}, though "
                f"the states are finite. {self.burial() or ''}".rstrip()
            )
        return self._explained(partial(failures.of_run, status))

    def _explained(self, explain: Callable[[Trajectory], str]) -> IntegrationError:
        """Explaining is slow, and a descent meets many failures that it never shows."""
        nodes = self.nodes()
        is_started = np.isfinite(self.inputs).all() and 0 < self.run.horizon < math.inf
        signals = self._controls + len(self.setup.problem.control_rates)
        trajectory = Trajectory(
            problem=self.setup.problem,
            nodes=nodes,
            states=self.states(),
            controls=self._controls_at(nodes) if is_started else np.zeros((signals, 1)),
            parameters=self.inputs[self.setup.control_count :].copy(),
            horizon=self.run.horizon,
            guesses=self._guesses(),
            piled=self.run.piled,
            stage=self.setup.stage,
        )
        return IntegrationError(LateMessage(lambda: self.setup.place + explain(trajectory)))

    def _guesses(self) -> Array:
        """Of the implicit unknowns, in the kernel's order."""
        shape = self.run.steps + 1, len(self.setup.problem.implicit.unknowns)
        has_any = self.run.guesses != self._ffi.NULL
        return (self._copy(self.run.guesses, *shape) if has_any else np.zeros(shape)).T

    def _error(self, message: str) -> IntegrationError:
        return IntegrationError(self.setup.place + message)

    def _controls_at(self, fractions: Array) -> Array:
        basis = self.setup.mesh.basis
        rows = self.inputs[: self.setup.control_count].reshape(-1, basis.size)
        problem, found = self.setup.problem, [basis.values(row, fractions) for row in rows]
        for u in problem.control_rates.values():
            found.append(basis.values(rows[problem.controls.index(u)], fractions, 1))
        return np.reshape(found, (-1, len(fractions)))

    def backward(
        self,
        adjoint: AdjointName = "discrete",
        cost: float = 1.0,
        final: Array | None = None,
        samples: Array | None = None,
        unwanted: int = 0,
    ) -> Array:
        """The gradient of this weighted sum of the results, until the next call overwrites it.

        The derivatives by the last `unwanted` parameters may be NaN.
        """
        self._problem.unwanted = unwanted
        self._warn_of_chatter()
        seed = self._cost_seed
        if cost != 1 or final is not None or samples is not None:
            weights = {"final_states": self._pointer(final), "samples": self._pointer(samples)}
            seed = self._ffi.new(f"{NAME}_seed *", {"cost": cost, **weights})
        kind, run = ADJOINTS.index(adjoint), self.run
        if self._call(
            lambda: self._lib.ode_backward(
                self._problem, run, kind, seed, self._gradient, self._work
            )
        ):
            raise self._explained(partial(failures.of_gradient, unwanted))
        return self.gradient

    def _warn_of_chatter(self) -> None:
        if self.run.loose >= 0:
            warn(
                "The run chatters on a jump: each side drives it back to the other. The adjoint "
                "cannot see that jump move, so the gradient lacks its share. Smooth the jump, with "
                "tanh for example."
            )

    def tangents(self, inputs: Indices, of_start: Array | None = None) -> Array:
        """After a forward sweep: each sample's derivatives by these inputs.

        `of_start` is [state, input], for a start that was given.
        """
        self._problem.start_tangents = _kept = self._pointer(of_start)
        self._warn_of_chatter()
        size = self._lib.ode_tangents_size(self._problem, self.run, len(inputs))
        if len(self._tangent_memory) < size:
            machine.require_memory(8 * size, "These derivatives need", "Use fewer steps or knots.")
            self._tangent_memory = allocate(size + size // 4)
        fields: dict[str, Field] = {
            "count": len(inputs),
            "inputs": inputs,
            "memory": self._tangent_memory,
        }
        self._directions, self._lent = new_struct(self._library, "directions", fields)
        self._direction_count = len(inputs)
        rows = np.empty((self._problem.samples, len(inputs)))
        arrays = self._directions, self._pointer(rows), self._work
        self._call(partial(self._lib.ode_tangents, self._problem, self.run, *arrays), len(inputs))
        return self._finite(rows)

    def sensitivities(self, fractions: Array) -> Array:
        """After `tangents`: [state or algebraic variable, time, input]."""
        count = self._states + len(self.setup.problem.algebraic)
        rows = np.empty((len(fractions), count, self._direction_count))
        arrays = self._pointer(np.ascontiguousarray(fractions)), self._pointer(rows), self._work
        self._lib.ode_sensitivities(self._problem, self.run, self._directions, len(rows), *arrays)
        return self._finite(rows).swapaxes(0, 1)

    def hessian(self, inputs: Indices) -> Array:
        """After a forward sweep: the cost's, by controls and by parameters that are `moved`."""
        count = len(inputs)
        machine.require_memory(32 * count**2, "This Hessian needs", "Use fewer knots.")
        slopes, result = self.tangents(inputs), np.empty((count, count))
        arrays = map(self._pointer, (result, allocate(self._lib.ode_hessian_size(count))))
        call = partial(
            self._lib.ode_hessian, self._problem, self.run, self._directions, self._cost_seed
        )
        self._call(partial(call, *arrays, self._work), count**2)
        return self._finite(result) + slopes.T * self.setup.samples()[3] @ slopes

    def _finite(self, derivatives: Array) -> Array:
        if not np.isfinite(derivatives).all():
            raise self._explained(partial(failures.of_gradient, 0))
        return derivatives

    def nodes(self) -> Array:
        return self._copy(self.run.nodes, self.run.steps + 1)

    def shown_nodes(self) -> Array:
        """Given nodes as they were before switches moved them; chosen ones without slivers."""
        mesh = self.setup.mesh
        if mesh.shown is not None:
            return mesh.shown.copy()
        if mesh.nodes is not None and mesh.frozen_starts is None:
            return mesh.nodes.copy()
        nodes = self.nodes()
        is_apart = np.diff(nodes) > 4e-15 * nodes[1:] + 1e-29
        return np.concatenate([[0], nodes[1:-1][is_apart[:-1] & (nodes[1:-1] < 1 - 4e-15)], [1]])

    def segment_starts(self) -> Indices:
        return self._longs(self.run.segment_starts, self.run.segments + 1)

    def orders(self) -> Indices:
        return self._longs(self.run.orders, self.run.steps + 1)

    def _longs(self, pointer: Pointer, count: int) -> Indices:
        return np.frombuffer(
            self._ffi.buffer(pointer, np.dtype("long").itemsize * count), "long"
        ).copy()

    def samples(self) -> Array:
        return self._copy(self.run.samples, self._problem.samples)

    def states(self) -> Array:
        return self._copy(self.run.states, self.run.steps + 1, self._states + 1).T[:-1]

    def final_state(self) -> Array:
        return self.states()[:, -1]

    def by_start(self) -> Array:
        """After an adjoint sweep."""
        return self._copy(self.run.multipliers, self._states)

    def tolerances(self) -> Array:
        """After a run with error control: the most that a step was allowed to miss a state by."""
        absolute = self._copy(self.run.atol, self._states)
        return absolute + self.setup.mesh.tolerances.rtol * abs(self.states()).max(axis=1)

    def running_cost(self) -> Array:
        """Its integral up to each node."""
        return self._copy(self.run.states, self.run.steps + 1, self._states + 1)[:, -1]

    def multipliers(self) -> Array:
        rows = self._copy(self.run.multipliers, self.run.steps + 1, self._states + 1)
        return self._at_shown_nodes(rows[:, :-1])

    def interpolate(self, fractions: Array) -> Array:
        """A row for each of the quantities that the problem shows."""
        rows = np.empty((len(fractions), len(self.setup.problem.shown)))
        pointers = self._pointer(np.ascontiguousarray(fractions)), self._pointer(rows)
        self._lib.ode_interpolate(self._problem, self.run, len(fractions), *pointers, self._work)
        return rows.T.copy()

    def events(self) -> tuple[Array, Indices]:
        """The shares of the horizon at which events took place, and their numbers."""
        times, numbers = np.empty(self.run.segments), np.empty(self.run.segments, "long")
        arrays = self._pointer(times), self._ffi.from_buffer("long[]", numbers), self._work
        count = self._lib.ode_events(self._problem, self.run, *arrays)
        return times[:count], numbers[:count]

    def costate(self, adjoint: AdjointName) -> Array:
        """A row for each state, and then H_u for each control."""
        rows = np.empty((self.run.steps + 1, self._states + self._controls))
        kind = ADJOINTS.index(adjoint)
        self._lib.ode_costate(self._problem, self.run, kind, self._pointer(rows), self._work)
        return self._at_shown_nodes(rows)

    def _at_shown_nodes(self, rows: Array) -> Array:
        """The columns of an array by node, with any gaps of NaN bridged."""
        nodes, shown, known = self.nodes(), self.shown_nodes(), ~np.isnan(rows[:, 0])
        if known.all() and np.array_equal(nodes, shown):
            return rows.T.copy()
        known |= not known.any()
        return np.array([np.interp(shown, nodes[known], row[known]) for row in rows.T])
