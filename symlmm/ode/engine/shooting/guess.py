"""Where a search starts, on any mesh."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
import sympy as sp

from symlmm.data.spline import Basis
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Variable

Course: TypeAlias = Callable[[Array], Array]  # of the share of the horizon


def through(shares: Array, values: Array) -> Course:
    return cast(Course, partial(np.interp, xp=shares, fp=values))


def courses(keys: Sequence[Variable], shares: Array, rows: Array) -> dict[Variable, Course]:
    return {key: through(shares, row) for key, row in zip(keys, rows, strict=True)}


def _chained(outer: Course, inner: Course, shares: Array) -> Array:
    return outer(inner(shares))


@dataclass(frozen=True, kw_only=True)
class Warmth:
    """What a solution nearby has found out."""

    sizes: Array
    costates: Sequence[Course]
    pushes: Sequence[Course]  # of each constraint: the sum of its multipliers up to a time
    idle: frozenset[int]  # goals that the others imply
    is_stiff: bool
    tight: frozenset[int] | None  # limits that had to be held between the knots


@dataclass(frozen=True, kw_only=True)
class Guess:
    basis: Basis
    inputs: Array  # with coefficients in that basis
    states: Mapping[Variable, Course]
    warmth: Warmth | None = None
    holds_horizon: bool = False  # above half of its own, until the constraints are met
    is_receding: bool = False  # whether its start is measured, and may miss a constraint
    phase_times: Array | None = None  # if they are not the mesh's own
    clock: Course | None = None  # the share at which all of these are read, for each of the mesh

    def retimed(self, shares: Array, read_at: Array) -> "Guess":
        clock = through(shares, read_at)
        return replace(self, clock=partial(_chained, self.clock, clock) if self.clock else clock)

    def unclocked(self) -> "Guess":
        """With the clock in the courses of its states and multipliers, but not of its inputs."""
        if not (clock := self.clock):
            return self
        states = {x: partial(_chained, course, clock) for x, course in self.states.items()}
        if warmth := self.warmth:
            costates, pushes = (
                [partial(_chained, c, clock) for c in each]
                for each in (warmth.costates, warmth.pushes)
            )
            warmth = replace(warmth, costates=costates, pushes=pushes)
        return replace(self, states=states, warmth=warmth, clock=None)

    def read_at(self, shares: Array) -> Array:
        return self.clock(shares) if self.clock else shares

    def parameters(self, problem: StatedProblem) -> Array:
        return self.inputs[len(problem.controls) * self.basis.size :]

    def inputs_on(self, problem: StatedProblem, basis: Basis) -> Array:
        if basis is self.basis and not self.clock:
            return self.inputs
        rows = self.inputs[: len(problem.controls) * self.basis.size].reshape(-1, self.basis.size)
        samples = self.basis.values(rows.T, self.read_at(basis.sites)).T
        return np.concatenate([*map(basis.interpolate, samples), self.parameters(problem)])

    def restated(self, problem: StatedProblem, other: StatedProblem) -> "Guess":
        """For a variant of the problem, or from one. New controls are 0."""
        if other is problem:
            return self
        rows = dict(
            zip(
                problem.controls,
                self.inputs[: len(problem.controls) * self.basis.size].reshape(-1, self.basis.size),
                strict=True,
            )
        )
        given = other.parameters | dict(
            zip(problem.parameters, self.parameters(problem), strict=True)
        )
        controls = (rows.get(u, np.zeros(self.basis.size)) for u in other.controls)
        return replace(
            self, inputs=np.concatenate([*controls, [given[k] for k in other.parameters]])
        )

    def states_at(self, problem: StatedProblem, shares: Array) -> Array:
        """A state without a course keeps its initial value, or runs straight to its final one."""
        read = self.read_at(shares)
        return np.transpose(
            [
                self.states[x](read) if x in self.states else self._straight(problem, x, read)
                for x in problem.states
            ]
        )

    def _straight(self, problem: StatedProblem, x: Variable, shares: Array) -> Array:
        ends: list[sp.Expr] = [problem.initial[x]]
        for relation in problem.terminal_constraints:
            if relation.is_Equality and x in relation.args and x not in problem.functionals:
                sides = relation.args
                ends += [s for s in sides if problem.variables(s) <= problem.parameters.keys()]
        parameters = self.parameters(problem)
        first, last = (problem.number(value, parameters) for value in (ends[0], ends[-1]))
        return first + (last - first) * shares

    def stands_still(self, problem: StatedProblem) -> bool:
        """Whether all its states do, though the problem has goals that are hard to reach."""
        has_goals = any(c.is_terminal and c.is_equation for c in problem.constraints)
        if self.states or problem.is_linear or not has_goals:
            return False
        return not np.ptp(self.states_at(problem, np.array([0.0, 1.0])), axis=0).any()

    def within_bounds(self, problem: StatedProblem, share: float) -> "Guess | None":
        """With each control that has two bounds at this share of their range, if any has."""
        inputs, size = self.inputs.copy(), self.basis.size
        for k, u in enumerate(problem.controls):
            low, high = problem.bounds.get(u, (-np.inf, np.inf))
            if np.isfinite(high - low):
                inputs[k * size : (k + 1) * size] = low + share * (high - low)
        return None if np.array_equal(inputs, self.inputs) else replace(self, inputs=inputs)

    def longer(self, problem: StatedProblem, factor: float) -> "Guess | None":
        """If the horizon is a free parameter ; unless this was its longest."""
        if (key := problem.free_end) is None:
            return None
        inputs, place = self.inputs.copy(), problem.free.index(key) - len(problem.parameters)
        longest = problem.bounds.get(key, (0, np.inf))[1]
        inputs[place] = min(problem.start + factor * (inputs[place] - problem.start), longest)
        is_new = inputs[place] > self.inputs[place] or not self.holds_horizon
        return replace(self, inputs=inputs, holds_horizon=True, warmth=None) if is_new else None
