"""The relaxation in one cell and its adjoint, arranged to need few multiplications.

Those bound the speed of a sweep. So factors that are the same in every cell are multiplied out
beforehand, and terms that several equilibria share are differentiated once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.codegen.expressions import gradient, symbols

omega = sp.Symbol("omega")

Definitions = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Update:
    """Definitions for the whole row, groups of them for each cell, and the new fields."""

    constants: Definitions
    groups: list[Definitions]
    new: list[sp.Expr]


@cache
def _relaxed() -> sp.Lambda:
    """The new population from the arriving one and its equilibrium, with ω = γ/(ε + γ).

    This solves the implicit step. Q removes the source, so the equilibrium is known beforehand.
    """
    new, arriving, target, gamma, epsilon = sp.symbols("new arriving target gamma epsilon")
    residual = step_residual([-1], [gamma, 0], 1, [new, arriving], [(target - new) / epsilon, 0])
    (solution,) = sp.solve(residual.subs(epsilon, gamma * (1 - omega) / omega), new)
    return sp.Lambda((arriving, target), sp.collect(sp.expand(solution), [arriving, target]))


def pulled_back(
    multipliers: Sequence[sp.Expr], values: Sequence[sp.Expr], by: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """The Lagrangian's derivatives, for constraints that set new variables to these values."""
    return gradient(lagrangian(multipliers, [sp.Dummy() - value for value in values]), by)


class Cell:
    """In the kernel's symbols. The arriving populations are `lead` times the symbols f."""

    def __init__(
        self,
        moments: sp.Matrix,
        equilibrium: Sequence[sp.Expr],
        u: list[sp.Symbol],
        p: list[sp.Symbol],
    ) -> None:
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
        # Q f = u holds after the relaxation too, and so gives one population a variable for free.
        _, pivots = self._moments[:, ::-1].rref()
        implied = [new[-1 - k] for k in pivots]
        (solution,) = sp.linsolve(
            list(self._moments * sp.Matrix(new) - sp.Matrix(self._u)), implied
        )
        relaxed = {}
        for name, f, value in zip(new, self._f, self._equilibrium, strict=True):
            if name not in implied:
                kept = self._hoisted(_relaxed()(lead * f, 0), constants)
                pulled = sp.Add(*(_relaxed()(0, term) for term in sp.Add.make_args(value)))
                relaxed[name] = kept + sp.factor_terms(self._hoisted(pulled, constants))
        known = dict(zip(implied, solution, strict=True))
        return Update(
            constants=constants,
            groups=[conserved, relaxed],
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
            by_state[name] = self._constant(_relaxed()(0, lead * content), constants) * rest
        kept = pulled_back(fields[:count], [_relaxed()(lead * f, 0) for f in self._f], self._f)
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
        varying = value.free_symbols - {omega, *self._p}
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
