"""A problem's constraints as rows: one for each at the horizon, or one for each at every node."""

from collections.abc import Callable

import numpy as np

from symlmm.native import machine
from symlmm.ode.engine.session import Session
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.problem import Constraints
from symlmm.types import Array

_ROUND_OFF = 1e-14


class ConstraintRows:
    """`solve` runs the forward sweep at a point, and `by_point` rescales a gradient to it."""

    def __init__(
        self,
        problem: StatedProblem,
        solve: Callable[[Array], Session],
        by_point: Callable[[Array], Array],
        start: Array,
    ) -> None:
        self._solve, self._by_point, self._relations = solve, by_point, problem.constraints
        self._measured = sum(len(series.times) for series in problem.measurements)
        self._nodes, terminal = solve(start).nodes(), len(problem.terminal_constraints)
        counts = [1] * terminal + [len(self._nodes)] * len(problem.path_constraints)
        self._owners, self._terminal = np.repeat(np.arange(len(counts)), counts), terminal
        size = 8 * (4 * sum(counts) + 10 * len(start)) * len(start)
        machine.require_memory(size, "These constraints need", "Use fewer steps or coefficients.")
        self._known: tuple[Array, Array] | None = None

        # A constraint on nanomoles must not pass as met just because its numbers are small.
        row_sizes = np.maximum(abs(self._values(start)), abs(self._jacobian(start)).sum(axis=1))
        sizes = np.maximum.reduceat(row_sizes, np.cumsum([0, *counts[:-1]]))
        self._units = np.where(sizes > _ROUND_OFF, np.minimum(sizes, 1), 1)[self._owners]

    def _values(self, point: Array) -> Array:
        return self._solve(point).samples()[self._measured :]

    def _jacobian(self, point: Array) -> Array:
        """One discrete adjoint sweep a row."""
        if self._known is None or not np.array_equal(point, self._known[0]):
            session, rows = self._solve(point), []
            seed = np.zeros_like(session.samples())
            for k in range(self._measured, len(seed)):
                seed[k - 1], seed[k] = 0, 1
                rows.append(self._by_point(session.backward(cost=0, samples=seed)))
            self._known = point.copy(), np.array(rows)
        return self._known[1]

    def _name(self, row: int) -> str:
        name = str(self._relations[self._owners[row]])
        if row < self._terminal:
            return f"{name} at the horizon"
        node = (row - self._terminal) % len(self._nodes)
        return f"{name} at {self._nodes[node]:.0%} of the horizon" if node else f"{name} at t = 0"

    def constraints(self) -> Constraints:
        return Constraints(
            values=lambda point: self._values(point) / self._units,
            jacobian=lambda point: self._jacobian(point) / self._units[:, None],
            equalities=sum(relation.is_Equality for relation in self._relations),
            units=self._units,
            name=self._name,
        )

    def seeds(self, multipliers: Array) -> Array:
        """The weights of all samples in the Lagrangian."""
        return np.concatenate([np.zeros(self._measured), multipliers / self._units])
