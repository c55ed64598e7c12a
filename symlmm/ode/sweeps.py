"""The compiled sweeps on one mesh: a vector of inputs in, arrays or an explained failure out."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from symlmm.arguments import Array
from symlmm.errors import IntegrationError
from symlmm.native import machine
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.library import Library
from symlmm.ode.derivation import constraint_order, outputs
from symlmm.ode.mesh import Mesh
from symlmm.ode.problem import ControlProblem

NAME = "ode"
_SHORT_WORK = 5e8  # operations that end too soon for anyone to interrupt them

_FAILURES = {
    "NOT_FINITE": (
        "A value became NaN or infinite at t = {time:.6g}. The solution may blow up there, or a "
        "formula leave its domain; if the problem is stiff, use BDF or more steps."
    ),
    "NEWTON_FAILED": (
        "Newton's method found no solution for the step from t = {time:.6g}. The solution may blow "
        "up there, or a formula leave its domain; if not, use more steps, or BDF with rtol=."
    ),
    "BAD_HORIZON": "The parameters make the horizon {horizon:.6g}; it must be positive.",
    "STEP_COLLAPSED": (
        "The step size collapsed at t = {time:.9g}. The solution may blow up or jump there, or a "
        "formula leave its domain; if not, loosen rtol or atol."
    ),
    "TOO_MANY_STEPS": (
        "After {steps:,} steps the run has only reached t = {time:.6g} of {horizon:.6g}. Raise "
        "max_steps or the order, or loosen rtol or atol."
    ),
}


@dataclass(frozen=True)
class Setup:
    """All that the kernel's problem is filled from."""

    problem: ControlProblem
    mesh: Mesh
    history: Array | None = None
    adjoint_history: Array | None = None
    with_constraints: bool = False  # whether they are sampled too, after the measurements
    traced: bool = False  # whether measured expressions are sampled at the nodes instead

    @property
    def input_count(self) -> int:
        return len(self.problem.controls) * self.mesh.basis.size + len(self.problem.parameters)

    def on(self, nodes: Array) -> "Setup":
        return replace(self, mesh=replace(self.mesh, nodes=nodes, capacity=len(nodes) - 1))

    def fields(self) -> dict[str, Any]:
        mesh, basis = self.mesh, self.mesh.basis
        output, time, value, weight = self._samples()
        return {
            "capacity": mesh.capacity,
            "nodes": mesh.nodes,
            "rtol": mesh.rtol,
            "atol": mesh.atol or [0.0],
            "waypoint_count": 0 if mesh.waypoints is None else len(mesh.waypoints),
            "waypoints": mesh.waypoints,
            "pieces": len(basis.first),
            "coefficients": basis.size,
            "knots": basis.knots,
            "polynomials": basis.polynomials,
            "first": basis.first,
            "restarts": int(mesh.restarts),
            "samples": len(time),
            "sample_output": output.astype(int),
            "sample_time": time,
            "sample_value": value,
            "sample_weight": weight,
            "history": self.history,
            "adjoint_history": self.adjoint_history,
        }

    def _samples(self) -> Array:
        problem = self.problem
        series: list[Any] = [
            (self.mesh.nodes, 0, 0)
            if self.traced
            else (np.minimum(m.times / float(problem.horizon), 1), m.values, m.weights)
            for m in problem.measurements
        ]
        if self.with_constraints:
            terminal = len(problem.terminal_constraints)
            series += [
                ([1.0] if k < terminal else self.mesh.nodes, 0, 0)
                for k in range(len(constraint_order(problem)))
            ]
        columns = [
            np.broadcast_arrays(number, *part) for number, part in enumerate(series, start=1)
        ]
        return np.hstack([np.empty((4, 0)), *columns])


