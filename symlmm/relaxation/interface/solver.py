"""The solver that a relaxation model compiles to."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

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
from symlmm.relaxation.engine.costs.objective import Objective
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
from symlmm.relaxation.interface.objective import Measurements, ObjectiveChecker, Wish
from symlmm.relaxation.interface.optimization import ControlVector
from symlmm.relaxation.interface.readings import GaugeArray, Readings, gauge_array
from symlmm.relaxation.interface.results import (
    RelaxationGradient,
    RelaxationOptimum,
    RelaxationRun,
    Splines,
)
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
    every population, each as a number, an array or a function of space; the model's fields,
    likewise, in which a conserved variable may be a formula; its controls, as numbers, functions or
    `coefficient_count` coefficients; and any parameters. `steps` and `dt` tell the time grid, and
    `is_aligned` whether it avoids interpolation.
    """

    def __init__(self, model: StatedModel, settings: Settings) -> None:
        self._settings, grid = settings, settings.grid
        self._team = team = team_of(settings.comm)
        with team.together():
            self._run = run = settings.discretization(model)
            self.model, self.scheme, self.grid = model, run.scheme, grid
            self.horizon, self.epsilon = run.horizon, run.epsilon
            self.steps, self.dt, self.is_aligned = run.steps, run.dt, run.is_aligned
            self._limit, self._threads = settings.bytes_allowed(team), settings.thread_count(team)
            self.limiter = run.is_limited
            self.coefficient_count = run.basis.size if model.controls else 0
            self._recipe = source.Recipe(
                model=model, scheme=run.scheme, sides=grid.sides, is_limited=run.is_limited
            )
        self._runner = self._compiled(self._recipe)
        self._sweeps, self._screening = self._runner.sweeps, self._runner.screening
        self._with_running_cost = lru_cache(maxsize=2)(self._compiled)
        team.require_same(
            grid=(grid.lower, grid.upper, grid.shape, *boundary_codes(grid)),
            horizon=run.horizon,
            epsilon=run.epsilon,
            step=run.dt,
            memory_limit=self._limit,
            controls=run.spline,
        )
        self.local_grid = grid._slab(*self._sweeps.slab) if team.size > 1 else grid
        self._checker = InputChecker(run, self.local_grid)
        self._objectives = ObjectiveChecker(run, self._checker, self._limit)

    def _compiled(self, recipe: source.Recipe) -> Runner:
        team = self._team
        with team.together():
            kernel = source.kernel(recipe, NAME)
            # One rank goes first, so that the others find the kernel in the cache.
            if team.rank == 0 < team.size - 1:
                load(kernel.code)
        with team.together():
            runner = Runner(Sweeps(kernel, self._run, team, self._threads, self._limit))
        team.require_same(model=digest(kernel.code.source.encode()))
        return runner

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
        return self._sweeps.kernel.code.source

    def export(
        self, folder: str | os.PathLike[str], name: str | None = None, *, running_cost: Formula = 0
    ) -> list[Path]:
        """Write stand-alone C: <name>.h, <name>.c and <name>_example.c. Returns their paths.

        All public names start with `name`, which by default is unique to this solver.
        """
        if self._team.size > 1:
            raise InputError("Exported C runs in one process; compile without comm= to export.")
        formula, _ = self._objectives.running(running_cost, {})
        recipe = replace(self._recipe, running_cost=formula)
        runner = self._with_running_cost(recipe) if formula != 0 else self._runner
        return export.write(runner, recipe, folder, name)

    def simulate(
        self,
        inputs: Inputs,
        *,
        snapshots: Snapshots = None,
        gauges: ArrayLike | None = None,
        gauge_times: ArrayLike | None = None,
    ) -> RelaxationRun:
        """Run to the horizon.

        snapshots    True for every step, a count of evenly spread steps, or a list of times, each
                     of which is moved to the nearest step
        gauges       places at which to read the state, to the scheme's order
        gauge_times  when to read them; by default at every step
        """
        with self._team.together():
            array = gauge_array(self._run, gauges, gauge_times, self._limit)
        return self._simulate(inputs, snapshots, array)

    def _simulate(
        self, inputs: Inputs, snapshots: Snapshots, gauges: GaugeArray | None
    ) -> RelaxationRun:
        with self._team.together():
            checked, levels = self._checker.run_inputs(inputs), self._levels(snapshots)
            self._screening.warn_if_unstable(checked)
        return self._simulated(checked, levels, gauges)

    def _simulated(
        self, checked: RunInputs, levels: Indices | None, gauges: GaugeArray | None = None
    ) -> RelaxationRun:
        model, history, readings = self.model, None, None
        found = self._runner.simulate(checked, levels, gauges, model.fields)
        if found.snapshots is not None:
            recorded = found.snapshots.swapaxes(0, 1)
            history = self._keyed(self._screening.moments(recorded), recorded)
        if gauges and found.readings is not None:
            arrays = found.readings.reshape(-1, *gauges.layout)
            readings = Readings(zip((*model.conserved, *model.fields), arrays, strict=True))
            readings.parameters = dict(zip(model.parameters, checked.parameters, strict=True))
        return RelaxationRun(
            BySymbol(self._keyed(found.final, found.populations)),
            grid=self.local_grid,
            t=self._times(levels),
            snapshots=history,
            shown=model.conserved,
            gauges=gauges,
            readings=readings,
            splines=Splines(self._run, {q: checked.data[q].copy() for q in model.controls}),
        )

    def gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        running_cost: Formula | None = None,
        measurements: Measurements | None = None,
        roughness: Mapping[Variable, float] | None = None,
        adjoint: AdjointName = "discrete",
    ) -> RelaxationGradient:
        """A cost and its derivatives by all inputs and parameters.

        target        {u: values} adds ½ Δx Σ (u − values)² at the horizon
        cost          adds Δx Σ of this density, in the conserved variables at the horizon, their
                      `model.initial` symbols, what the model declares, and further inputs as data
        running_cost  adds such a density's integral over space and time; it may hold controls
        measurements  each `Measurement` adds its misfit, at its gauge
        roughness     {key: weight} adds ½ weight ∫ (slope of a field or control)²
        adjoint       "discrete" is the exact derivative; "continuous" has the scheme's error
        """
        wish = Wish(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
        )
        runner, checked, objective = self._checked(inputs, wish, adjoint)
        total, derivatives = runner.gradient(checked, objective, adjoint, warns=True)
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
            self._check_adjoint(self._runner, adjoint, has_gauges=False)
            levels, checked = self._levels(snapshots), self._checker.run_inputs(inputs)
            if levels is not None:
                self._screening.require_uniform("An adjoint's snapshots")
            seed = self._checker.terminal(terminal)
            self._screening.warn_if_unstable(checked)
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
            splines=Splines(self._run, {}),
            is_adjoint=True,
        )

    def optimize(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        running_cost: Formula | None = None,
        measurements: Measurements | None = None,
        roughness: Mapping[Variable, float] | None = None,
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

        controls   what may change: any inputs. By default the model's controls, or else the
                   initial fields
        bounds     {control: (lower, upper)}, where None leaves a side open
        method     "lbfgs", or "bb" for Barzilai–Borwein steps
        tolerance  it has converged when the cost is estimated to be within this share of a minimum
        tv_filter  smooth the zigzags out of each step, which lowers the total variation
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal
        """
        arguments.choice(method, "method", ("lbfgs", "bb"))
        wish = Wish(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
        )
        runner, checked, objective = self._checked(inputs, wish, adjoint)
        with self._team.together():
            space = ControlVector(self.model, self._team, checked, controls, bounds)
        gradient = partial(runner.gradient, objective=objective, adjoint=adjoint)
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
            self._screening.warn_if_unstable(best)
        run, fitted, measured = self._simulated(best, None), [], objective.measured
        if measured:
            read = self._runner.simulate(best, None, measured.gauges, measured.rows).readings
            fitted = [] if read is None else measured.fitted(read, best.parameters)
        self._screening.warn_of_shocks(best, np.array([run[u] for u in self.model.conserved]))
        targets = BySymbol[Array]()
        if objective.final.target is not None and target is not None:
            pairs = zip(self.model.conserved, objective.final.target.copy(), strict=True)
            targets.update(pair for pair in pairs if pair[0] in target)
        return RelaxationOptimum(
            outcome,
            by_symbol(self.model, best),
            run=run,
            guess=space.guess,
            target=targets,
            measurements=measured.measurements if measured else (),
            fitted=fitted,
        )

    def check_gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        running_cost: Formula | None = None,
        measurements: Measurements | None = None,
        roughness: Mapping[Variable, float] | None = None,
        adjoint: AdjointName = "discrete",
        seed: int = 0,
    ) -> GradientCheck:
        """A Taylor test of `gradient`, in a random direction of all the model's inputs."""
        wish = Wish(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
        )
        runner, checked, objective = self._checked(inputs, wish, adjoint)
        model = self.model
        keys = (*checked.given, *model.parameters, *model.fields, *model.controls)
        space = ControlVector(self.model, self._team, checked, keys, None)
        gradient = partial(runner.gradient, objective=objective, adjoint=adjoint)
        return taylor_test(space.problem(gradient), seed)

    def stability(self, states: Inputs) -> Stability:
        """The von Neumann analysis at constant states: numbers, or arrays of any one shape."""
        self._screening.require_uniform("stability()")
        found = self._screening.analysis.analyse(*self._checker.states(states), modes=512)
        if found is None:
            raise InputError(self._screening.analysis.advice(None))
        return found

    def _pullback(
        self, inputs: Inputs, terminal: Inputs, seeded: tuple[GaugeArray, Array] | None
    ) -> BySymbol[Numbers]:
        """As `adjoint`, with weights on the readings of gauges too."""
        with self._team.together():
            self._check_adjoint(self._runner, "discrete", has_gauges=bool(seeded))
            checked, seed = self._checker.run_inputs(inputs), self._checker.terminal(terminal)
        return by_symbol(
            self.model, self._runner.adjoint(checked, seed, "discrete", None, seeded)[0]
        )

    def _check_adjoint(self, runner: Runner, adjoint: AdjointName, has_gauges: bool) -> None:
        warn_of_jumps(runner.screening.jumps)
        runner.screening.require_adjoint(arguments.choice(adjoint, "adjoint", ADJOINTS), has_gauges)

    def _checked(
        self, inputs: Inputs, wish: Wish, adjoint: AdjointName
    ) -> tuple[Runner, RunInputs, Objective]:
        with self._team.together():
            objective, running, data = self._objectives(inputs, wish)
            checked, runner = self._checker.run_inputs(inputs, data), self._runner
        if running and running[0] != 0:
            recipe = replace(self._recipe, running_cost=running[0], cost_data=running[1])
            runner = self._with_running_cost(recipe)
        with self._team.together():
            self._screening.warn_if_unstable(checked)
            self._check_adjoint(runner, adjoint, has_gauges=bool(objective.measured))
        return runner, checked, objective

    def _shaped_like(self, inputs: Inputs, derivatives: RunInputs) -> BySymbol[Numbers]:
        """A field given as one number has one derivative."""
        values = by_symbol(self.model, derivatives)
        for key, given in inputs.items():
            is_field = key not in self.model.parameters and key not in self.model.controls
            if is_field and arguments.is_single_number(given) and getattr(given, "is_number", True):
                values[key] = self._team.sum(float(np.sum(values[key])))
        return values

    def _keyed(self, conserved: Array, populations: Array) -> BySymbol[Array]:
        keys = (*self.model.conserved, *self.model.populations)
        return BySymbol(zip(keys, (*conserved, *populations), strict=True))

    def _times(self, levels: Indices | None) -> Array:
        return self._run.times(np.array([self.steps]) if levels is None else levels)

    def _levels(self, snapshots: Snapshots) -> Indices | None:
        return levels_of(snapshots, self._run, math.prod(self._sweeps.shape), self._limit)
