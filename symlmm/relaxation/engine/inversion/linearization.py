"""What is observed in a study's runs, with its derivatives by tangent and by adjoint sweeps."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from symlmm.errors import IntegrationError
from symlmm.relaxation.engine.costs.density import Sum
from symlmm.relaxation.engine.costs.objective import Objective
from symlmm.relaxation.engine.costs.observed import Local, Observed
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.values import RunInputs
from symlmm.types import Array, Indices


class Linearization:
    """Formulas at points of each run, near some inputs; their values follow each other, by run."""

    def __init__(
        self,
        study: Study,
        shared: RunInputs,
        observed: Sequence[Observed],
        kinds: Sequence[Sequence[Mapping[sp.Expr, Indices]]],
    ) -> None:
        """Each run's points may serve several sets of `kinds`, which are the rows of `values`."""
        self._study, self._shared, self._observed = study, shared, observed

        def of_run(k: int) -> tuple[RunInputs, list[Local]]:
            read = study.read(observed[k], own := study.inputs_of(k, shared))
            return own, [observed[k].local(kind, read, own.parameters) for kind in kinds[k]]

        self._inputs, self._locals = zip(*study.each(of_run), strict=True)
        self.values = np.hstack([[local.values for local in own] for own in self._locals])

    def changes(self, count: int, change: Callable[[int], RunInputs]) -> Array:
        """[kind, point, direction], by tangent sweeps along changes of the shared inputs."""
        study, runner = self._study, self._study.runners.with_tangents(count)
        ends = np.cumsum([0, *(len(own[0].values) for own in self._locals)])
        found, most = np.empty((*self.values.shape, count)), runner.sweeps.kernel.directions

        def sweep(task: tuple[int, int]) -> None:
            k, first = task
            own, observed = self._inputs[k], self._observed[k]
            directions = range(first, min(first + most, count))
            moves = [study.change_of(k, self._shared, own, change(j)) for j in directions]
            reads = runner.tangents(own, moves, observed.gauges, observed.rows)
            for j, move, read in zip(directions, moves, reads, strict=True):
                rows = [local.change(read, move.parameters) for local in self._locals[k]]
                found[:, ends[k] : ends[k + 1], j] = rows

        tasks = [(k, first) for k in range(len(ends) - 1) for first in range(0, count, most)]
        with np.errstate(all="ignore"):
            study.runners.map(sweep, tasks)
        if not np.isfinite(found).all():
            raise IntegrationError("The tangent sweep blew up: a derivative is not finite.")
        return found

    def pulled_back(self, weights: Array) -> RunInputs:
        """The gradient of the values' sum with these weights, by one adjoint sweep for each run."""
        study, ends = self._study, np.cumsum([len(own[0].values) for own in self._locals])[:-1]

        def of_run(k: int) -> RunInputs:
            own = np.split(weights, ends, axis=1)[k]
            if not own.any():
                return self._inputs[k].mapped(np.zeros_like)
            parts = [local.weighted(row) for local, row in zip(self._locals[k], own, strict=True)]
            _, by_read, by_parameters = zip(*parts, strict=True)
            seeds = Sum(0.0, np.sum(by_read, axis=0), np.sum(by_parameters, axis=0))
            objective = Objective(observed=self._observed[k], of_readings=lambda *_: seeds)
            return study.runners.plain.gradient(self._inputs[k], objective, "discrete")[1]

        return study.summed(self._shared, study.each(of_run))
