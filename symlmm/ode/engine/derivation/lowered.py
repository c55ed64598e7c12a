"""A problem in the kernel's symbols."""

from collections.abc import Callable, Iterable, Sequence

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen.expressions import Names, lower, symbols
from symlmm.codegen.functions import Grouped
from symlmm.codegen.program import Program
from symlmm.formulas import distinct_nodes, is_variable
from symlmm.ode.engine.derivation.switches import TIME, Switches
from symlmm.ode.engine.marks import marked_lookups, switches_of_limits
from symlmm.ode.statement.problem import StatedProblem
from symlmm.ode.statement.shapes import Shape
from symlmm.types import Variable

Statements = list[tuple[str, sp.Expr]]  # each value, after the C that stores it


class LoweredProblem:
    """The problem in the kernel's symbols, on the fraction s = t/T of the horizon.

    The horizon T follows the parameters in p, and the running cost follows the states in y.
    The problem's parts are the lines of the `program`, which takes every derivative.
    """

    def __init__(self, problem: StatedProblem, has_loops: bool = True) -> None:
        self.y = symbols("y[{}]", len(problem.states))
        self.u = symbols("u[{}]", len(problem.controls))
        *self.p, self.horizon = symbols("p[{}]", len(problem.parameters) + 1)
        theirs = (*problem.unknowns, *problem.parameters, problem.time)
        ours = (*self.y, *self.u, *self.p, sp.Rational(problem.start) + self.horizon * TIME)
        self.names = dict(zip(theirs, ours, strict=True)) | problem.tables
        self.varying = self.p if problem.horizon.is_number else [*self.p, self.horizon]
        self.free = [self.names[key] for key in problem.moved]
        self.free += [self.horizon] * (
            not problem.variables(problem.horizon).isdisjoint(problem.moved)
        )
        self._parts, self._is_dated = problem.parts, problem.start != 0
        marked = {self._dates_first(lower(node, self.names)) for node in marked_lookups(problem)}
        self.switches = Switches([*self.p, self.horizon], len(problem.tables), marked)
        has_parts = bool(problem.parts.named)
        self.program = Program(
            splits=has_parts, gates=has_parts and not _is_tame([*problem.rates, *problem.sampled])
        )
        self.parts: list[sp.Expr] = []
        rates = [*(problem.unshaped if has_loops else problem.reduced), problem.rates[-1]]
        self.rates = [self.horizon * rate for rate in self._lowered(rates, self._smooth)]
        self.rate_parts = list(self.parts)
        self.looped = [  # each shape's term, for the numbers `at` and the `factor` of one of them
            sp.Symbol("factor")
            * self.horizon
            * self._smooth(shape.term, self.names | slot_names(problem, shape))
            for shape in (problem.shapes if has_loops else ())
        ]
        for node in switches_of_limits(problem):
            self._smooth(node, self.names)
        self.hamiltonian = weighted_sum(symbols("q[{}]", len(self.rates)), self.rates)

    def sampled(self, values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Formulas that are taken at single times, and so find their own branches."""
        return self._lowered(values, lower)

    def _lowered(
        self, values: Sequence[sp.Expr], convert: Callable[[sp.Expr, Names], sp.Expr]
    ) -> list[sp.Expr]:
        names = dict(self.names)
        for name, part in self._parts.behind(values).items():
            self.parts.append(convert(part, names))
            (names[name],) = self.program.define(self.parts[-1:])
        return [convert(value, names) for value in values]

    def _smooth(self, formula: sp.Expr, names: Names) -> sp.Expr:
        return self.switches.replaced(self._dates_first(lower(formula, names)))

    def _dates_first(self, formula: sp.Expr) -> sp.Expr:
        """In t − p, the start and p cancel before the elapsed time can lose its digits."""
        if not self._is_dated:
            return formula

        def regrouped(total: sp.Expr) -> sp.Expr:
            fixed, rest = total.as_independent(TIME, *self.y, *self.u, as_Add=True)
            return Grouped(fixed) + rest if fixed.is_Add and rest.has(TIME) else total

        return formula.replace(lambda node: node.is_Add, regrouped)

    def gradient(self, value: sp.Expr, by: Sequence[sp.Symbol]) -> list[sp.Expr]:
        return self.program.pullback([sp.S.One], [value], by)

    def derivative(self, value: sp.Expr, by: sp.Symbol) -> sp.Expr:
        return self.program.pushforward([value], {by: sp.S.One})[0]

    def changes(
        self, values: Sequence[sp.Expr], with_time: bool = False, more: Sequence[sp.Symbol] = ()
    ) -> list[sp.Expr]:
        """Their tangents by the controls, the parameters and perhaps the time, in lane d."""
        moving = (*self.u, *self.varying, *more, *[TIME] * with_time)
        return self.program.pushforward(values, {x: sp.Symbol(f"d{x}[d]") for x in moving})

    def additions(self, value: sp.Expr, **targets: Sequence[sp.Symbol]) -> Statements:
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


def _is_tame(values: Iterable[sp.Expr]) -> bool:
    """Whether there is no branch, root or overflow that could leave 0 × ∞ in a derivative."""
    return all(
        not node.args
        or is_variable(node)
        or isinstance(node, sp.Add | sp.Mul | sp.sin | sp.cos | sp.tanh)
        or (node.is_Pow and node.exp.is_Integer)
        for node in distinct_nodes(*values)
    )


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
