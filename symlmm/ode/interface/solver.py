"""The solver that a control problem compiles to."""

import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.codegen.render import Code
from symlmm.errors import InputError, IntegrationError, warn
from symlmm.native import machine
from symlmm.native.calls import Pool
from symlmm.native.library import load
from symlmm.native.waiting import announced
from symlmm.ode.engine import diagnostics
from symlmm.ode.engine.conditions import Conditions
from symlmm.ode.engine.derivation.cuts import unseen_jumps
from symlmm.ode.engine.derivation.source import generate
from symlmm.ode.engine.experiments import Experiments
from symlmm.ode.engine.kernel import NAME
from symlmm.ode.engine.reference import Reference
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface import export
from symlmm.ode.interface.inputs import read_inputs, read_parameters
from symlmm.ode.interface.results import (
    ControlGradient,
    ControlOptimum,
    ControlRun,
    ControlSensitivities,
    run_of,
)
from symlmm.ode.interface.solving import methods, newton
from symlmm.ode.interface.solving.optimization import input_blocks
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
        with announced("deriving"):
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
        self._jumps = unseen_jumps(self.problem)
        self._has_hessian = False
        self._experiments: dict[int, Pool[Experiments]] = defaultdict(Pool)
        self._free_count = state.setup.free_count
        self._fixed = read_parameters(self.problem, {})[len(self.problem.free) :]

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
        self._refuse_experiments("export")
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
        with self._solved(
            read_inputs(self._sweeps, inputs, experiment), with_gradient=False
        ) as session:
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
        vector = read_inputs(self._sweeps, inputs, 0 if self.problem.experiments else None)
        with self._solved(vector, with_gradient=True) as session:
            if adjoint == "continuous" and (rtol := session.setup.mesh.tolerances.rtol):
                diagnostics.warn_of_continuous_adjoint(session, rtol)
            values = self._setup.by_symbol(session.backward(adjoint))
            for key in self.problem.controls:
                if inputs is not None and arguments.is_single_number(inputs[key]):
                    values[key] = float(np.sum(values[key]))
            found = ControlGradient(values, session, adjoint)
        if self.problem.experiments:
            found.cost, slopes = self._over_experiments(read_inputs(self._sweeps, inputs))
            values.update(self._setup.by_symbol(slopes))
        return found

    def _over_experiments(self, vector: Array, wanted: int | None = None) -> tuple[float, Array]:
        pool = self._experiments[count := wanted or len(vector)]
        runs = pool.take() or Experiments(self._sweeps, count, self._threads)
        found = runs.value_and_gradient(vector)
        pool.give_back(runs, None)
        return found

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
        if self.problem.experiments:
            points = np.atleast_2d(arguments.finite(vector, "The vector"))
            pairs = [self._over_experiments(np.append(point, fixed), count) for point in points]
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
        count, seed = (
            arguments.integer(starts, "starts", 1, 10**6),
            arguments.integer(seed, "seed", 0, 2**63),
        )
        if adjoint == "continuous":
            self.gradient(inputs, adjoint=adjoint)  # for its warning
        best = methods.optimize(
            self._sweeps,
            self._reference,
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
        vector = read_inputs(self._sweeps, inputs, experiment)
        with self._solved(vector, with_gradient=True) as session:
            shares = session.shown_nodes() if times is None else self._shares(times, session)
        with self._sweeps.with_tangents.borrow() as session:
            session.forward(vector, controls_gradient=True)
            session.tangents(np.arange(len(vector)))
            return ControlSensitivities(session, shares)

    def hessian(self, vector: ArrayLike, parameters: Inputs | None = None) -> Array:
        """The exact Hessian of `value_and_grad`'s cost, as scipy.optimize takes it for hess=."""
        warn_of_jumps(self._jumps)
        if not self._has_hessian:
            newton.require_second_derivatives(self.problem, "A Hessian")
            self._has_hessian = True
        point = arguments.array(vector, "The vector", (self._free_count,))
        with self._sweeps.with_derivatives.borrow() as session:
            session.forward(np.concatenate([point, self._fixed_from(parameters)]), True)
            return session.hessian()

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
        count, conditions = len(self.problem.experiments), Conditions(self.problem)
        starts = conditions.applied(vector) if count else [vector]
        sessions = [
            self._sweeps.changed(replace(self._setup, experiment=k if count else None))
            .frozen(start)
            .borrow()
            for k, start in enumerate(starts)
        ]

        def evaluate(point: Array) -> tuple[float, Array]:
            runs = zip(sessions, conditions.applied(point) if count else [point], strict=True)
            costs, slopes = zip(
                *((s.forward(at), s.backward(adjoint).copy()) for s, at in runs), strict=True
            )
            if not count:
                return costs[0], slopes[0]
            return sum(costs), conditions.pulled_back(np.array(slopes), point, len(point))

        return taylor_test(Problem.unbounded(evaluate, vector, input_blocks(self._setup)), seed)

    def _solved(self, vector: Array, with_gradient: bool) -> Session:
        """A session that holds a trusted forward sweep, for a `with` block."""
        # With a cost, the grid is the gradient's, so that all calls give the same one.
        session = self._sweeps.borrow()
        session.forward(vector, with_gradient or self._setup.has_cost)
        diagnostics.warn_of_states(session)
        if complaint := self._reference.complaint(session, with_gradient):
            warn(complaint)
        return session

    def _pullback(self, inputs: Inputs, final: Array, cost: float) -> BySymbol[Numbers]:
        """The gradient of final · (the final states) + cost × (the cost)."""
        self._check_adjoint("discrete")
        with self._solved(read_inputs(self._sweeps, inputs), with_gradient=True) as session:
            return self._setup.by_symbol(session.backward(cost=cost, final=final))

    def _refuse_experiments(self, what: str) -> None:
        if self.problem.experiments:
            raise InputError(
                f"{what} cannot be combined with experiments. State one as a problem of its own."
            )

    def _check_adjoint(self, adjoint: AdjointName) -> None:
        warn_of_jumps(self._jumps)
        arguments.choice(adjoint, "adjoint", ADJOINTS)
        if adjoint == "continuous" and (self.problem.events or self._setup.mesh.chooses_order):
            raise InputError(
                "The continuous adjoint cannot be combined with events, or with 'bdf' of varying "
                "order. Use adjoint='discrete'."
            )
        if adjoint == "continuous" and self.problem.measurements:
            raise InputError(
                "The costate jumps at each measurement, so there is no smooth equation for the "
                "continuous adjoint to solve. Use adjoint='discrete'."
            )
