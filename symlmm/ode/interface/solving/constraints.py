"""A problem's constraints as rows: in each run, one at the horizon or one at every node."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.ode.engine.runs import Runs
from symlmm.optimize.problem import Constraints
from symlmm.types import Array, Numbers


class ConstraintRows:
    """`solve` runs the forward sweeps of the `runs` at a point."""

    def __init__(self, runs: Runs, solve: Callable[[Array], Runs]) -> None:
        self._runs, self._solve, problem = runs, solve, runs.each[0].setup.problem
        self._relations, self._terminal = problem.constraints, problem.terminal_count
        tables = [sweeps.setup.samples() for sweeps in runs.each]
        self._ends = np.cumsum([table.shape[1] for table in tables])
        outputs, times = np.hstack(tables)[:2]
        owners = outputs.astype(np.intp) - 1 - len(problem.measured)
        self._places = np.argsort(owners, kind="stable")[(owners < 0).sum() :]  # among the samples
        self._owners, self._times = owners[self._places], times[self._places]

    def _values(self, point: Array) -> Array:
        return np.concatenate([s.samples() for s in self._solve(point).sessions])[self._places]

    def _pullback(self, point: Array, weights: Array) -> Array:
        return self._solve(point).backward(cost=0, samples=self.seeds(weights))

    def _spans(self, point: Array) -> Array:
        traces = []
        for sweeps, session in zip(self._runs.each, self._solve(point).sessions, strict=True):
            with sweeps.changed(replace(sweeps.setup, traced=True)).borrow() as tracing:
                with suppress(IntegrationError):  # log(y) may well be infinite at t = 0
                    tracing.forward(session.inputs, start=session.start)
                traces.append(tracing.samples().reshape(len(sweeps.setup.problem.outputs) - 1, -1))
        own = np.ma.masked_invalid(np.hstack(traces)[-len(self._relations) :])
        return np.ma.ptp(own, axis=1).filled(0.0)

    def _name(self, row: int) -> str:
        time, run = self._times[row], np.searchsorted(self._ends, self._places[row], side="right")
        when = f"{time:.0%} of the horizon" if time else "t = 0"
        when = "the horizon" if self._owners[row] < self._terminal else when
        where = f" of experiment {run}" * (len(self._ends) > 1)
        return f"{self._relations[self._owners[row]]} at {when}{where}"

    def constraints(self) -> Constraints:
        equations = sum(relation.is_equation for relation in self._relations)
        return Constraints(
            values=self._values,
            pullback=self._pullback,
            equalities=int((self._owners < equations).sum()),
            owners=self._owners,
            spans=self._spans,
            name=self._name,
        )

    def seeds(self, multipliers: Array) -> list[Array]:
        """The weights of each run's samples in the Lagrangian."""
        weights = np.zeros(self._ends[-1])
        weights[self._places] = multipliers
        return np.split(weights, self._ends[:-1])

    def by_relation(self, multipliers: Array, shown: Array) -> BySymbol[Numbers]:
        """Those of a path constraint go to the nearest of the `shown` nodes."""
        places = np.interp(self._times, shown, np.arange(len(shown))).round().astype(int)
        found = BySymbol[Numbers]()
        for k, relation in enumerate(self._relations):
            own = self._owners == k
            row = np.bincount(places[own], multipliers[own], len(shown)).astype(float)
            found[relation.stated] = found.get(relation.stated, 0) + (
                row[-1] if relation.is_terminal else row
            )
        return found
