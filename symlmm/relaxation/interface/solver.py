"""The solver that a relaxation model compiles to."""

import math
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.errors import InputError
from symlmm.native.cache import digest
from symlmm.native.library import load
from symlmm.native.ranks import team_of
from symlmm.optimize.minimize import minimize
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Callback
from symlmm.optimize.taylor import GradientCheck, taylor_test
from symlmm.relaxation.engine.cost import Cost
from symlmm.relaxation.engine.derivation import source
from symlmm.relaxation.engine.kernel import NAME
from symlmm.relaxation.engine.runner import Runner
from symlmm.relaxation.engine.schedules.structs import boundary_codes
from symlmm.relaxation.engine.snapshots import unweighted
from symlmm.relaxation.engine.stability import Stability
from symlmm.relaxation.engine.sweeps import Sweeps
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.interface import export
from symlmm.relaxation.interface.inputs import InputChecker, Snapshots, by_symbol, levels_of
from symlmm.relaxation.interface.optimization import ControlVector
from symlmm.relaxation.interface.results import RelaxationGradient, RelaxationOptimum, RelaxationRun
from symlmm.relaxation.interface.settings import Settings
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import (
    ADJOINTS,
    AdjointName,
    Array,
    Bounds,
    Formula,
    Indices,
    Inputs,
    Method,
    Numbers,
    Variable,
)


