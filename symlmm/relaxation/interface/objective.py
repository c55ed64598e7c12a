"""The door for costs: the arguments of `gradient` in, what the engine evaluates out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from symlmm import arguments, formulas
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.data.experiment import Experiment, experiments_in
from symlmm.data.measurement import Measurement, listed
from symlmm.errors import InputError
from symlmm.relaxation.engine.costs.final import DATA_ADVICE, FinalCost, FinalDensity
from symlmm.relaxation.engine.costs.measured import Measured
from symlmm.relaxation.engine.costs.roughness import Roughness
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.interface.inputs import InputChecker
from symlmm.types import Formula, Inputs, Variable

Measurements: TypeAlias = Sequence[Measurement] | Measurement
Running: TypeAlias = tuple[sp.Expr, tuple[Variable, ...]]  # a running cost, and its data


@dataclass(slots=True, kw_only=True)
class StatedCost:
    """A cost as the user gave it."""

    target: Inputs | None
    cost: Formula | None
    running_cost: Formula | None
    measurements: Measurements | None
    roughness: Mapping[Variable, float] | None
    experiments: Sequence[Experiment]


@dataclass(slots=True, kw_only=True)
class CheckedCost:
    """`data` are the keys of the inputs that only the costs know."""

    final: FinalCost
    running: Running | None
    measured: list[Measured | None]  # for each run
    roughness: Roughness | None
    experiments: Sequence[Experiment]
    data: tuple[Variable, ...]


class ObjectiveChecker:
    def __init__(self, run: Discretization, checker: InputChecker, limit: float) -> None:
        self._run, self._model, self._checker, self._limit = run, run.model, checker, limit
        self._own = {*run.model.conserved, *run.model.populations, *run.model.setting.declared}
        self._densities: dict[Running, FinalDensity] = {}
        self._running: set[Running] = set()
        self._measured: dict[tuple[Measurement, ...], Measured] = {}  # the last, which loops repeat

    def __call__(self, inputs: Inputs, stated: StatedCost) -> CheckedCost:
        model, density, running, target = self._model, None, None, stated.target
        data: tuple[Variable, ...] = ()
        if stated.cost is not None:
            key = self._with_data(stated.cost, "cost", inputs)
            if key not in self._densities:
                self._densities[key] = FinalDensity(model, *key, self._run.horizon)
            density, data = self._densities[key], key[1]
            warn_of_jumps(density.jumps)
        if stated.running_cost is not None:
            running = self.running(stated.running_cost, inputs)
            data = tuple(dict.fromkeys((*data, *running[1])))
        final = FinalCost(target=None, tracked=[], density=density)
        if target is not None and arguments.keyed(target, "target", model.conserved):
            final.target = self._checker.stack(model.conserved, target, "The target")
            final.tracked = [key in target for key in model.conserved]
        own = () if stated.measurements is None else listed(stated.measurements)
        experiments = experiments_in(stated.experiments, model.parameters, bool(own))
        measured = self._measurements([each.measurements for each in experiments] or [own])
        roughness = None if stated.roughness is None else Roughness(self._run, stated.roughness)
        if not (final.tracked or density or running or any(measured) or roughness):
            raise InputError(
                "There is no cost: give target={u: values}, cost=<density>, "
                "running_cost=<density>, measurements=[…], or several."
            )
        return CheckedCost(
            final=final,
            running=running,
            measured=measured,
            roughness=roughness,
            experiments=experiments,
            data=data,
        )

    def running(self, given: Formula, inputs: Inputs) -> Running:
        found = formula, data = self._with_data(given, "running_cost", inputs)
        if found not in self._running:
            known = (*self._model.conserved, *formulas.variables(data, "Inputs"))
            arguments.distinct((*known, *self._model.setting.declared))
            self._model.setting.checked(formula, "running_cost", known, DATA_ADVICE)
            self._running.add(found)
        return found

    def _with_data(self, given: Formula, name: str, inputs: Inputs) -> Running:
        formula = formulas.expression(given, name)
        wanted = formulas.used(formula) - self._own
        return formula, tuple(key for key in arguments.keyed(inputs, "the inputs") if key in wanted)

    def _measurements(self, lists: Sequence[tuple[Measurement, ...]]) -> list[Measured | None]:
        last = self._measured
        self._measured = found = {
            own: last.get(own) or Measured(self._run, own, self._limit) for own in lists if own
        }
        warn_of_jumps([jump for each in found.values() for jump in each.jumps])
        return [found.get(own) for own in lists]
