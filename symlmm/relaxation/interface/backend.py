"""What a solver's methods share: its compiled sweeps, its checkers, and the keying of results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from symlmm import arguments, formulas
from symlmm.arguments import BySymbol
from symlmm.cache import digest
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.codegen.numeric import evaluated
from symlmm.data.experiment import Experiment, experiments_in
from symlmm.native.library import load
from symlmm.native.ranks import team_of
from symlmm.native.waiting import deriving
from symlmm.relaxation.engine.costs.objective import Objective
from symlmm.relaxation.engine.derivation import source
from symlmm.relaxation.engine.derivation.derived import KernelSpec
from symlmm.relaxation.engine.inversion.runners import Runners
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.kernel import NAME
from symlmm.relaxation.engine.runner import Runner
from symlmm.relaxation.engine.schedules.structs import boundary_codes
from symlmm.relaxation.engine.shortcut import Shortcut
from symlmm.relaxation.engine.snapshots import unweighted
from symlmm.relaxation.engine.sweeps import Sweeps
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.interface.inputs import InputChecker, Snapshots, by_symbol, levels_of
from symlmm.relaxation.interface.objective import ObjectiveChecker, StatedCost
from symlmm.relaxation.interface.pictures.scenes import Shore
from symlmm.relaxation.interface.readings import GaugeArray, Readings
from symlmm.relaxation.interface.results import (
    RelaxationGradient,
    RelaxationRun,
    Splines,
)
from symlmm.relaxation.interface.settings import Settings
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import (
    ADJOINTS,
    AdjointName,
    Array,
    Indices,
    Inputs,
    Numbers,
    Variable,
)


class Backend:
    def __init__(self, model: StatedModel, settings: Settings) -> None:
        self.model, self._settings, grid = model, settings, settings.grid
        self.team = team = team_of(settings.comm)
        with team.together():
            self.run = run = settings.discretization(model)
            self.limit, self.threads = settings.bytes_allowed(team), settings.thread_count(team)
            self.spec = KernelSpec(
                model=model, scheme=run.scheme, sides=grid.sides, is_limited=run.is_limited
            )
        self.runner = self._compiled(self.spec, 1.0)
        self.sweeps, self.screening = self.runner.sweeps, self.runner.screening
        self._shortcut = Shortcut(self.runner)
        self._others = lru_cache(maxsize=6)(self._compiled)
        team.require_same(
            grid=(grid.lower, grid.upper, grid.shape, *boundary_codes(grid)),
            horizon=run.horizon,
            epsilon=run.epsilon,
            step=run.dt,
            memory_limit=self.limit,
            controls=run.spline,
        )
        self.local_grid = grid._slab(*self.sweeps.slab) if team.size > 1 else grid
        self.checker = InputChecker(run, self.local_grid)
        self.objectives = ObjectiveChecker(run, self.checker, self.limit)

    def _compiled(self, spec: KernelSpec, share: float) -> Runner:
        """Within this share of the memory."""
        team = self.team
        with team.together():
            with deriving():
                kernel = source.kernel(spec, NAME)
            # One rank goes first, so that the others find the kernel in the cache.
            if team.rank == 0 < team.size - 1:
                load(kernel.code)
        with team.together():
            runner = Runner(Sweeps(kernel, self.run, team, self.threads, self.limit, share))
        team.require_same(model=digest(kernel.code.source.encode()))
        return runner

    def runner_for(self, spec: KernelSpec, share: float = 1.0) -> Runner:
        return self.runner if share == 1 and spec == self.spec else self._others(spec, share)

    def refined(self, factor: float) -> "Backend":
        """With this many times the cells along each axis."""
        grid, settings = self.run.grid, self._settings
        cells = [math.ceil(factor * count) for count in grid.shape]
        sides = grid.sides if grid.dimension == 2 else grid.sides[0]
        steps = settings.steps and math.ceil(settings.steps * factor)
        steps = None if self.model.diffusion else steps
        other = replace(
            settings,
            grid=Grid(grid.lower, grid.upper, cells, sides),
            steps=steps,
            scheme=self.run.scheme,
        )
        return Backend(self.model, other)

    def simulate(
        self, inputs: Inputs, snapshots: Snapshots, gauges: GaugeArray | None
    ) -> RelaxationRun:
        with self.team.together():
            checked, levels = self.checker.run_inputs(inputs), self.levels(snapshots)
            self.screening.warn_if_unstable(checked)
        return self.simulated(checked, levels, gauges)

    def simulated(
        self, checked: RunInputs, levels: Indices | None, gauges: GaugeArray | None = None
    ) -> RelaxationRun:
        model, readings = self.model, None
        history: Mapping[Variable, Array] | None = None
        splines = Splines(self.run, {q: checked.data[q].copy() for q in model.controls})
        found = self.runner.simulate(checked, levels, gauges, model.fields)
        equilibria, times = self.runner.equilibria, self.times(levels)
        if found.snapshots is not None:
            recorded = found.snapshots.swapaxes(0, 1)
            if equilibria:
                history = equilibria.keyed(recorded, checked, times)
            else:
                history = self.keyed(self.screening.moments(recorded), recorded)
        if gauges and found.readings is not None:
            arrays = found.readings.reshape(-1, *gauges.layout)
            readings = Readings(zip((*model.conserved, *model.fields), arrays, strict=True))
            setting, read = model.setting, gauges.times
            readings.others = {
                **dict(zip(model.parameters, checked.parameters, strict=True)),
                **dict(zip(setting.space, gauges.places.T, strict=True)),
                setting.time: read[:, None],
                **{q: splines(q, read)[:, None] for q in model.controls if q not in setting.spread},
            }
        return RelaxationRun(
            equilibria.keyed(found.final, checked, self.run.horizon)
            if equilibria
            else self.keyed(found.final, found.populations),
            grid=self.local_grid,
            t=times,
            snapshots=history,
            shown=model.conserved,
            gauges=gauges,
            readings=readings,
            splines=splines,
            shore=self._shore(checked, times),
        )

    def _shore(self, checked: RunInputs, times: Array) -> Shore | None:
        model, grid = self.model, self.local_grid
        if not model.water:
            return None
        known: dict[Variable, Array | float] = {}
        known.update(zip(model.parameters, checked.parameters, strict=True))
        moments = np.append(times, self.run.horizon)
        known[model.setting.time] = moments.reshape(-1, *(1,) * grid.dimension)
        rows = sorted(formulas.used(model.water.bed) - known.keys(), key=str)
        known.update(zip(rows, self.sweeps.cells.rows(rows, checked.data), strict=True))
        return Shore(
            depth=model.conserved[0],
            beds=evaluated(model.water.bed, known) + np.zeros((1, *grid.shape)),
            film=float(evaluated(model.water.film, known)),
        )

    def pullback(
        self, inputs: Inputs, terminal: Inputs, seeded: tuple[GaugeArray, Array] | None
    ) -> BySymbol[Numbers]:
        """As `adjoint`, with weights on the readings of gauges too."""
        with self.team.together():
            self.check_adjoint(self.runner, "discrete", has_gauges=bool(seeded))
            checked, seed = self.checker.run_inputs(inputs), self.checker.terminal(terminal)
        return by_symbol(
            self.model, self.runner.adjoint(checked, seed, "discrete", None, seeded)[0]
        )

    def quick(
        self, inputs: Inputs, target: Inputs | None, adjoint: AdjointName
    ) -> RelaxationGradient | None:
        """By the shortcut, if that serves."""
        if not (self._shortcut.applies and type(adjoint) is str and adjoint == "discrete"):
            return None
        initial, goal = self.checker.plain(inputs), self.checker.plain(target)
        if initial is None or goal is None or not (found := self._shortcut.gradient(initial, goal)):
            return None
        cost, by_fields, by_parameters = found
        values: BySymbol[Numbers] = BySymbol()
        for k, key in enumerate(inputs):  # iterating over an array ends in a slow error
            values[key] = by_fields[k]
        if len(by_parameters):
            values.update(zip(self.model.parameters, by_parameters.tolist(), strict=True))
        return RelaxationGradient(values, cost)

    def check_adjoint(self, runner: Runner, adjoint: AdjointName, has_gauges: bool) -> None:
        warn_of_jumps(runner.screening.jumps)
        runner.screening.require_adjoint(arguments.choice(adjoint, "adjoint", ADJOINTS), has_gauges)

    def checked(
        self, inputs: Inputs, stated: StatedCost, adjoint: AdjointName
    ) -> tuple[Study, RunInputs]:
        """The inputs are those that the study's runs share."""
        with self.team.together():
            parts, spec = self.objectives(inputs, stated), self.spec
            checked, cases = self.checker.with_cases(inputs, parts.experiments, parts.data)
        if parts.running and parts.running[0] != 0:
            spec = replace(spec, running_cost=parts.running[0], cost_data=parts.running[1])
        study = Study(
            runners=Runners(self.runner_for, spec, self.threads if len(cases) > 1 else 1, 1.0),
            final=parts.final,
            measured=parts.measured,
            roughness=parts.roughness,
            cases=cases,
            adjoint=adjoint,
        )
        runner = study.runners.costed
        with self.team.together():
            for k in range(len(parts.measured)):
                self.screening.warn_if_unstable(study.inputs_of(k, checked))
            self.check_adjoint(runner, adjoint, has_gauges=any(parts.measured))
            self.checker.warn_of_jumps(checked, *(case.inputs for case in cases))
        return study, checked

    def plain_study(
        self, inputs: Inputs, experiments: Sequence[Experiment]
    ) -> tuple[Study, RunInputs]:
        """Without a cost, and with half the memory for each kernel."""
        with self.team.together():
            experiments = experiments_in(experiments, self.model.parameters, False)
            checked, cases = self.checker.with_cases(inputs, experiments, ())
            self.screening.warn_if_unstable(checked)
            self.check_adjoint(self.runner, "discrete", has_gauges=True)
            self.checker.warn_of_jumps(checked)
        runners = Runners(self.runner_for, self.spec, self.threads, 0.5)
        return Study(
            runners=runners, final=Objective().final, measured=[None], roughness=None, cases=cases
        ), checked

    def shaped_like(self, inputs: Inputs, derivatives: RunInputs) -> BySymbol[Numbers]:
        """A field given as one number has one derivative."""
        values = by_symbol(self.model, derivatives)
        for key, given in inputs.items():
            if type(given) is np.ndarray and given.ndim:
                continue
            is_field = key not in self.model.parameters and key not in self.model.controls
            if is_field and arguments.is_single_number(given) and getattr(given, "is_number", True):
                values[key] = self.team.sum(float(np.sum(values[key])))
        return values

    def adjoint_snapshots(
        self, recorded: Array, levels: Indices, checked: RunInputs, adjoint: AdjointName
    ) -> BySymbol[Array]:
        """The adjoint populations λ, and E'(u)ᵀ λ under the conserved variables."""
        recorded = unweighted(recorded, levels, self.run, adjoint).swapaxes(0, 1)
        if self.runner.equilibria:
            return self.keyed(recorded, self.screening.by_populations(recorded))
        states = self.simulated(checked, levels).snapshots
        about = np.array([states[key] for key in self.model.conserved])
        return self.keyed(self.sweeps.project(checked.parameters, about, recorded), recorded)

    def keyed(self, conserved: Array, populations: Array) -> BySymbol[Array]:
        keys = (*self.model.conserved, *self.model.populations)
        return BySymbol(zip(keys, (*conserved, *populations), strict=True))

    def times(self, levels: Indices | None) -> Array:
        return self.run.times(np.array([self.run.steps]) if levels is None else levels)

    def levels(self, snapshots: Snapshots) -> Indices | None:
        return levels_of(snapshots, self.run, math.prod(self.sweeps.shape), self.limit)