class RelaxationSolver:
    """What `RelaxationModel.compile` returns.

    Inputs are one dict. It holds every conserved variable, which then starts at equilibrium, or
    every population, each as a number, an array or a function of space; and any parameters.
    `steps` and `dt` tell the time grid, and `is_aligned` whether it avoids interpolation.
    """

    def __init__(self, model: StatedModel, settings: Settings) -> None:
        self._settings, grid = settings, settings.grid
        self._team = team = team_of(settings.comm)
        with team.together():
            self._run = run = settings.discretization(model)
            self.model, self.scheme, self.grid = model, run.scheme, grid
            self.horizon, self.epsilon = run.horizon, run.epsilon
            self.steps, self.dt, self.is_aligned = run.steps, run.dt, run.is_aligned
            self._limit, threads = settings.bytes_allowed(team), settings.thread_count(team)
            self.limiter = run.is_limited
            self._recipe = source.Recipe(
                model=model, scheme=run.scheme, sides=grid.sides, is_limited=run.is_limited
            )
            kernel = source.kernel(self._recipe, NAME)
            self._code = kernel.code
            # One rank goes first, so that the others find the kernel in the cache.
            if team.rank == 0 < team.size - 1:
                load(self._code)
        with team.together():
            self._sweeps = Sweeps(kernel, run, team, threads, self._limit)
        team.require_same(
            model=digest(self._code.source.encode()),
            grid=(grid.lower, grid.upper, grid.shape, *boundary_codes(grid)),
            horizon=run.horizon,
            epsilon=run.epsilon,
            step=run.dt,
            memory_limit=self._limit,
        )
        self.local_grid = grid._slab(*self._sweeps.slab) if team.size > 1 else grid
        self._checker, self._runner = InputChecker(model, self.local_grid), Runner(self._sweeps)

    def __reduce__(self) -> tuple[type["RelaxationSolver"], tuple[StatedModel, Settings]]:
        if self._settings.comm is not None:
            raise InputError("A solver with comm= cannot be pickled; compile it on each rank.")
        return RelaxationSolver, (self.model, self._settings)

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
        return export.write(self._runner, self._recipe, folder, name)

    def simulate(self, inputs: Inputs, *, snapshots: Snapshots = None) -> RelaxationRun:
        """Run to the horizon.

        `snapshots` is True for every step, a count of evenly spread steps, or a list of times,
        each of which is moved to the nearest step.
        """
        with self._team.together():
            checked, levels = self._checker.run_inputs(inputs), self._levels(snapshots)
            self._runner.screen(checked)
        return self._simulated(checked, levels)

    def _simulated(self, checked: RunInputs, levels: Indices | None) -> RelaxationRun:
        final, populations, recorded = self._runner.simulate(checked, levels)
        history = None
        if recorded is not None:
            recorded = recorded.swapaxes(0, 1)
            history = self._keyed(self._runner.moments(recorded), recorded)
        return RelaxationRun(
            BySymbol(self._keyed(final, populations)),
            grid=self.local_grid,
            t=self._times(levels),
            snapshots=history,
            shown=self.model.conserved,
        )

    def gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        adjoint: AdjointName = "discrete",
    ) -> RelaxationGradient:
        """A cost and its derivatives by all inputs and parameters.

        target   {u: values} adds ½ Δx Σ (u − values)² at the horizon
        cost     adds Δx Σ of this density, in the conserved variables at the horizon, their
                 `model.initial` symbols, parameters, and data fields that are further inputs
        adjoint  "discrete" is the exact derivative; "continuous" differs by the scheme's error
        """
        checked, objective = self._checked(inputs, target, cost, adjoint)
        total, derivatives = self._runner.gradient(checked, objective, adjoint, warns=True)
        return RelaxationGradient(self._shaped_like(inputs, derivatives), total)

    def adjoint(
        self,
        inputs: Inputs,
        terminal: Inputs,
        *,
        adjoint: AdjointName = "discrete",
        snapshots: Snapshots = None,
    ) -> RelaxationRun:
        """The adjoint sweep from `terminal` data, about the run that starts from `inputs`.

        `terminal` is keyed by conserved variables or populations; those left out are 0. The result
        is the adjoint at time 0: the derivative of Σ terminal · (final fields) by the inputs.
        Snapshots hold the adjoint populations λ, and E'(u)ᵀ λ under the conserved variables.
        """
        model = self.model
        with self._team.together():
            self._check_adjoint(adjoint)
            levels, checked = self._levels(snapshots), self._checker.run_inputs(inputs)
            seed = self._checker.terminal(terminal)
            self._runner.screen(checked)
        derivatives, recorded = self._runner.adjoint(checked, seed, adjoint, levels)
        history = None
        if recorded is not None and levels is not None:
            recorded = unweighted(recorded, levels, self._run, adjoint).swapaxes(0, 1)
            states = self._simulated(checked, levels).snapshots
            about = np.array([states[key] for key in model.conserved])
            history = self._keyed(
                self._sweeps.project(checked.parameters, about, recorded), recorded
            )
        values = by_symbol(self.model, derivatives)
        return RelaxationRun(
            values,
            grid=self.local_grid,
            t=self._times(levels),
            snapshots=history,
            shown=checked.fields.keys,
            is_adjoint=True,
        )

    def optimize(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        controls: Sequence[Variable] | None = None,
        bounds: Bounds | None = None,
        method: Method = "lbfgs",
        iterations: int = 100,
        tolerance: float = 1e-8,
        tv_filter: bool = False,
        adjoint: AdjointName = "discrete",
        callback: Callback | None = None,
        progress: bool | None = None,
    ) -> RelaxationOptimum:
        """Minimize the cost of `gradient`, starting from `inputs`.

        controls   what may change: by default all initial fields; parameters may be listed too
        bounds     {control: (lower, upper)}, where None leaves a side open
        method     "lbfgs", or "bb" for Barzilai–Borwein steps
        tolerance  it has converged when the cost is estimated to be within this share of a minimum
        tv_filter  smooth the zigzags out of each step, which lowers the total variation
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal
        """
        arguments.choice(method, "method", ("lbfgs", "bb"))
        checked, objective = self._checked(inputs, target, cost, adjoint)
        with self._team.together():
            space = ControlVector(self.model, self._team, checked, controls, bounds)
        gradient = partial(self._runner.gradient, cost=objective, adjoint=adjoint)
        problem = space.problem(gradient, tv_filter)
        options = Options(
            method=method,
            iterations=iterations,
            tolerance=tolerance,
            callback=callback,
            progress=progress,
        )
        outcome = minimize(problem, options)
        best = space.inputs_at(outcome.point)
        with self._team.together():
            self._runner.screen(best)
        run = self._simulated(best, None)
        self._runner.warn_of_shocks(best, np.array([run[u] for u in self.model.conserved]))
        targets = BySymbol[Array]()
        if objective.target is not None and target is not None:
            pairs = zip(self.model.conserved, objective.target.copy(), strict=True)
            targets.update(pair for pair in pairs if pair[0] in target)
        return RelaxationOptimum(
            outcome, by_symbol(self.model, best), run=run, guess=space.guess, target=targets
        )

    def check_gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        adjoint: AdjointName = "discrete",
        seed: int = 0,
    ) -> GradientCheck:
        """A Taylor test of `gradient`, in a random direction of the fields and parameters."""
        checked, objective = self._checked(inputs, target, cost, adjoint)
        keys = (*checked.fields.keys, *self.model.parameters)
        space = ControlVector(self.model, self._team, checked, keys, None)
        gradient = partial(self._runner.gradient, cost=objective, adjoint=adjoint)
        return taylor_test(space.problem(gradient), seed)

    def stability(self, states: Inputs) -> Stability:
        """The von Neumann analysis at constant states: numbers, or arrays of any one shape."""
        found = self._runner.analysis.analyse(*self._checker.states(states), modes=512)
        if found is None:
            raise InputError(self._runner.analysis.advice(None))
        return found

    def _check_adjoint(self, adjoint: AdjointName) -> None:
        warn_of_jumps(self._runner.jumps)
        arguments.choice(adjoint, "adjoint", ADJOINTS)

    def _checked(
        self, inputs: Inputs, target: Inputs | None, cost: Formula | None, adjoint: AdjointName
    ) -> tuple[RunInputs, Cost]:
        with self._team.together():
            checked, objective = self._checker.with_cost(inputs, target, cost)
            self._runner.screen(checked)
            self._check_adjoint(adjoint)
        return checked, objective

    def _shaped_like(self, inputs: Inputs, derivatives: RunInputs) -> BySymbol[Numbers]:
        """A field given as one number has one derivative."""
        values = by_symbol(self.model, derivatives)
        for key, given in inputs.items():
            if arguments.is_single_number(given) and key not in self.model.parameters:
                values[key] = self._team.sum(float(np.sum(values[key])))
        return values

    def _keyed(self, conserved: Array, populations: Array) -> BySymbol[Array]:
        keys = (*self.model.conserved, *self.model.populations)
        return BySymbol(zip(keys, (*conserved, *populations), strict=True))

    def _times(self, levels: Indices | None) -> Array:
        return self._run.times(np.array([self.steps]) if levels is None else levels)

    def _levels(self, snapshots: Snapshots) -> Indices | None:
        return levels_of(snapshots, self._run, math.prod(self._sweeps.shape), self._limit)
