"""A problem in the kernel's symbols."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen import expressions
from symlmm.codegen.expressions import Names, gradient, lower, symbols
from symlmm.codegen.functions import Grouped
from symlmm.codegen.program import Program
from symlmm.formulas import used
from symlmm.ode.engine.derivation.switches import TIME, Switches
from symlmm.ode.statement.problem import StatedProblem
from symlmm.ode.statement.shapes import Shape
from symlmm.types import Variable


class LoweredProblem:
    """The problem in the kernel's symbols, on the fraction s = t/T of the horizon.

    The horizon T follows the parameters in p, and the running cost follows the states in y.
    """

    def __init__(self, problem: StatedProblem, has_loops: bool = True) -> None:
        self.y = symbols("y[{}]", len(problem.states))
        self.u = symbols("u[{}]", len(problem.controls))
        *self.p, self.horizon = symbols("p[{}]", len(problem.parameters) + 1)
        theirs = (*problem.states, *problem.controls, *problem.parameters, problem.time)
        ours = (*self.y, *self.u, *self.p, sp.Rational(problem.start) + self.horizon * TIME)
        self.names = dict(zip(theirs, ours, strict=True)) | problem.tables
        self.varying = self.p if problem.horizon.is_number else [*self.p, self.horizon]
        self.free = self.p[: len(problem.free)]
        self.free += [self.horizon] * bool(used(problem.horizon) & set(problem.free))
        self._is_dated = problem.start != 0
        self.switches = Switches([*self.p, self.horizon], bool(problem.tables))
        self.program, names = Program(), dict(self.names)
        self.parts: list[sp.Expr] = []
        for name, part in problem.parts.items():
            self.parts.append(self._smooth(part, names))
            (names[name],) = self.program.define(self.parts[-1:])
        rates = problem.unshaped if has_loops else problem.reduced
        self.rates = [self.rate(rate, names) for rate in (*rates, problem.running_cost)]
        self.looped = [  # each shape's term, for the numbers `at` and the `factor` of one of them
            sp.Symbol("factor") * self.rate(shape.term, self.names | slot_names(problem, shape))
            for shape in (problem.shapes if has_loops else ())
        ]
        self.hamiltonian = weighted_sum(symbols("q[{}]", len(self.rates)), self.rates)

    def rate(self, formula: sp.Expr, names: Names) -> sp.Expr:
        return self.horizon * self._smooth(formula, names)

    def _smooth(self, formula: sp.Expr, names: Names) -> sp.Expr:
        return self.switches.replaced(self._dates_first(lower(formula, names)))

    def gradient(self, value: sp.Expr, by: Sequence[sp.Symbol]) -> list[sp.Expr]:
        """Of a value that may hold the program's lines."""
        if self.program.defines_any(value):
            return self.program.pullback([sp.S.One], [value], by)
        return gradient(value, by)

    def derivatives(self, values: Sequence[sp.Expr], by: sp.Symbol) -> list[sp.Expr]:
        if any(map(self.program.defines_any, values)):
            return self.program.pushforward(values, {by: sp.S.One})
        return [expressions.derivative(value, by) for value in values]

    def _dates_first(self, formula: sp.Expr) -> sp.Expr:
        """In t − p, the start and p cancel before the elapsed time can lose its digits."""
        if not self._is_dated:
            return formula

        def regrouped(total: sp.Expr) -> sp.Expr:
            fixed, rest = total.as_independent(TIME, *self.y, *self.u, as_Add=True)
            return Grouped(fixed) + rest if fixed.is_Add and rest.has(TIME) else total

        return formula.replace(lambda node: node.is_Add, regrouped)

    def change(
        self, value: sp.Expr, with_time: bool = False, more: Sequence[sp.Symbol] = ()
    ) -> sp.Expr:
        """Its tangent by the controls, the parameters and perhaps the time, in lane d."""
        if self.program.defines_any(value):
            moving = (*self.u, *self.varying, *[TIME] * with_time)
            return self.program.pushforward([value], {x: sp.Symbol(f"d{x}[d]") for x in moving})[0]
        present = sorted(
            value.free_symbols & {*self.u, *self.varying, *more, *[TIME] * with_time}, key=str
        )
        changes = {x: sp.Symbol(f"d{x}[d]") for x in present}
        return sp.Add(
            *(changes[x] * by for x, by in zip(present, gradient(value, present), strict=True))
        )

    def additions(
        self, value: sp.Expr, **targets: Sequence[sp.Symbol]
    ) -> list[tuple[str, sp.Expr]]:
        """The nonzero derivatives of `value`, each with the place that it is added to."""
        targets = targets or {"by_y": self.y, "by_u": self.u, "by_p": self.varying}
        places = [f"{name}[{k}] +=" for name, by in targets.items() for k in range(len(by))]
        derivatives = self.gradient(value, [symbol for by in targets.values() for symbol in by])
        return [(place, d) for place, d in zip(places, derivatives, strict=True) if d != 0]

    def divisors(self) -> list[sp.Expr]:
        """The sums in the states that the dynamics divide by, outside any function."""
        found, pending = set(), self.rates[:-1]
        while pending:
            node = pending.pop()
            pending += node.args if node.is_Add or node.is_Mul else ()
            if node.is_Pow and node.exp.is_Integer and node.exp < 0 and node.base.is_Add:
                found.add(node.base)
        return [base for base in sp.ordered(found) if not base.free_symbols.isdisjoint(self.y)]

    def jacobian(self) -> dict[tuple[int, int], sp.Expr]:
        if self.parts:
            columns = [self.derivatives(self.rates[:-1], y) for y in self.y]
            entries = np.ndenumerate(np.array(columns, dtype=object).T)
            return {(i, j): entry for (i, j), entry in entries if entry != 0}
        column = {symbol: k for k, symbol in enumerate(self.y)}
        return {
            (row, column[symbol]): entry
            for row, rate in enumerate(self.rates[:-1])
            for symbol in sorted(rate.free_symbols & column.keys(), key=column.__getitem__)
            if (entry := expressions.derivative(rate, symbol)) != 0
        }


def slot_names(problem: StatedProblem, shape: Shape) -> dict[Variable, sp.Symbol]:
    """at[0] is the number of the state whose rate the term adds to."""
    return {
        key: sp.Symbol(f"{'y' if key in problem.dynamics else 'p'}[at[{k}]]")
        for k, key in enumerate(shape.slots, start=1)
    }


def weighted_sum(multipliers: Sequence[sp.Symbol], values: Sequence[sp.Expr]) -> sp.Expr:
    """The Lagrangian of the constraints that give each of these values a name."""
    pairs = [
        (q, -value) for q, value in zip(multipliers, values, strict=True) if not value.is_number
    ]
    return lagrangian([q for q, _ in pairs], [residual for _, residual in pairs])
