"""A cost as the sum over runs: one for each experiment, or just one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from symlmm.errors import IntegrationError, LateMessage
from symlmm.native.calls import Found
from symlmm.optimize.conditions import Conditions
from symlmm.relaxation.engine.costs.final import FinalCost
from symlmm.relaxation.engine.costs.measured import Measured
from symlmm.relaxation.engine.costs.objective import Objective
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.costs.roughness import Roughness
from symlmm.relaxation.engine.inversion.runners import Runners
from symlmm.relaxation.engine.values import RunInputs
from symlmm.types import AdjointName, Array, Variable


@dataclass(frozen=True, kw_only=True)
class Case:
    """An experiment. Of its `inputs`, only the formulas and the arrays that are its `own` count."""

    inputs: RunInputs
    own: frozenset[Variable]
    parameters: Mapping[Variable, sp.Expr | float]


@dataclass(frozen=True, kw_only=True)
class Study:
    """Each run adds the `final` cost, the running one, and its own misfit; `roughness` counts once.

    Its methods take the inputs that the runs share, and give the derivatives by those.
    """

    runners: Runners
    final: FinalCost
    measured: Sequence[Measured | None]  # for each run
    roughness: Roughness | None
    cases: Sequence[Case] = ()
    adjoint: AdjointName = "discrete"

    @cached_property
    def conditions(self) -> Conditions:
        parameters = self.runners.run.model.parameters
        return Conditions(parameters, [case.parameters for case in self.cases])

    def each(self, function: Callable[[int], Found]) -> list[Found]:
        """Of each run's number, on all threads."""

        def placed(k: int) -> Found:
            try:
                return function(k)
            except IntegrationError as error:
                if self.cases:
                    message = error.args[0]
                    error.args = (LateMessage(lambda: f"In experiment {k}: {message}"),)
                raise

        return self.runners.map(placed, range(len(self.measured)))

    def inputs_of(self, k: int, shared: RunInputs) -> RunInputs:
        found = shared
        if self.cases:
            found = self._overlaid(k, shared, self.cases[k].inputs.mapped(np.copy))
            found.parameters = self.conditions.applied(np.array(shared.parameters))[k].tolist()
            if found.formulas:
                found.formulas.fill(found)
        self.runners.costed.screening.sources.require_places(found.parameters)
        return found

    def _overlaid(self, k: int, shared: RunInputs, base: RunInputs) -> RunInputs:
        arrays = base.arrays
        for key, values in shared.arrays.items():
            if key not in self.cases[k].own:
                arrays[key][...] = values
        return base

    def change_of(self, k: int, shared: RunInputs, own: RunInputs, change: RunInputs) -> RunInputs:
        """Of a run's `own` inputs, with a change of the shared ones."""
        found = change.mapped(np.copy)
        if self.cases:
            found = self._overlaid(k, change, own.mapped(np.zeros_like))
            slopes = self.conditions.jacobian(k, np.array(shared.parameters), len(own.parameters))
            found.parameters = (slopes @ change.parameters).tolist()
        if own.formulas:
            own.formulas.push_forward(own, found)
        return found

    def summed(self, shared: RunInputs, by_runs: Sequence[RunInputs]) -> RunInputs:
        """The transpose of that, but for the formulas, which each run has passed through."""
        if not self.cases:
            return by_runs[0]
        total, parameters = shared.mapped(np.zeros_like), np.array(shared.parameters)
        for case, by in zip(self.cases, by_runs, strict=True):
            for key in total.arrays.keys() - case.own:
                total.arrays[key][...] += by.arrays[key]
        rows = np.array([by.parameters for by in by_runs])
        total.parameters = self.conditions.pulled_back(rows, parameters, len(parameters)).tolist()
        return total

    def gradient(self, shared: RunInputs, warns: bool = False) -> tuple[float, RunInputs]:
        runner = self.runners.costed

        def of_run(k: int) -> tuple[float, RunInputs]:
            measured = self.measured[k]
            objective = Objective(final=self.final, observed=measured, of_readings=measured)
            return runner.gradient(self.inputs_of(k, shared), objective, self.adjoint, warns)

        costs, by_runs = zip(*self.each(of_run), strict=True)
        total, by = sum(costs), self.summed(shared, by_runs)
        if self.roughness:
            penalty, share = runner.penalty(shared, self.roughness)
            total += penalty
            by.add(share)
        return total, by

    def read(self, observed: Observed, own: RunInputs) -> Array:
        """[state or row, point]"""
        found = self.runners.plain.simulate(own, None, observed.gauges, observed.rows, warns=False)
        assert found.readings is not None
        return found.readings
