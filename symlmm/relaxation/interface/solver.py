"""The solver that a relaxation model compiles to."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.data.experiment import Experiment
from symlmm.errors import InputError
from symlmm.optimize.outcome import Callback
from symlmm.optimize.taylor import GradientCheck, taylor_test
from symlmm.relaxation.engine.watch.stability import Stability
from symlmm.relaxation.interface import export
from symlmm.relaxation.interface.backend import Backend
from symlmm.relaxation.interface.inputs import Snapshots, by_symbol
from symlmm.relaxation.interface.objective import Measurements, StatedCost
from symlmm.relaxation.interface.readings import GaugeArray, gauge_array
from symlmm.relaxation.interface.results import (
    RelaxationGradient,
    RelaxationOptimum,
    RelaxationRun,
    RelaxationSensitivities,
    Splines,
    restated,
)
from symlmm.relaxation.interface.settings import Settings
from symlmm.relaxation.interface.solving import methods
from symlmm.relaxation.interface.solving.grid_error import grid_error
from symlmm.relaxation.interface.solving.request import Request
from symlmm.relaxation.interface.solving.sensitivities import sensitivities
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.relaxation.statement.limit import Limit
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import (
    AdjointName,
    Bounds,
    Formula,
    Inputs,
    Method,
    Variable,
)


class RelaxationSolver:
    """What `RelaxationModel.compile` returns.

    Inputs are one dict. It holds every conserved variable, which then starts at equilibrium, or
    every population, each as a number, an array or a function of space; the model's fields,
    likewise; its controls, as numbers, functions or `coefficient_count` coefficients; and any
    parameters. A field may also be a formula in the parameters and space, and a conserved variable
    one in the fields too. `steps` and `dt` tell the time grid, and `is_aligned` whether it avoids
    interpolation.
    """

    def __init__(self, model: StatedModel, settings: Settings) -> None:
        self._settings, self._backend = settings, (backend := Backend(model, settings))
        self._team, self._checker, self._run = backend.team, backend.checker, (run := backend.run)
        self._runner, self._screening = backend.runner, backend.runner.screening
        self.model, self.scheme, self.limiter = model, run.scheme, run.is_limited
        self.grid, self.local_grid = run.grid, backend.local_grid
        self.horizon, self.epsilon = run.horizon, run.epsilon
        self.steps, self.dt, self.is_aligned = run.steps, run.dt, run.is_aligned
        self.coefficient_count = run.basis.size if model.controls else 0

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
        return self._backend.sweeps.kernel.code.source

    def export(
        self, folder: str | os.PathLike[str], name: str | None = None, *, running_cost: Formula = 0
    ) -> list[Path]:
        """Write stand-alone C: <name>.h, <name>.c and <name>_example.c. Returns their paths.

        All public names start with `name`, which by default is unique to this solver.
        """
        if self._team.size > 1:
            raise InputError("Exported C runs in one process; compile without comm= to export.")
        formula, _ = self._backend.objectives.running(running_cost, {})
        spec = replace(self._backend.spec, running_cost=formula)
        return export.write(self._backend.runner_for(spec), spec, folder, name)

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
            array = gauge_array(self._run, gauges, gauge_times, self._backend.limit)
        return self._backend.simulate(inputs, snapshots, array)

    def gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        running_cost: Formula | None = None,
        measurements: Measurements | None = None,
        roughness: Mapping[Variable, float] | None = None,
        experiments: Sequence[Experiment] = (),
        adjoint: AdjointName = "discrete",
    ) -> RelaxationGradient:
        """A cost and its derivatives by all inputs and parameters.

        target        {u: values} adds ½ Δx Σ (u − values)² at the horizon
        cost          adds Δx Σ of this density, in the conserved variables at the horizon, their
                      `model.initial` symbols, what the model declares, and further inputs as data
        running_cost  adds such a density's integral over space and time; it may hold controls
        measurements  each `Measurement` adds its misfit, at its gauge
        roughness     {key: weight} adds ½ weight ∫ (slope of a field or control)²
        experiments   each `Experiment` is a run with its own measurements. Their costs add up, but
                      the roughness counts once
        adjoint       "discrete" is the exact derivative; "continuous" has the scheme's error
        """
        is_plain = cost is running_cost is measurements is roughness is None and experiments == ()
        if is_plain and (quick := self._backend.quick(inputs, target, adjoint)) is not None:
            return quick
        stated = StatedCost(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
            experiments=experiments,
        )
        study, checked = self._backend.checked(
            inputs := restated(inputs, self.model), stated, adjoint
        )
        total, derivatives = study.gradient(checked, warns=True)
        return RelaxationGradient(self._backend.shaped_like(inputs, derivatives), total)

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
        with self._team.together():
            self._backend.check_adjoint(self._runner, adjoint, has_gauges=False)
            levels, checked = self._backend.levels(snapshots), self._checker.run_inputs(inputs)
            if levels is not None and not self._runner.equilibria:
                self._screening.require_uniform("An adjoint's snapshots")
            seed = self._checker.terminal(terminal)
            self._screening.warn_if_unstable(checked)
        derivatives, recorded = self._runner.adjoint(checked, seed, adjoint, levels)
        history = None
        if recorded is not None and levels is not None:
            history = self._backend.adjoint_snapshots(recorded, levels, checked, adjoint)
        values = by_symbol(self.model, derivatives)
        return RelaxationRun(
            values,
            grid=self.local_grid,
            t=self._backend.times(levels),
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
        experiments: Sequence[Experiment] = (),
        limits: Sequence[Limit] | Limit = (),
        controls: Sequence[Variable] | None = None,
        bounds: Bounds | None = None,
        method: Method | None = None,
        iterations: int = 1000,
        tolerance: float = 1e-8,
        tv_filter: bool = False,
        adjoint: AdjointName = "discrete",
        callback: Callback | None = None,
        progress: bool | None = None,
        starts: int = 1,
        seed: int = 0,
    ) -> RelaxationOptimum:
        """Minimize the cost of `gradient`, starting from `inputs`.

        limits     each `Limit` on the state must hold at every step, in every experiment
        controls   what may change: any inputs. By default the model's controls, or else the
                   initial fields
        bounds     {control: (lower, upper)}, where None leaves a side open
        method     for a fit to measurements, "least_squares", or "gauss_newton" with more than 128
                   unknowns; with limits "slsqp"; otherwise "lbfgs". "bb" is the paper's method
        tolerance  it has converged when the cost is estimated to be within this share of a minimum
        tv_filter  smooth the zigzags out of each step, which lowers the total variation
        callback   is given each `Iterate`, and stops the descent by returning True
        progress   shows a bar; by default only on a terminal
        starts     descents: from the inputs, and from points within the bounds that `seed` draws
        """
        stated = StatedCost(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
            experiments=experiments,
        )
        freed = self.model.controls or self.model.conserved
        freed = freed if controls is None else arguments.sequence(controls, "controls")
        request = Request(
            inputs=restated(inputs, self.model, freed),
            cost=stated,
            limits=limits,
            controls=controls,
            bounds=bounds,
            method=method,
            iterations=iterations,
            tolerance=tolerance,
            tv_filter=tv_filter,
            adjoint=adjoint,
            callback=callback,
            progress=progress,
            starts=starts,
            seed=seed,
        )
        best = methods.optimize(self._backend, request)
        best._refiner = partial(grid_error, self._backend, request.kept())
        return best

    def sensitivities(
        self,
        inputs: Inputs,
        *,
        gauges: ArrayLike,
        gauge_times: ArrayLike | None = None,
        controls: Sequence[Variable] | None = None,
        experiment: Experiment | None = None,
    ) -> RelaxationSensitivities:
        """`found[u][k]` is the derivative by k of what `simulate` reads of u, as [time, gauge].

        They are by the `controls`: by default all parameters, and the controls in time alone. They
        cost a sweep for every four numbers; for the derivatives of one number, use `gradient`.
        The run is that of the `inputs`, or of an `experiment` under them.
        """
        with self._team.together():
            array = GaugeArray(self._run, gauges, gauge_times, self._backend.limit)
        freed = () if controls is None else arguments.sequence(controls, "controls")
        inputs = restated(inputs, self.model, freed)
        return sensitivities(self._backend, inputs, array, controls, experiment)

    def check_gradient(
        self,
        inputs: Inputs,
        target: Inputs | None = None,
        *,
        cost: Formula | None = None,
        running_cost: Formula | None = None,
        measurements: Measurements | None = None,
        roughness: Mapping[Variable, float] | None = None,
        experiments: Sequence[Experiment] = (),
        adjoint: AdjointName = "discrete",
        seed: int = 0,
    ) -> GradientCheck:
        """A Taylor test of `gradient`, in a random direction of all the model's inputs.

        With a limiter, cells whose initial state is all 0, such as dry ones, stay so.
        """
        stated = StatedCost(
            target=target,
            cost=cost,
            running_cost=running_cost,
            measurements=measurements,
            roughness=roughness,
            experiments=experiments,
        )
        model = self.model
        study, checked = self._backend.checked(restated(inputs, model), stated, adjoint)
        keys = (*checked.fields.keys, *model.parameters, *model.fields, *model.controls)
        free = [key for key in keys if not checked.is_formula(key)]
        unknowns = Unknowns(model, self._team, checked, free, None)
        moved = checked.mapped(np.ones_like)
        if self._run.is_limited:  # which has no derivative where there is nothing at all
            moved.fields.values *= checked.fields.values.any(axis=0)
        return taylor_test(unknowns.problem(study.gradient), seed, unknowns.flat(moved))

    def stability(self, states: Inputs) -> Stability:
        """The von Neumann analysis at constant states: numbers, or arrays of any one shape."""
        self._screening.require_uniform("stability()")
        found = self._screening.analysis.analyse(*self._checker.states(states), modes=512)
        if found is None:
            raise InputError(self._screening.analysis.advice(None))
        return found