class Sweeps:
    def __init__(self, library: Library, setup: Setup, step_work: float) -> None:
        self.library, self.setup, self.step_work = library, setup, step_work
        self._fields, self._referenced = {}, []  # what C pointers point to must outlive them
        for name, value in setup.fields().items():
            if isinstance(value, np.ndarray):
                kind = "long" if value.dtype.kind == "i" else "double"
                self._referenced.append(np.ascontiguousarray(value, dtype=kind))
                value = library.ffi.from_buffer(f"{kind}[]", self._referenced[-1])
            self._fields[name] = library.ffi.NULL if value is None else value
        self.size = library.lib.ode_workspace_size(self.problem())
        machine.require_memory(8 * self.size, "This many steps need", "Lower steps or max_steps.")
        self.sessions = Pool[Session]()

    def problem(self) -> Any:
        return self.library.ffi.new(f"{NAME}_problem *", self._fields)

    def changed(self, setup: Setup) -> "Sweeps":
        return Sweeps(self.library, setup, self.step_work)

    def borrow(self) -> "Session":
        return self.sessions.take() or Session(self)

    def horizon(self, parameters: Array) -> float:
        return float(self.library.lib.ode_horizon(parameters.tolist()))

    def batch(self, inputs: Array, threads: int) -> tuple[Array, Array]:
        """The cost and gradient of each row."""
        ffi, problem = self.library.ffi, self.problem()
        threads = max(min(threads, len(inputs), machine.memory() // (16 * self.size)), 1)
        costs, gradients = np.empty(len(inputs)), np.empty(inputs.shape)
        statuses: NDArray[np.intc] = np.empty(len(inputs), dtype=np.intc)
        pointers = [
            ffi.from_buffer("double[]", a)
            for a in (inputs, costs, gradients, allocate(threads * self.size))
        ]
        pointers.insert(3, ffi.from_buffer("int[]", statuses))
        function, stop = self.library.lib.ode_value_and_gradient, ffi.addressof(problem, "stop")
        if call_interruptibly(function, (problem, len(inputs), threads, *pointers), stop):
            row = int(np.flatnonzero(statuses)[0])
            try:  # once more on its own, to learn where it failed
                with self.borrow() as session:
                    session.forward(inputs[row])
                    session.backward()
            except IntegrationError as error:
                raise IntegrationError(f"In row {row} of the batch: {error}") from None
        return costs, gradients


class Session:
    """A problem and a workspace, which hold one forward sweep for any number of adjoint ones."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._ffi, self._lib = ffi, _ = sweeps.library.ffi, sweeps.library.lib
        self._pool, self._referenced, setup = sweeps.sessions, sweeps._referenced, sweeps.setup
        self._problem, self.run = sweeps.problem(), ffi.new(f"{NAME}_run *")
        self._cost_seed = ffi.new(f"{NAME}_seed *", {"cost": 1.0})
        self.inputs, self.gradient = np.empty(setup.input_count), np.empty(setup.input_count)
        self._inputs, self._gradient = self._pointer(self.inputs), self._pointer(self.gradient)
        self._work = self._pointer(allocate(sweeps.size))
        self._states, self._controls = len(setup.problem.states), len(setup.problem.controls)
        self._stated = setup.problem
        self._direct = setup.mesh.capacity * sweeps.step_work < _SHORT_WORK

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, error: Any, *details: Any) -> None:
        self._pool.give_back(self, error)

    def _pointer(self, array: Array | None) -> Any:
        return self._ffi.NULL if array is None else self._ffi.from_buffer("double[]", array)

    def _call(self, function: Any, *arguments: Any) -> int:
        if self._direct:
            return int(function(self._problem, *arguments, self._work))
        stop = self._ffi.addressof(self._problem, "stop")
        return call_interruptibly(function, (self._problem, *arguments, self._work), stop)

    def _copy(self, pointer: Any, *shape: int) -> Array:
        memory = self._ffi.buffer(pointer, 8 * math.prod(shape))
        return np.frombuffer(memory).reshape(shape).copy()

    def forward(self, inputs: Array | None = None) -> float:
        """The cost of these inputs, or of those in `self.inputs`."""
        if inputs is not None:
            self.inputs[:] = inputs
        if status := self._call(self._lib.ode_forward, self._inputs, self.run):
            texts = {getattr(self._lib, f"ODE_{name}"): text for name, text in _FAILURES.items()}
            run, text = self.run, texts[status]
            if run.nodes[run.steps] == 1:
                raise IntegrationError(self._undefined_output())
            time = run.nodes[run.steps] * run.horizon
            raise IntegrationError(text.format(time=time, horizon=run.horizon, steps=run.steps))
        return float(self.run.cost)

    def _undefined_output(self) -> str:
        """The states reached the horizon, so what failed is a formula in them."""
        what, time = "The cost", self.run.horizon
        for k in np.flatnonzero(~np.isfinite(self.samples()))[:1].tolist():
            what = str(outputs(self._stated)[self._problem.sample_output[k]])
            time *= self._problem.sample_time[k]
        return f"{what} is NaN or infinite at t = {time:.6g}, though the states are finite."

    def backward(
        self,
        adjoint: int = 0,
        cost: float = 1.0,
        final: Array | None = None,
        samples: Array | None = None,
    ) -> Array:
        """The gradient of this weighted sum of the results, until the next call overwrites it."""
        seed = self._cost_seed
        if cost != 1 or final is not None or samples is not None:
            weights = self._pointer(final), self._pointer(samples)
            seed = self._ffi.new(f"{NAME}_seed *", (cost, *weights))
        if self._call(self._lib.ode_backward, self.run, adjoint, seed, self._gradient):
            raise IntegrationError(
                "The gradient is NaN or infinite. A formula may have no derivative on the "
                "solution, as sqrt(x) at x = 0, or the problem be too sensitive over this horizon."
            )
        return self.gradient

    def nodes(self) -> Array:
        return self._copy(self.run.nodes, self.run.steps + 1)

    def samples(self) -> Array:
        return self._copy(self.run.samples, self._problem.samples)

    def states(self) -> Array:
        return self._copy(self.run.states, self.run.steps + 1, self._states + 1).T[:-1]

    def multipliers(self) -> Array:
        return self._copy(self.run.multipliers, self.run.steps + 1, self._states + 1).T[:-1]

    def interpolate(self, fractions: Array) -> Array:
        """A row for each state and then each control."""
        rows = np.empty((len(fractions), self._states + self._controls))
        pointers = self._pointer(np.ascontiguousarray(fractions)), self._pointer(rows)
        self._lib.ode_interpolate(self._problem, self.run, len(fractions), *pointers, self._work)
        return rows.T.copy()

    def costate(self, adjoint: int) -> Array:
        """A row for each state, and then H_u for each control."""
        rows, nodes = np.empty((self.run.steps + 1, self._states + self._controls)), self.nodes()
        self._lib.ode_costate(self._problem, self.run, adjoint, self._pointer(rows), self._work)
        known = ~np.isnan(rows[:, 0])
        if known.all() or not known.any():
            return rows.T.copy()
        return np.array([np.interp(nodes, nodes[known], row[known]) for row in rows.T])
