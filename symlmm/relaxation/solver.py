"""The solver that a relaxation model compiles to."""

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.adjoint.derivation import ADJOINTS
from symlmm.arguments import Array, BySymbol, Inputs
from symlmm.codegen import expressions
from symlmm.errors import InputError
from symlmm.native import machine
from symlmm.native.cache import digest
from symlmm.native.library import load
from symlmm.optimize.minimize import minimize
from symlmm.optimize.outcome import Iterate
from symlmm.optimize.taylor import GradientCheck, taylor_test
from symlmm.relaxation import derivation, export
from symlmm.relaxation.controls import Controls
from symlmm.relaxation.cost import Cost, Density
from symlmm.relaxation.discretization import Discretization
from symlmm.relaxation.evaluation import Evaluator
from symlmm.relaxation.grid import Grid
from symlmm.relaxation.inputs import Reader, Start
from symlmm.relaxation.model import RelaxationModel
from symlmm.relaxation.results import Gradient, RelaxationOptimum, Run
from symlmm.relaxation.snapshots import levels_of, unweighted
from symlmm.relaxation.stability import Stability
from symlmm.relaxation.sweeps import NAME, Sweeps, boundary_codes
from symlmm.relaxation.team import team_of
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme


class RelaxationSolver:
    """What `RelaxationModel.compile` returns.

    Inputs are one dict. It holds every conserved variable, which then starts at equilibrium, or
    every population, each as a number, an array or a function of space; and any parameters.
    `steps` and `dt` tell the time grid, and `is_aligned` whether it avoids interpolation.
    """

    def __init__(
        self,
        model: RelaxationModel,
        scheme: Scheme | str,
        grid: Grid,
        horizon: float,
        epsilon: float,
        steps: int | None,
        threads: int | None,
        memory_limit: float | None,
        comm: Any,
    ) -> None:
        self._arguments = model, scheme, grid, horizon, epsilon, steps, threads, memory_limit, comm
        self._team = team = team_of(comm)
        with team.together():
            run = Discretization(model, as_scheme(scheme), grid, horizon, epsilon, steps)
            self._run = run
            self.model, self.scheme, self.grid = model, run.scheme, grid
            self.horizon, self.epsilon = run.horizon, run.epsilon
            self.steps, self.dt, self.is_aligned = run.steps, run.dt, run.is_aligned
            self._limit = team.memory / 2 / team.size
            if memory_limit is not None:
                wanted = arguments.positive(memory_limit, "memory_limit")
                self._limit = min(wanted, 0.9 * team.memory)
            threads = machine.thread_count(1 if threads is None and team.size > 1 else threads)
            self._code = derivation.kernel(model, run.scheme, grid.sides, NAME)
            # One rank goes first, so that the others find the kernel in the cache.
            library = load(self._code) if team.rank == 0 else None
        with team.together():
            self._sweeps = Sweeps(library or load(self._code), run, team, threads, self._limit)
        team.require_same(
            model=digest(self._code.source.encode()),
            grid=(grid.lower, grid.upper, grid.shape, boundary_codes(grid)),
            horizon=run.horizon,
            epsilon=run.epsilon,
            step=run.dt,
            memory_limit=self._limit,
        )
        self.local_grid = grid._slab(*self._sweeps.slab) if team.size > 1 else grid
        self._reader, self._evaluator = Reader(model, self.local_grid), Evaluator(self._sweeps)
        self._densities: dict[Any, Density] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        if self._arguments[-1] is not None:
            raise InputError("A solver with comm= cannot be pickled; compile it on each rank.")
        return RelaxationSolver, self._arguments

    def __repr__(self) -> str:
        path = "aligned" if self.is_aligned else "interpolated"
        steps = f"{self.steps} {path} steps of {self.dt:.6g}"
        return f"<RelaxationSolver: {self.grid.cells} cells, {steps}>"

    @property
    def source(self) -> str:
        """The generated C."""
        return self._code.source

    def export(self, folder: str | os.PathLike[str], name: str | None = None) -> list[Path]:
        """Write stand-alone C: <name>.h, <name>.c and <name>_example.c. Returns their paths.

        All public names start with `name`, which by default is unique to this solver.
        """
        if self._team.size > 1:
            raise InputError("Exported C runs in one process; compile without comm= to export.")
        return export.write(self._evaluator, folder, name)

    def simulate(self, inputs: Inputs, *, snapshots: Any = None) -> Run:
        """Run to the horizon.

        `snapshots` is True for every step, a count of evenly spread steps, or a list of times,
        each of which is moved to the nearest step.
        """
        with self._team.together():
            start, levels = self._reader.start(inputs), self._levels(snapshots)
            self._evaluator.screen(start)
        return self._simulated(start, levels)

    def _simulated(self, start: Start, levels: Array | None) -> Run:
        final, populations, recorded = self._evaluator.simulate(start, levels)
        history = None
        if recorded is not None:
            recorded = recorded.swapaxes(0, 1)
            history = self._keyed(self._evaluator.moments(recorded), recorded)
        return self._as_run(self._keyed(final, populations), levels, history)

    def gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Any = None,
        adjoint: str = "discrete",
    ) -> Gradient:
        """A cost and its derivatives by all inputs and parameters.

        target   {u: values} adds ½ Δx Σ (u − values)² at the horizon
        cost     adds Δx Σ of this density, in the conserved variables at the horizon, their
                 `model.initial` symbols, parameters, and data fields that are further inputs
        adjoint  "discrete" is the exact derivative; "continuous" differs by the scheme's error
        """
        start, objective, variant = self._prepared(inputs, target, cost, adjoint)
        total, derivatives = self._evaluator.gradient(start, objective, variant)
        return Gradient(self._shaped_like(inputs, derivatives), total)

    def adjoint(
        self, inputs: Inputs, terminal: Inputs, *, adjoint: str = "discrete", snapshots: Any = None
    ) -> Run:
        """The adjoint sweep from `terminal` data, about the run that starts from `inputs`.

        `terminal` is keyed by conserved variables or populations; those left out are 0. The result
        is the adjoint at time 0: the derivative of Σ terminal · (final fields) by the inputs.
        Snapshots hold the adjoint populations λ, and E'(u)ᵀ λ under the conserved variables.
        """
        model = self.model
        with self._team.together():
            variant, levels = self._variant(adjoint), self._levels(snapshots)
            start = self._reader.start(inputs)
            arguments.keyed(terminal, "terminal", (*model.conserved, *model.populations))
            seed = self._reader.fields(terminal, "The terminal", complete=False)
            seed.require_finite("The terminal")
            self._evaluator.screen(start)
        derivatives, recorded = self._evaluator.adjoint(start, seed, variant, levels)
        history = None
        if recorded is not None and levels is not None:
            recorded = unweighted(recorded, levels, self._run, adjoint).swapaxes(0, 1)
            states = self._simulated(start, levels).snapshots
            about = np.array([states[key] for key in model.conserved])
            history = self._keyed(self._sweeps.project(start.parameters, about, recorded), recorded)
        values = self._reader.by_symbol(derivatives)
        return self._as_run(values, levels, history, start.fields.keys)

    def optimize(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Any = None,
        controls: Sequence[sp.Expr] | None = None,
        bounds: Inputs | None = None,
        method: str = "lbfgs",
        iterations: int = 100,
        tolerance: float = 1e-8,
        tv_filter: bool = False,
        adjoint: str = "discrete",
        callback: Callable[[Iterate], Any] | None = None,
        progress: bool | None = None,
    ) -> RelaxationOptimum:
        """Minimize the cost of `gradient`, starting from `inputs`.

        controls   what may change: by default all initial fields; parameters may be listed too
        bounds     {control: (lower, upper)}, where None leaves a side open
        method     "lbfgs", or "bb" for Barzilai–Borwein steps
        tolerance  it has converged when the gradient has shrunk by this factor
        tv_filter  smooth the zigzags out of each step, which lowers the total variation
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal
        """
        arguments.choice(method, "method", ("lbfgs", "bb"))
        start, objective, variant = self._prepared(inputs, target, cost, adjoint)
        with self._team.together():
            objective.require_finite_target()
            space = Controls(self._reader, self._team, start, controls, bounds)
        gradient = partial(self._evaluator.gradient, cost=objective, adjoint=variant)
        problem = space.problem(gradient, tv_filter)
        outcome = minimize(problem, method, iterations, tolerance, callback, progress)
        best = space.start_at(outcome.point)
        with self._team.together():
            self._evaluator.screen(best)
        run = self._simulated(best, None)
        targets = BySymbol()
        if objective.target is not None and target is not None:
            pairs = zip(self.model.conserved, objective.target.copy(), strict=True)
            targets.update(pair for pair in pairs if pair[0] in target)
        return RelaxationOptimum(outcome, self._reader.by_symbol(best), run, space.guess, targets)

    def check_gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Any = None,
        adjoint: str = "discrete",
        seed: int = 0,
    ) -> GradientCheck:
        """A Taylor test of `gradient`, in a random direction of the fields and parameters."""
        start, objective, variant = self._prepared(inputs, target, cost, adjoint)
        keys = (*start.fields.keys, *self.model.parameters)
        space = Controls(self._reader, self._team, start, keys, None)
        gradient = partial(self._evaluator.gradient, cost=objective, adjoint=variant)
        return taylor_test(space.problem(gradient), seed)

    def stability(self, states: Inputs) -> Stability:
        """The von Neumann analysis at constant states: numbers, or arrays of any one shape."""
        found = self._evaluator.analysis.analyse(*self._reader.states(states), modes=512)
        if found is None:
            raise InputError(self._evaluator.analysis.advice(None))
        return found

    def _variant(self, adjoint: str) -> int:
        expressions.warn_of_jumps(self._evaluator.jumps)
        return ADJOINTS.index(arguments.choice(adjoint, "adjoint", ADJOINTS))

    def _prepared(
        self, inputs: Inputs, target: Any, cost: Any, adjoint: str
    ) -> tuple[Start, Cost, int]:
        with self._team.together():
            density, data = None, ()
            if cost is not None:
                cost = expressions.expression(cost, "cost")
                wanted = expressions.used(cost)
                data = tuple(key for key in self._reader.data_keys(inputs) if key in wanted)
                if (cost, data) not in self._densities:
                    self._densities[cost, data] = Density(self.model, cost, data)
                density = self._densities[cost, data]
                expressions.warn_of_jumps(density.jumps)
            start = self._reader.start(inputs, data)
            objective = Cost(self.model, self._reader, target, density)
            self._evaluator.screen(start)
            return start, objective, self._variant(adjoint)

    def _shaped_like(self, inputs: Inputs, derivatives: Start) -> BySymbol:
        """A field given as one number has one derivative."""
        values = self._reader.by_symbol(derivatives)
        for key, given in inputs.items():
            if arguments.is_single_number(given) and key not in self.model.parameters:
                values[key] = self._team.sum(float(values[key].sum()))
        return values

    def _keyed(self, conserved: Array, populations: Array) -> BySymbol:
        keys = (*self.model.conserved, *self.model.populations)
        return BySymbol(zip(keys, (*conserved, *populations), strict=True))

    def _as_run(
        self, values: BySymbol, levels: Array | None, history: BySymbol | None, shown: Any = None
    ) -> Run:
        times = self._run.times(np.array([self.steps]) if levels is None else levels)
        return Run(
            values,
            self.local_grid,
            shown or self.model.conserved,
            times,
            history,
            shown is not None,
        )

    def _levels(self, snapshots: Any) -> Any:
        return levels_of(snapshots, self._run, math.prod(self._sweeps.shape), self._limit)
