"""A cell that only relaxes, and its adjoint, arranged to need few multiplications.

Those bound the speed of a sweep. So factors that are the same in every cell are multiplied out
beforehand, and terms that several equilibria share are differentiated once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import sympy as sp

from symlmm.adjoint.lagrangian import step_residual
from symlmm.codegen.expressions import symbols
from symlmm.codegen.program import pulled_back

omega = sp.Symbol("omega")

Definitions = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Update:
    """Definitions for the whole row, groups of them for each cell, and the new fields."""

    constants: Definitions
    groups: list[Definitions]
    new: list[sp.Expr]


@cache
def relaxed() -> sp.Lambda:
    """The new population from the arriving one and its equilibrium, with ω = (γ + η)/(ε + γ).

    γ weighs the new slope in this step, and η the same slope in the next one: what is stored
    already holds that share. Q removes the slope, so the equilibrium is known before the step is
    solved.
    """
    f, arriving, target, gamma, eta, epsilon = sp.symbols("f arriving target gamma eta epsilon")
    slope = (target - f) / epsilon
    residual = step_residual([-1], [gamma, 0], 1, [f, arriving], [slope, 0])
    solved = -residual.subs(f, 0) / residual.diff(f)  # it is linear, and `solve` is slow to start
    stored = -step_residual([-1], [0, eta], 1, [0, f], [0, slope]).subs(f, solved)
    solution = sp.cancel(stored.subs(epsilon, (gamma + eta) / omega - gamma))
    return sp.Lambda((arriving, target), sp.collect(sp.expand(solution), [arriving, target]))


def implied(
    moments: sp.Matrix, fields: Sequence[sp.Symbol], totals: Sequence[sp.Expr]
) -> Definitions:
    """Q f = u gives one population a variable for free: the last that can be."""
    _, pivots = moments[:, ::-1].rref()
    unknown = [fields[-1 - k] for k in pivots]
    (solution,) = sp.linsolve(list(moments * sp.Matrix(fields) - sp.Matrix(totals)), unknown)
    return dict(zip(unknown, solution, strict=True))


class PlainCell:
    """In the kernel's symbols. The arriving populations are `lead` times the symbols f."""

    def __init__(
        self,
        moments: sp.Matrix,
        equilibrium: Sequence[sp.Expr],
        u: list[sp.Symbol],
        p: list[sp.Symbol],
        fixed: list[sp.Symbol],
    ) -> None:
        self._fixed = {omega, *p, *fixed}
        self._moments, self._equilibrium, self._u, self._p = moments, equilibrium, u, p
        self._f = symbols("f{}", len(equilibrium))

    def forward(self, lead: sp.Expr) -> Update:
        constants: Definitions = {}
        scale = self._constant(lead, constants)
        conserved = {
            u: scale * value
            for u, value in zip(self._u, self._moments * sp.Matrix(self._f), strict=True)
        }
        new = symbols("next{}", len(self._f))
        known = implied(self._moments, new, self._u)
        updated = {}
        for name, f, value in zip(new, self._f, self._equilibrium, strict=True):
            if name not in known:
                kept = self._hoisted(relaxed()(lead * f, 0), constants)
                pulled = sp.Add(*(relaxed()(0, term) for term in sp.Add.make_args(value)))
                updated[name] = kept + sp.factor_terms(self._hoisted(pulled, constants))
        return Update(
            constants=constants,
            groups=[conserved, updated],
            new=[known.get(name, name) for name in new],
        )

    def adjoint(self, lead: sp.Expr) -> Update:
        """The multipliers of u = Q f are g; those of the parameters follow them."""
        constants: Definitions = {}
        count, by = len(self._f), [*self._u, *self._p]
        fields, g = symbols("lambda{}", count + len(self._p)), symbols("g{}", len(by))
        patterns = _patterns(self._equilibrium)
        sums = symbols("sum{}", len(patterns))
        collected = {
            name: sp.Add(*map(sp.Mul, pattern, fields))
            for name, pattern in zip(sums, patterns, strict=True)
        }
        by_state = {}
        for name, value in zip(g, pulled_back(sums, list(patterns.values()), by), strict=True):
            content, rest = value.primitive()
            by_state[name] = self._constant(relaxed()(0, lead * content), constants) * rest
        kept = pulled_back(fields[:count], [relaxed()(lead * f, 0) for f in self._f], self._f)
        through_u = pulled_back(g[: len(self._u)], self._moments * sp.Matrix(self._f), self._f)
        new = [self._hoisted(a, constants) + b for a, b in zip(kept, through_u, strict=True)]
        new += [
            lead * field + share
            for field, share in zip(fields[count:], g[len(self._u) :], strict=True)
        ]
        needed = sp.Tuple(*by_state.values()).free_symbols
        return Update(
            constants=constants,
            groups=[{k: v for k, v in collected.items() if k in needed}, by_state],
            new=new,
        )

    def _hoisted(self, value: sp.Expr, constants: Definitions) -> sp.Expr:
        """A sum in which each term's constant factors are one symbol."""
        varying = value.free_symbols - self._fixed
        parts = (term.as_independent(*varying, as_Add=False) for term in sp.Add.make_args(value))
        return sp.Add(*(self._constant(fixed, constants) * rest for fixed, rest in parts))

    @staticmethod
    def _constant(value: sp.Expr, constants: Definitions) -> sp.Expr:
        if value in (0, 1):
            return value
        for name, known in constants.items():
            if value in (known, -known):
                return name if value == known else -name
        constants[name := sp.Symbol(f"c{len(constants)}")] = value
        return name


def _patterns(equilibrium: Sequence[sp.Expr]) -> dict[tuple[sp.Expr, ...], sp.Expr]:
    """E as a sum of constant vectors, such as (1, −1), each times a function of the state."""
    rows = [value.as_coefficients_dict() for value in equilibrium]
    patterns: dict[tuple[sp.Expr, ...], sp.Expr] = {}
    for term in sp.ordered({term for row in rows for term, weight in row.items() if weight != 0}):
        column = [sp.sympify(row.get(term, 0)) for row in rows]
        first = next(weight for weight in column if weight != 0)
        pattern = tuple(weight / first for weight in column)
        patterns[pattern] = patterns.get(pattern, 0) + first * term
    return patterns
