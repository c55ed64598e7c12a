"""A problem in the kernel's symbols."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen.expressions import Names, lower, symbols
from symlmm.codegen.functions import Grouped
from symlmm.codegen.program import Program
from symlmm.formulas import distinct_nodes, is_variable
from symlmm.ode.engine.derivation.implicit import ImplicitFormulas
from symlmm.ode.engine.derivation.switches import TIME, Switches
from symlmm.ode.engine.derivation.triggers import Triggers, located_jumps, watched
from symlmm.ode.engine.marks import marked_lookups, switches_of_limits
from symlmm.ode.statement.problem import StatedProblem
from symlmm.ode.statement.shapes import Shape
from symlmm.types import Variable

Statements = list[tuple[str, sp.Expr]]  # each value, after the C that stores it


class LoweredProblem:
    """The problem in the kernel's symbols, on the fraction s = t/T of the horizon.

    The horizon T follows the parameters in p, and the running cost follows the states in y.
    In u, the controls are followed by those of their rates that formulas hold, by s.
    The problem's parts are the lines of the `program`, which takes every derivative.
    """

    def __init__(
        self, problem: StatedProblem, has_loops: bool = True, locates_jumps: bool = False
    ) -> None:
        self.y = symbols("y[{}]", len(problem.states))
        self.u = symbols("u[{}]", len(problem.controls) + len(problem.control_rates))
        *self.p, self.horizon = symbols("p[{}]", len(problem.parameters) + 1)
        theirs = (*problem.states, *problem.controls, *problem.control_rates, *problem.parameters)
        self.names = dict(zip(theirs, (*self.y, *self.u, *self.p), strict=True)) | problem.tables
        self.elapsed = self.horizon * TIME
        if clock := problem.clock:
            self.elapsed = self.names[clock.begin] + self.horizon * (TIME - self.names[clock.first])
        if settling := problem.settling:
            self.elapsed = self.names[settling.offset] + self.names[settling.pace] * self.elapsed
        self.names[problem.time] = sp.Rational(problem.start) + self.elapsed
        for rate in problem.control_rates:
            self.names[rate] /= self.horizon
        self.varying = self.p if problem.horizon.is_number else [*self.p, self.horizon]
        self.free = [self.names[key] for key in problem.moved]
        self.free += [self.horizon] * (
            not problem.variables(problem.horizon).isdisjoint(problem.moved)
        )
        self._parts, self._is_dated = problem.parts, problem.start != 0
        marked = {self._dates_first(lower(node, self.names)) for node in marked_lookups(problem)}
        self.switches = Switches([*self.p, self.horizon], len(problem.tables), marked)
        self.triggers = Triggers()
        self._seams = set().union(*located_jumps(problem).values()) if locates_jumps else set()
        splits = bool(problem.parts.named or problem.implicit)
        self.program = Program(
            splits=splits, gates=splits and not _is_tame([*problem.rates, *problem.sampled])
        )
        self.parts: list[sp.Expr] = []
        self.implicit: ImplicitFormulas | None = None
        if problem.implicit:
            self.implicit = ImplicitFormulas(problem, self.program, self._equations)
            self.names |= self.implicit.stepped(self.implicit.solution)
        self._rates = [*(problem.unshaped if has_loops else problem.reduced), problem.rates[-1]]
        self._lower_rates()
        self.rate_parts = list(self.parts)
        self.looped = [  # each shape's term, for the numbers `at` and `own` of one of them
            sp.Symbol("own[0]")
            * self.horizon
            * self._smooth(shape.term, self.names | slot_names(problem, shape) | _own_names(shape))
            for shape in (problem.shapes if has_loops else ())
        ]
        for node in switches_of_limits(problem):
            self._smooth(node, self.names)
        conditions = ((k, e.when) for k, e in enumerate(problem.events) if e.when is not None)
        for (k, when), level in zip(conditions, self.followed(problem.levels), strict=True):
            self.triggers.add_event(k, level, isinstance(when, sp.Lt | sp.Gt))

    def _lower_rates(self) -> None:
        self.rates = [self.horizon * rate for rate in self.followed(self._rates)]
        self.hamiltonian = weighted_sum(symbols("q[{}]", len(self.rates)), self.rates)

    def for_second_derivatives(self) -> "LoweredProblem":
        if not self.implicit:
            return self
        other = copy(self)
        other.names = self.names | self.implicit.stepped(self.names)
        other._lower_rates()
        return other

    def sampled(self, values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Formulas that are taken at single times, and so find their own branches."""
        return self._lowered(values, lower, self.names)

    def outputs(self, problem: StatedProblem) -> list[sp.Expr]:
        """The problem's own, the events' settings, and the algebraic variables."""
        first = len(problem.outputs) - len(problem.limits)
        limits = (self.followed if problem.clock else self.sampled)(problem.limits)
        others = self.sampled([*problem.outputs[:first], *problem.settings, *problem.algebraic])
        return [*others[:first], *limits, *others[first:]]

    def followed(self, values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """And those whose branches the run holds."""
        return self._lowered(values, self._smooth, self.names)

    def _equations(self, values: Sequence[sp.Expr], unknowns: Names) -> list[sp.Expr]:
        self.parts += (found := self._lowered(values, self._smooth, {**self.names, **unknowns}))
        return found

    def _lowered(
        self, values: Sequence[sp.Expr], convert: Callable[[sp.Expr, Names], sp.Expr], names: Names
    ) -> list[sp.Expr]:
        names = dict(names)
        for name, part in self._parts.behind(values).items():
            self.parts.append(convert(part, names))
            (names[name],) = self.program.define(self.parts[-1:])
        return [convert(value, names) for value in values]

    def _smooth(self, formula: sp.Expr, names: Names) -> sp.Expr:
        lowered = self._dates_first(lower(watched(formula, self._seams), names))
        return self.triggers.replaced(self.switches.replaced(lowered))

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


def _own_names(shape: Shape) -> dict[Variable, sp.Symbol]:
    return {key: sp.Symbol(f"own[{k}]") for k, key in enumerate(shape.constants, start=1)}


def weighted_sum(multipliers: Sequence[sp.Symbol], values: Sequence[sp.Expr]) -> sp.Expr:
    """The Lagrangian of the constraints that give each of these values a name."""
    pairs = [
        (q, -value) for q, value in zip(multipliers, values, strict=True) if not value.is_number
    ]
    return lagrangian([q for q, _ in pairs], [residual for _, residual in pairs])
