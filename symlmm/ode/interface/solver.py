"""The solver that a control problem compiles to."""

import os
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.codegen.render import Code
from symlmm.errors import InputError, IntegrationError, warn
from symlmm.native import machine
from symlmm.native.library import load
from symlmm.native.waiting import deriving
from symlmm.ode.engine.derivation.cuts import unseen_jumps
from symlmm.ode.engine.derivation.source import generate
from symlmm.ode.engine.kernel import NAME
from symlmm.ode.engine.misfits import MisfitPool
from symlmm.ode.engine.runs import Runs, start_of, start_tangents
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.engine.watch import diagnostics
from symlmm.ode.engine.watch.reference import Reference
from symlmm.ode.interface import export
from symlmm.ode.interface.inputs import read_inputs, read_parameters, read_run
from symlmm.ode.interface.results import (
    ControlGradient,
    ControlOptimum,
    ControlRun,
    ControlSensitivities,
    run_of,
)
from symlmm.ode.interface.solving import methods, newton
from symlmm.ode.interface.solving.optimization import input_blocks
from symlmm.optimize.fitting.problem import Misfit
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Callback
from symlmm.optimize.problem import Problem
from symlmm.optimize.taylor import GradientCheck, taylor_test
from symlmm.types import ADJOINTS, AdjointName, Array, Inputs, Method, Numbers


class _Pickled(NamedTuple):
    """All of a solver but its library."""

    setup: Setup
    threads: int | None
    code: Code
    step_work: float


