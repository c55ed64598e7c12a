"""The solver that a control problem compiles to."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from symlmm import arguments
from symlmm.adjoint.derivation import ADJOINTS
from symlmm.arguments import Array, BySymbol, Inputs
from symlmm.codegen import expressions
from symlmm.errors import InputError, IntegrationError
from symlmm.native import machine
from symlmm.native.library import load
from symlmm.ode import derivation, doubts, export, weights
from symlmm.ode.history import histories
from symlmm.ode.inputs import Packer
from symlmm.ode.mesh import Settings, build_mesh
from symlmm.ode.optimization import Stretch, frozen
from symlmm.ode.problem import ControlProblem
from symlmm.ode.results import ControlOptimum, Gradient, Run
from symlmm.ode.sweeps import NAME, Session, Setup, Sweeps
from symlmm.optimize.minimize import minimize
from symlmm.optimize.outcome import Iterate
from symlmm.optimize.problem import Problem
from symlmm.optimize.taylor import GradientCheck, taylor_test
from symlmm.schemes.families import as_scheme


class ControlSolver:
    """What `ControlProblem.compile` returns.

    Inputs are one dict. It holds every control, as a number, a function of time, or an array of
    `coefficient_count` coefficients; and any parameters that differ from their defaults.
    """

    def __init__(
        self, problem: ControlProblem, settings: Settings, check_weights: bool = True
    ) -> None:
        self.problem, self.scheme = problem, as_scheme(settings.scheme)
        self.scheme.require_convergent()
        mesh = build_mesh(problem, self.scheme, settings)
        setup = Setup(problem, mesh, *histories(problem, self.scheme, mesh, settings))
        if check_weights:
            weights.warn_of_unstable_nodes(self.scheme, mesh)
            weights.warn_of_nodal_weights(self.scheme, mesh, settings.history is not None)
        self._code, step_work = derivation.generate(problem, self.scheme, mesh, NAME)
        self._wanted_threads, self._jumps = settings.threads, derivation.hidden_jumps(problem)
        self._load(setup, step_work)

    def _load(self, setup: Setup, step_work: float) -> None:
        self._threads = machine.thread_count(self._wanted_threads)
        self._sweeps = Sweeps(load(self._code), setup, step_work)
        self._packer = Packer(self._sweeps)
        self._fixed = self._packer.parameters({})[len(self.problem.free) :]
        self.coefficient_count = setup.mesh.basis.size

    def __getstate__(self) -> Any:
        """Without the library, and without the user's functions, which need not pickle."""
        kept = {
            key: value for key, value in vars(self).items() if key not in ("_sweeps", "_packer")
        }
        return kept, self._sweeps.setup, self._sweeps.step_work

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state[0])
        self._load(*state[1:])

    def __repr__(self) -> str:
        mesh = self._sweeps.setup.mesh
        grid = f"rtol {mesh.rtol:g}" if mesh.nodes is None else f"{mesh.capacity} steps"
        return f"<ControlSolver of order {self.scheme.order}, {grid}>"

    @property
    def source(self) -> str:
        """The generated C."""
        return self._code.source

    def export(self, folder: str | os.PathLike[str], name: str | None = None) -> list[Path]:
        """Write stand-alone C: <name>.h, <name>.c and <name>_example.c. Returns their paths.

        All public names start with `name`, which by default is unique to this solver.
        """
        return export.write(self._sweeps.setup, self.scheme, folder, name)

    def simulate(self, inputs: Inputs | None = None, *, times: Any = None) -> Run:
        """Integrate to the horizon. The results stand at the nodes, or else at these `times`."""
        with self._sweeps.borrow() as session:
            self._forward(session, inputs)
            if times is None:
                return Run(self.problem, session, session.nodes())
            horizon = session.run.horizon
            times = arguments.times(times, "times", horizon)
            run = Run(self.problem, session, np.minimum(times / horizon, 1))
            run.t = times
            return run

    def gradient(self, inputs: Inputs | None = None, *, adjoint: str = "discrete") -> Gradient:
        """The cost, its derivatives by all controls and parameters, and the costate.

        The "discrete" adjoint is the exact derivative on the grid used. The "continuous" one
        differs from that by the scheme's error.
        """
        variant = self._variant(adjoint)
        with self._sweeps.borrow() as session:
            self._forward(session, inputs)
            if variant and (rtol := self._sweeps.setup.mesh.rtol):
                doubts.warn_of_continuous_adjoint(session, rtol)
            values = self._packer.by_symbol(session.backward(variant))
            for key in self.problem.controls:
                if inputs is not None and arguments.is_single_number(inputs[key]):
                    values[key] = float(values[key].sum())
            return Gradient(values, self.problem, self.scheme, session, variant)

    def pack(self, inputs: Inputs | None = None) -> Array:
        """The controls' coefficients and then the free parameters, as one vector."""
        vector, count = self._packer.vector(inputs), self._packer.free_count
        if not np.array_equal(vector[count:], self._fixed):
            raise InputError(
                "pack() holds only controls and free parameters. List the others in free=, or "
                "give their values to value_and_grad() as its second argument."
            )
        return vector[:count]

    def unpack(self, vector: Any) -> BySymbol:
        """The dict that `pack` would turn into this vector; it also labels a gradient."""
        return self._packer.by_symbol(
            arguments.array(vector, "The vector", (self._packer.free_count,))
        )

    def value_and_grad(self, vector: Any, parameters: Inputs | None = None) -> tuple[Any, Array]:
        """The cost and its gradient at a packed vector, as scipy.optimize takes them with jac=True.

        A matrix with one vector a row gives an array of costs and a matrix of gradients, computed
        on all threads. `parameters` sets those that are not free.
        """
        expressions.warn_of_jumps(self._jumps)
        fixed, count = self._fixed, self._packer.free_count
        if parameters is not None:
            free = len(self.problem.free)
            arguments.keyed(parameters, "the fixed parameters", [*self.problem.parameters][free:])
            fixed = self._packer.parameters(parameters)[free:]
        vector = arguments.reals(vector, "The vector")
        if vector.ndim not in (1, 2) or vector.shape[-1] != count:
            raise InputError(
                f"The vector has shape {vector.shape}; give {count} numbers, as from pack(), or a "
                f"matrix with {count} columns."
            )
        if vector.ndim == 2:
            rows = np.empty((len(vector), count + len(fixed)))
            rows[:, :count], rows[:, count:] = arguments.finite(vector, "The batch"), fixed
            costs, gradients = self._sweeps.batch(rows, self._threads)
            return costs, gradients[:, :count]
        with self._sweeps.borrow() as session:
            session.inputs[:count], session.inputs[count:] = vector, fixed
            try:
                return session.forward(), session.backward()[:count].copy()
            except IntegrationError:
                arguments.finite(vector, "The vector")
                raise

    def optimize(
        self,
        inputs: Inputs | None = None,
        *,
        method: str | None = None,
        iterations: int = 1000,
        tolerance: float = 1e-8,
        adjoint: str = "discrete",
        callback: Callable[[Iterate], Any] | None = None,
        progress: bool | None = None,
    ) -> ControlOptimum:
        """Minimize the cost over the controls and the free parameters, starting from `inputs`.

        method     "slsqp", the default with constraints; "lbfgs", the default without; or "bb"
        tolerance  it has converged when the gradient has shrunk by this factor
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal

        Under error control the grid stays fixed during the descent, and is chosen again when its
        error estimate has outgrown the tolerance. Ctrl-C returns the best point so far.
        """
        if not self._packer.free_count:
            raise InputError("There is nothing to optimize: declare controls, or free parameters.")
        constrained = self.problem.terminal_constraints or self.problem.path_constraints
        methods = ("slsqp",) if constrained else ("lbfgs", "bb", "slsqp")
        method = methods[0] if method is None else method
        arguments.choice(method, "With constraints, method" if constrained else "method", methods)
        if adjoint == "continuous":
            self.gradient(inputs, adjoint=adjoint)  # for its warning
        stretch = Stretch(
            self._sweeps, self._packer, self._packer.vector(inputs), self._variant(adjoint)
        )
        outcome = minimize(stretch.problem(), method, iterations, tolerance, callback, progress)
        return stretch.optimum(outcome, self.scheme)

    def check_gradient(
        self, inputs: Inputs | None = None, *, adjoint: str = "discrete", seed: int = 0
    ) -> GradientCheck:
        """A Taylor test of `gradient` on a fixed grid, in a random direction of all inputs."""
        vector, variant = self._packer.vector(inputs), self._variant(adjoint)
        if not len(vector):
            raise InputError("There is no gradient to check: declare controls or parameters.")
        session = Session(frozen(self._sweeps, vector))

        def evaluate(point: Array) -> tuple[float, Array]:
            return session.forward(point), session.backward(variant).copy()

        unbounded = np.full(len(vector), np.inf)
        return taylor_test(
            Problem(evaluate, vector, -unbounded, unbounded, self._packer.by_symbol), seed
        )

    def _forward(self, session: Session, inputs: Inputs | None) -> None:
        session.forward(self._packer.vector(inputs))
        doubts.warn_of_states(self.problem, self._sweeps.setup.mesh, session)

    def _pullback(self, inputs: Inputs, final: Array, cost: float) -> BySymbol:
        """The gradient of final · (the final states) + cost × (the cost)."""
        with self._sweeps.borrow() as session:
            session.forward(self._packer.vector(inputs))
            return self._packer.by_symbol(session.backward(self._variant("discrete"), cost, final))

    def _variant(self, adjoint: str) -> int:
        expressions.warn_of_jumps(self._jumps)
        arguments.choice(adjoint, "adjoint", ADJOINTS)
        if adjoint == "continuous" and self.problem.measurements:
            raise InputError(
                "The costate jumps at each measurement, so there is no smooth equation for the "
                "continuous adjoint to solve. Use adjoint='discrete'."
            )
        return ADJOINTS.index(adjoint)
