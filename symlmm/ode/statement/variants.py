"""A problem restated for multiple shooting: without convex kinks, or with a clock for phases."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.ode.statement.constraints import Constraint, convex_branches
from symlmm.ode.statement.functionals import Accumulated
from symlmm.ode.statement.problem import Clock, StatedProblem
from symlmm.types import Variable

_TIMES = np.linspace(0, 1, 201)


def in_phases(problem: StatedProblem) -> StatedProblem:
    """Between two fixed shares of the mesh, the time runs as two further parameters say."""
    clock, other = Clock(*map(sp.Dummy, Clock._fields)), problem.copied()
    length = problem.length(np.array([*problem.parameters.values()]))
    other.parameters = problem.parameters | dict(zip(clock, (0.0, length, 0.0, 1.0), strict=True))
    other.clock, other.horizon = clock, clock.span / (clock.last - clock.first)
    return other


class Slacks:
    """Where less of a kink is better, a new unknown that is at least each branch can replace it.

    Which of them are so depends on the parameters' `values`, and is summed up in `signs`.
    """

    def __init__(self, problem: StatedProblem, values: Mapping[Variable, float]) -> None:
        self._problem, self._values = problem, values
        self.signs: list[int] = []
        self._new: dict[tuple[sp.Expr, bool], sp.Symbol] = {}
        self._limits: list[Constraint] = []
        self._integrands: dict[Variable, sp.Expr] = {}
        ends = [problem.terminal_cost, *(c.excess for c in problem.constraints if c.is_terminal)]
        self._ends = sp.Tuple(*ends)
        self._running = self._relaxed(problem.running_cost, 1, False)
        self._terminal = self._relaxed(problem.terminal_cost, 1, True)
        self._constraints = [
            c if c.is_equation else replace(c, excess=self._relaxed(c.excess, 1, c.is_terminal))
            for c in problem.constraints
        ]

    def applied(self) -> StatedProblem:
        if not self._new:
            return self._problem
        other = self._problem.copied()
        other.slacks = tuple(self._new.values())
        numbers = [slack for (_, is_terminal), slack in self._new.items() if is_terminal]
        other.controls += tuple(slack for slack in other.slacks if slack not in numbers)
        other.free += tuple(numbers)
        other.parameters = dict.fromkeys(other.free, 0.0) | other.parameters
        other.running_cost, other.terminal_cost = self._running, self._terminal
        every = [*self._constraints, *self._limits]
        other.constraints = sorted(every, key=lambda each: not each.is_terminal)
        other._rates = other._rates | self._integrands
        other._named = other._named | {self._running: "running_cost"}
        other._reduce()
        return other

    def _is_kinked(self, value: sp.Expr) -> bool:
        nodes = set(formulas.distinct_nodes(value))
        if any(
            self._is_kinked(node.operands[0]) for node in nodes if isinstance(node, Accumulated)
        ):
            return True
        kinks = (node for node in nodes if isinstance(node, sp.Abs | sp.Max | sp.Min))
        return not formulas.used(sp.Tuple(*kinks)).isdisjoint(self._problem.unknowns)

    def _relaxed(self, value: sp.Expr, sign: int, is_terminal: bool) -> sp.Expr:
        """For a formula of which `sign` times less is better."""
        if not sign or not self._is_kinked(value):
            return value
        if value.is_Add:
            return sp.Add(*(self._relaxed(term, sign, is_terminal) for term in value.args))
        if value.is_Mul:
            kinked, rest = sp.sift(value.args, self._is_kinked, binary=True)
            self.signs.append(own := self._sign_of(sp.Mul(*rest)) if len(kinked) == 1 else 0)
            return sp.Mul(*rest, self._relaxed(sp.Mul(*kinked), sign * own, is_terminal))
        if isinstance(value, Accumulated):
            uses = sum(node == value for node in sp.preorder_traversal(self._ends))
            if uses == 1 or self._is_only_limited(value):
                self._integrands[value] = self._relaxed(self._problem._rates[value], sign, False)
            return value
        if not (branches := convex_branches(value, sign)):
            return value
        if (key := (sign * value, is_terminal)) not in self._new:
            slack = self._new[key] = sp.Dummy(formulas.brief(sign * value))
            stated = sp.Le(sign * value, slack, evaluate=False)
            for branch in branches:
                excess = self._relaxed(branch, 1, is_terminal) - slack
                self._limits.append(
                    Constraint(stated=stated, excess=excess, is_terminal=is_terminal)
                )
        return sign * self._new[key]

    def _is_only_limited(self, integral: Accumulated) -> bool:
        """Whether all that hold it are terminal costs and inequalities that rise with it."""
        equations = (c.excess for c in self._problem.constraints if c.is_equation)
        slopes = (end.diff(integral) for end in self._ends if end.has(integral))
        return not sp.Tuple(*equations).has(integral) and all(self._sign_of(d) > 0 for d in slopes)

    def _sign_of(self, factor: sp.Expr) -> int:
        """0 unless it is the same wherever the bounds allow."""
        problem, keys = self._problem, formulas.used(factor)
        fixed = {key: value for key, value in self._values.items() if key not in problem.free}
        if keys <= {*fixed, problem.time}:
            length = problem.length(np.array([*self._values.values()]))
            found = problem.evaluated(
                factor, fixed | {problem.time: problem.start + length * _TIMES}
            )
            return int(found.min() >= 0) - int(found.max() <= 0)
        known = {key: sp.Float(value) for key, value in fixed.items()}
        for key in keys - fixed.keys():
            low = problem.bounds.get(key, (-np.inf,))[0]
            is_later = key in (problem.time, problem.horizon) and problem.start >= 0
            known[key] = sp.Dummy(positive=True) if low >= 0 or is_later else sp.Dummy(real=True)
        plain = factor.xreplace(known)
        return int(bool(plain.is_nonnegative)) - int(bool(plain.is_nonpositive))
