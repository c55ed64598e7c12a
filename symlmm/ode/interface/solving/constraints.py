"""A problem's constraints as rows: one for each at the horizon, or one for each at every node."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.setup import Setup
from symlmm.optimize.problem import Constraints
from symlmm.types import Array, Numbers


class ConstraintRows:
    """`solve` runs the forward sweep at a point, and `trace` gives all outputs at all nodes."""

    def __init__(
        self, setup: Setup, solve: Callable[[Array], Session], trace: Callable[[Array], Array]
    ) -> None:
        problem = setup.problem
        assert setup.mesh.nodes is not None
        self._solve, self._trace, self._relations = solve, trace, problem.constraints
        self._measured = replace(setup, with_constraints=False).samples().shape[1]
        self._nodes, self._terminal = setup.mesh.nodes, len(problem.terminal_constraints)
        counts = [1] * self._terminal + [len(self._nodes)] * (len(self._relations) - self._terminal)
        self._owners = np.repeat(np.arange(len(counts)), counts)
        self._unwanted = setup.input_count - setup.free_count

    def _values(self, point: Array) -> Array:
        return self._solve(point).samples()[self._measured :]

    def _pullback(self, point: Array, weights: Array) -> Array:
        session = self._solve(point)
        gradient = session.backward(cost=0, samples=self.seeds(weights), unwanted=self._unwanted)
        return gradient[: len(point)].copy()

    def _spans(self, point: Array) -> Array:
        traces = np.ma.masked_invalid(self._trace(point)[-len(self._relations) :])
        return np.ma.ptp(traces, axis=1).filled(0.0)

    def _name(self, row: int) -> str:
        name = str(self._relations[self._owners[row]])
        if row < self._terminal:
            return f"{name} at the horizon"
        node = (row - self._terminal) % len(self._nodes)
        return f"{name} at {self._nodes[node]:.0%} of the horizon" if node else f"{name} at t = 0"

    def constraints(self) -> Constraints:
        return Constraints(
            values=self._values,
            pullback=self._pullback,
            equalities=sum(relation.is_Equality for relation in self._relations),
            owners=self._owners,
            spans=self._spans,
            name=self._name,
        )

    def seeds(self, multipliers: Array) -> Array:
        """The weights of all samples in the Lagrangian."""
        return np.concatenate([np.zeros(self._measured), multipliers])

    def by_relation(self, multipliers: Array, shown: Array) -> BySymbol[Numbers]:
        """Those of a path constraint go to the nearest of the `shown` nodes."""
        places = np.interp(self._nodes, shown, np.arange(len(shown))).round().astype(int)
        found = BySymbol[Numbers]()
        for k, relation in enumerate(self._relations):
            own = multipliers[self._owners == k]
            is_terminal = k < self._terminal
            found[relation] = (
                own[0] if is_terminal else np.bincount(places, own, len(shown)).astype(float)
            )
        return found