class ControlSolver:
    """What `ControlProblem.compile` returns.

    Inputs are one dict. It holds every control, as a number, a function of time, or an array of
    `coefficient_count` coefficients; and any parameters that differ from their defaults.
    """

    def __init__(self, setup: Setup, threads: int | None = None) -> None:
        with deriving():
            code, step_work = generate(setup, NAME)
        self.__setstate__(_Pickled(setup=setup, threads=threads, code=code, step_work=step_work))

    def __getstate__(self) -> _Pickled:
        return self._pickled

    def __setstate__(self, state: _Pickled) -> None:
        self._pickled = state
        self.problem, self.scheme = state.setup.problem, state.setup.scheme
        self.coefficient_count = state.setup.mesh.basis.size
        self._threads = machine.thread_count(state.threads)
        self._sweeps = Sweeps(load(state.code), state.setup, state.step_work)
        self._setup, self._reference = self._sweeps.setup, Reference(self._sweeps)
        self._jumps = unseen_jumps(self.problem, self._setup.locates_jumps)
        self._has_hessian, self._misfits = False, MisfitPool(self._sweeps, self._threads)
        self._free_count = state.setup.free_count
        self._fixed = read_parameters(self.problem, {})[len(self.problem.free) :]

    @cached_property
    def _all_jumps(self) -> list[sp.Basic]:
        """Only the discrete adjoint and the tangents follow those that the state sets off."""
        return unseen_jumps(self.problem, locates_jumps=False)

    def __repr__(self) -> str:
        mesh = self._setup.mesh
        grid = f"rtol {mesh.tolerances.rtol:g}" if mesh.nodes is None else f"{mesh.capacity} steps"
        return f"<ControlSolver of order {self.scheme.order}, {grid}>"

    @property
    def source(self) -> str:
        """The generated C."""
        return self._pickled.code.source

    def export(self, folder: str | os.PathLike[str], name: str | None = None) -> list[Path]:
        """Write stand-alone C: <name>.h, <name>.c and <name>_example.c. Returns their paths.

        All public names start with `name`, which by default is unique to this solver.
        """
        if self.problem.is_composite:
            raise InputError(
                "export cannot be combined with experiments, steady states or priors. State one "
                "run as a problem of its own."
            )
        return export.write(self._setup, folder, name)

    def simulate(
        self,
        inputs: Inputs | None = None,
        *,
        times: ArrayLike | None = None,
        experiment: int | None = None,
    ) -> ControlRun:
        """Integrate to the horizon. The results stand at the nodes, or else at these `times`.

        With the number of an `experiment`, its values of parameters hold.
        """
        with self._one_run(inputs, experiment, with_gradient=False) as session:
            if times is None:
                return run_of(session, session.shown_nodes())
            run = run_of(session, self._shares(times, session))
            run.t = arguments.vector(times, "times")
            return run

    def gradient(
        self, inputs: Inputs | None = None, *, adjoint: AdjointName = "discrete"
    ) -> ControlGradient:
        """The cost, its derivatives by all controls and parameters, and the costate.

        The "discrete" adjoint is the exact derivative on the grid used. The "continuous" one
        differs from that by the scheme's error.
        """
        self._check_adjoint(adjoint)
        with self._all_runs(inputs) as runs:
            if adjoint == "continuous" and (rtol := self._setup.mesh.tolerances.rtol):
                diagnostics.warn_of_continuous_adjoint(runs.sessions[0], rtol)
            values = self._setup.by_symbol(runs.backward(adjoint))
            for key in self.problem.controls:
                if inputs is not None and arguments.is_single_number(inputs[key]):
                    values[key] = float(np.sum(values[key]))
            return ControlGradient(values, runs.cost, runs.sessions[0], adjoint)

    def pack(self, inputs: Inputs | None = None) -> Array:
        """The controls' coefficients and then the free parameters, as one vector."""
        vector, count = read_inputs(self._sweeps, inputs), self._free_count
        if not np.array_equal(vector[count:], self._fixed):
            raise InputError(
                "pack() holds only controls and free parameters. List the others in free=, or "
                "give their values to value_and_grad() as its second argument."
            )
        return vector[:count]

    def unpack(self, vector: ArrayLike) -> BySymbol[Numbers]:
        """The dict that `pack` would turn into this vector; it also labels a gradient."""
        return self._setup.by_symbol(arguments.array(vector, "The vector", (self._free_count,)))

    def value_and_grad(
        self, vector: ArrayLike, parameters: Inputs | None = None
    ) -> tuple[Numbers, Array]:
        """The cost and its gradient at a packed vector, as scipy.optimize takes them with jac=True.

        A matrix with one vector a row gives an array of costs and a matrix of gradients, computed
        on all threads. `parameters` sets those that are not free.
        """
        warn_of_jumps(self._jumps)
        fixed, count = self._fixed_from(parameters), self._free_count
        vector = arguments.reals(vector, "The vector")
        if vector.ndim not in (1, 2) or vector.shape[-1] != count:
            raise InputError(
                f"The vector has shape {vector.shape}; give {count} numbers, as from pack(), or a "
                f"matrix with {count} columns."
            )
        if self.problem.is_composite:
            with Runs(self._sweeps, count) as runs:
                points = np.atleast_2d(arguments.finite(vector, "The vector"))
                pairs = [(runs.forward(np.append(x, fixed), True), runs.backward()) for x in points]
            costs, gradients = map(np.array, zip(*pairs, strict=True))
            return (costs, gradients) if vector.ndim == 2 else pairs[0]
        if vector.ndim == 2:
            rows = np.empty((len(vector), count + len(fixed)))
            rows[:, :count], rows[:, count:] = arguments.finite(vector, "The batch"), fixed
            costs, gradients = self._sweeps.batch(rows, self._threads)
            return costs, gradients[:, :count]
        with self._sweeps.borrow() as session:
            session.inputs[:count], session.inputs[count:] = vector, fixed
            try:
                cost = session.forward(controls_gradient=True)
                return cost, session.backward(unwanted=len(fixed))[:count].copy()
            except IntegrationError:
                arguments.finite(vector, "The vector")
                raise

    def optimize(
        self,
        inputs: Inputs | None = None,
        *,
        method: Method | None = None,
        iterations: int = 1000,
        tolerance: float = 1e-8,
        adjoint: AdjointName = "discrete",
        callback: Callback | None = None,
        progress: bool | None = None,
        starts: int = 1,
        seed: int = 0,
    ) -> ControlOptimum:
        """Minimize the cost over the controls and the free parameters, starting from `inputs`.

        method     "newton", multiple shooting with exact Hessians, is the default with constraints
                   or with a state among the inputs, which is then a guess. "slsqp" takes the
                   constraints where that does not suit. Without any, the default is "lbfgs", or
                   "least_squares" for a plain fit; "bb" is the paper's method
        starts     descents: from the inputs, and from points within the bounds that `seed` draws
        tolerance  it has converged when the cost is estimated to be within this share of a minimum
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal

        Under error control the grid stays fixed during the descent, and is chosen again when its
        error estimate has outgrown the tolerance. Ctrl-C returns the best point so far.
        """
        if not self._free_count:
            raise InputError("There is nothing to optimize: declare controls, or free parameters.")
        method, may_hand_over = methods.choose(self._setup, method, inputs, adjoint)
        options = Options(
            method=method,
            iterations=iterations,
            tolerance=tolerance,
            callback=callback,
            progress=progress,
        )
        self._check_adjoint(adjoint)
        warn_of_jumps(self._all_jumps if method == "newton" else [])
        count = arguments.integer(starts, "starts", 1, 10**6)
        seed = arguments.integer(seed, "seed", 0, 2**63)
        if adjoint == "continuous":
            self.gradient(inputs, adjoint=adjoint)  # for its warning
        best = methods.optimize(
            self._sweeps,
            self._reference,
            self._misfits,
            inputs,
            adjoint,
            options,
            (count, seed),
            self._threads,
            may_hand_over,
        )
        best.solver = self
        return best

    def sensitivities(
        self,
        inputs: Inputs | None = None,
        *,
        times: ArrayLike | None = None,
        experiment: int | None = None,
    ) -> ControlSensitivities:
        """`found[x][k]` is dx/dk at the times `found.t`: the nodes, or else these `times`.

        For a control it is [time, coefficient]. These are exact on the grid used, and cost a
        sweep for every four inputs; for the derivatives of one number, use `gradient`.
        With the number of an `experiment`, they are by the model's parameters, at its values.
        """
        warn_of_jumps(self._jumps)
        with self._one_run(inputs, experiment, with_gradient=True) as session:
            vector, start = session.inputs.copy(), copy(session.start)
            shares = session.shown_nodes() if times is None else self._shares(times, session)
        sweeps, of_start = self._sweeps.with_tangents, None
        if experiment is not None:
            of_start = start_tangents(sweeps, experiment, read_inputs(sweeps, inputs))
        with sweeps.borrow() as session:
            session.forward(vector, True, start)
            session.tangents(np.arange(len(vector)), of_start)
            return ControlSensitivities(session, shares)

    def hessian(self, vector: ArrayLike, parameters: Inputs | None = None) -> Array:
        """The exact Hessian of `value_and_grad`'s cost, as scipy.optimize takes it for hess=."""
        warn_of_jumps(self._all_jumps)
        if not self._has_hessian:
            newton.require_second_derivatives(self.problem, "A Hessian", tables=("cubic",))
            self._has_hessian = True
        point = arguments.array(vector, "The vector", (self._free_count,))
        with Runs(self._sweeps.with_derivatives, len(point)) as runs:
            runs.forward(np.concatenate([point, self._fixed_from(parameters)]), True)
            return runs.hessian()

    def _fixed_from(self, parameters: Inputs | None) -> Array:
        if parameters is None:
            return self._fixed
        free = len(self.problem.free)
        arguments.keyed(parameters, "the fixed parameters", [*self.problem.parameters][free:])
        return read_parameters(self.problem, parameters)[free:]

    def _shares(self, times: ArrayLike, session: Session) -> Array:
        horizon, start = session.run.horizon, self.problem.start
        return np.clip((arguments.times(times, "times", horizon, start) - start) / horizon, 0, 1)

    def check_gradient(
        self, inputs: Inputs | None = None, *, adjoint: AdjointName = "discrete", seed: int = 0
    ) -> GradientCheck:
        """A Taylor test of `gradient` on a fixed grid, in a random direction of all inputs."""
        vector = read_inputs(self._sweeps, inputs)
        self._check_adjoint(adjoint)
        if not len(vector):
            raise InputError("There is no gradient to check: declare controls or parameters.")
        runs = Runs.frozen(self._sweeps, vector, len(vector))

        def evaluate(point: Array) -> tuple[float, Array]:
            return runs.forward(point), runs.backward(adjoint)

        return taylor_test(Problem.unbounded(evaluate, vector, input_blocks(self._setup)), seed)

    def _one_run(
        self, inputs: Inputs | None, experiment: int | None, with_gradient: bool
    ) -> Session:
        """A session that holds a trusted forward sweep, for a `with` block."""
        number, vector = read_run(self._sweeps, inputs, experiment)
        session = (self._sweeps if experiment is None else self._sweeps.each[number]).borrow()
        # With a cost, the grid is the gradient's, so that all calls give the same one.
        start = (
            None
            if experiment is None
            else start_of(self._sweeps, number, read_inputs(self._sweeps, inputs))
        )
        session.forward(vector, with_gradient or self._setup.has_cost, start)
        self._warn_of(session, with_gradient)
        return session

    def _all_runs(self, inputs: Inputs | None, with_gradient: bool = True) -> Runs:
        """Likewise."""
        vector = read_inputs(self._sweeps, inputs)
        runs = Runs(self._sweeps, len(vector))
        runs.forward(vector, with_gradient or self._setup.has_cost)
        for session in runs.sessions:
            self._warn_of(session, with_gradient)
        for session in runs.watched[len(runs.sessions) :]:
            diagnostics.warn_of_states(session)
        return runs

    def _warn_of(self, session: Session, with_gradient: bool) -> None:
        diagnostics.warn_of_states(session)
        if complaint := self._reference.complaint(session, with_gradient):
            warn(complaint)

    def _misfit(self, parameters: Array) -> tuple[Misfit, Array, Array]:
        """A fit's, without its priors; the fitted values; and the sigmas that are formulas."""
        warn_of_jumps(self._jumps)
        with self._misfits.borrowed() as misfits:
            return misfits(parameters), misfits.fitted, misfits.sigmas

    def _finals(self, inputs: Inputs) -> tuple[Array, float]:
        """The final states as [run, state], and the cost."""
        with self._all_runs(inputs, with_gradient=False) as runs:
            ends = [session.interpolate(np.ones(1))[:, 0] for session in runs.sessions]
            return np.array(ends)[:, : len(self.problem.states)], runs.cost

    def _pullback(self, inputs: Inputs, finals: Array, cost: float) -> BySymbol[Numbers]:
        """The gradient of those two, with these weights."""
        self._check_adjoint("discrete")
        with self._all_runs(inputs) as runs:
            return self._setup.by_symbol(runs.backward(cost=cost, finals=finals))

    def _check_adjoint(self, adjoint: AdjointName) -> None:
        arguments.choice(adjoint, "adjoint", ADJOINTS)
        warn_of_jumps(self._jumps if adjoint == "discrete" else self._all_jumps)
        if adjoint == "continuous" and (self.problem.events or self._setup.mesh.chooses_order):
            raise InputError(
                "The continuous adjoint cannot be combined with events, at(), or 'bdf' of varying "
                "order. Use adjoint='discrete'."
            )
        if adjoint == "continuous" and (self.problem.measurements or self.problem.settling):
            raise InputError(
                "The costate jumps at each measurement and steady state, so there is no smooth "
                "equation for the continuous adjoint to solve. Use adjoint='discrete'."
            )
