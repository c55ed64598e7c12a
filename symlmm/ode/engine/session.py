"""One forward sweep and its adjoints: a vector in, arrays or an explained failure out."""

import math
from collections.abc import Callable
from functools import partial
from types import TracebackType
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.native.calls import Pool, allocate, call_interruptibly
from symlmm.native.handles import Pointer
from symlmm.native.library import Library
from symlmm.ode.engine.kernel import NAME, Functions, ProblemStruct, RunStruct, Status
from symlmm.ode.engine.setup import Setup
from symlmm.types import ADJOINTS, AdjointName, Array

_SHORT_WORK = 5e8  # operations that end too soon for anyone to interrupt them

_FAILURES = {
    Status.NOT_FINITE: (
        "A value became NaN or infinite at t = {time:.6g}. The solution may blow up there, or a "
        "formula leave its domain; if the problem is stiff, use BDF or more steps."
    ),
    Status.NEWTON_FAILED: (
        "Newton's method found no solution for the step from t = {time:.6g}. The solution may blow "
        "up there, or a formula leave its domain; if not, use more steps, or BDF with rtol=."
    ),
    Status.BAD_HORIZON: "The parameters make the horizon {horizon:.6g}; it must be positive.",
    Status.STEP_COLLAPSED: (
        "The step size collapsed at t = {time:.9g}. The solution may blow up or jump there, or a "
        "formula leave its domain; if not, loosen rtol or atol."
    ),
    Status.TOO_MANY_STEPS: (
        "After {steps:,} steps the run has only reached t = {time:.6g} of {horizon:.6g}. Raise "
        "max_steps or the order, or loosen rtol or atol."
    ),
}


def new_problem(library: Library[Functions], setup: Setup) -> tuple[ProblemStruct, list[Pointer]]:
    """The kernel's struct, and what its pointers point to, which must outlive it."""
    ffi, fields = library.ffi, setup.fields()
    pointers = {name: ffi.NULL for name, value in fields.items() if value is None}
    for name, value in fields.items():
        if isinstance(value, np.ndarray):
            kind = "long" if value.dtype.kind == "i" else "double"
            pointers[name] = ffi.from_buffer(f"{kind}[]", np.ascontiguousarray(value, dtype=kind))
    struct = ffi.new(f"{NAME}_problem *", {**fields, **pointers})
    return cast(ProblemStruct, struct), list(pointers.values())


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
        self._work = self._pointer(allocate(self._lib.ode_workspace_size(self._problem)))
        self._states, self._controls = len(setup.problem.states), len(setup.problem.controls)
        self._direct = setup.mesh.capacity * step_work < _SHORT_WORK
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

    def _call(self, call: Callable[[], int]) -> int:
        return call() if self._direct else call_interruptibly(call, self._problem)

    def _copy(self, pointer: Pointer, *shape: int) -> Array:
        memory = self._ffi.buffer(pointer, 8 * math.prod(shape))
        return np.frombuffer(memory).reshape(shape).copy()

    def forward(self, inputs: Array | None = None) -> float:
        """The cost of these inputs, or of those in `self.inputs`."""
        if inputs is not None:
            self.inputs[:] = inputs
        if status := self._call(self._forward):
            run, text, reached = self.run, _FAILURES[Status(status)], self.nodes()[-1]
            if reached == 1:
                raise IntegrationError(self._undefined_output())
            time = reached * run.horizon
            raise IntegrationError(text.format(time=time, horizon=run.horizon, steps=run.steps))
        return self.run.cost

    def _undefined_output(self) -> str:
        """The states reached the horizon, so what failed is a formula in them."""
        what, time = "The cost", self.run.horizon
        for k in np.flatnonzero(~np.isfinite(self.samples()))[:1].tolist():
            what = str(self.setup.problem.outputs[self._problem.sample_output[k]])
            time *= self._problem.sample_time[k]
        return f"{what} is NaN or infinite at t = {time:.6g}, though the states are finite."

    def backward(
        self,
        adjoint: AdjointName = "discrete",
        cost: float = 1.0,
        final: Array | None = None,
        samples: Array | None = None,
    ) -> Array:
        """The gradient of this weighted sum of the results, until the next call overwrites it."""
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

    def costate(self, adjoint: AdjointName) -> Array:
        """A row for each state, and then H_u for each control."""
        rows, nodes = np.empty((self.run.steps + 1, self._states + self._controls)), self.nodes()
        self._lib.ode_costate(
            self._problem, self.run, ADJOINTS.index(adjoint), self._pointer(rows), self._work
        )
        known = ~np.isnan(rows[:, 0])
        if known.all() or not known.any():
            return rows.T.copy()
        return np.array([np.interp(nodes, nodes[known], row[known]) for row in rows.T])
