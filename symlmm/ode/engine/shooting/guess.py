"""Where a search starts, on any mesh."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from symlmm.data.spline import Basis
from symlmm.errors import IntegrationError
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Variable

Course: TypeAlias = Callable[[Array], Array]  # of the share of the horizon


@dataclass(frozen=True, kw_only=True)
class Guess:
    basis: Basis
    inputs: Array  # with coefficients in that basis
    states: Mapping[Variable, Course]

    def inputs_on(self, problem: StatedProblem, basis: Basis) -> Array:
        rows, rest = np.split(self.inputs, [len(problem.controls) * self.basis.size])
        if basis is self.basis:
            return self.inputs
        samples = (self.basis.values(row, basis.sites) for row in rows.reshape(-1, self.basis.size))
        return np.concatenate([*map(basis.interpolate, samples), rest])

    def point(self, problem: StatedProblem, basis: Basis) -> Array:
        """A state without a course keeps its initial value, or runs straight to its final one."""
        inputs, shares = self.inputs_on(problem, basis), basis.knots[1:]
        free = len(problem.controls) * basis.size + len(problem.free)
        courses = [self.states.get(x) or self._straight(problem, x) for x in problem.states]
        return np.concatenate([inputs[:free], np.transpose([c(shares) for c in courses]).ravel()])

    def _straight(self, problem: StatedProblem, x: Variable) -> Course:
        ends = [problem.initial[x]]
        for relation in problem.terminal_constraints:
            if relation.is_Equality and x in relation.args:
                ends += [
                    side
                    for side in relation.args
                    if problem.variables(side) <= problem.parameters.keys()
                ]
        values = dict(zip(reversed(problem.parameters), self.inputs[::-1], strict=False))
        first, last = (problem.evaluated(value, values) for value in (ends[0], ends[-1]))
        return lambda shares: first + (last - first) * shares

    def within_bounds(self, problem: StatedProblem, share: float) -> "Guess | None":
        """With each control that has two bounds at this share of their range, if any has."""
        inputs, size = self.inputs.copy(), self.basis.size
        for k, u in enumerate(problem.controls):
            low, high = problem.bounds.get(u, (-np.inf, np.inf))
            if np.isfinite(high - low):
                inputs[k * size : (k + 1) * size] = low + share * (high - low)
        return None if np.array_equal(inputs, self.inputs) else replace(self, inputs=inputs)

    def simulated(self, sweeps: Sweeps, mesh: Mesh) -> "Guess | None":
        """With the states that its controls give, if those stay finite."""
        setup = replace(sweeps.setup, mesh=mesh)
        with suppress(IntegrationError), sweeps.changed(setup).borrow() as session:
            session.forward(self.inputs_on(setup.problem, mesh.basis))
            return replace(self, states=courses(setup.problem, session.nodes(), session.states()))
        return None


def courses(problem: StatedProblem, shares: Array, states: Array) -> dict[Variable, Course]:
    """From a row for each state."""

    def through(row: Array) -> Course:
        return lambda wanted: np.interp(wanted, shares, row)

    return dict(zip(problem.states, map(through, states), strict=True))
