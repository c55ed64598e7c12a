"""Relations as formulas that must be 0, or at most 0."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Relation, Variable

_MOST_BRANCHES = 32


@dataclass(frozen=True, kw_only=True)
class Constraint:
    """A relation with a kink, such as |u| <= 1, may come as several smooth ones."""

    stated: Relation
    excess: sp.Expr
    is_terminal: bool
    state: Variable | None = None  # whose bound it is

    @property
    def is_equation(self) -> bool:
        return bool(self.stated.is_Equality)

    def __str__(self) -> str:
        return formulas.brief(self.stated)


def relations(given: Sequence[Relation], name: str) -> tuple[Relation, ...]:
    for relation in (found := arguments.sequence(given, name)):
        if not getattr(relation, "is_Relational", False) or relation.rel_op == "!=":
            hint = "List each on its own."
            if isinstance(relation, bool | BooleanAtom):
                hint = (
                    "Python decides x == 0 at once, as SymPy does x >= 0 for a positive x. And "
                    "u.diff(t) is 0, unless u is written as a function u(t)."
                )
            raise InputError(
                f"{name} takes relations such as sympy.Eq(x, 0) or x <= 1, not {relation!r}. {hint}"
            )
    return found


def excess_of(relation: Relation) -> sp.Expr:
    return relation.lhs - relation.rhs if relation.is_Equality else relation.lts - relation.gts


def limits_of(x: Variable, bounds: Sequence[float]) -> list[Relation]:
    sides = zip((sp.Ge, sp.Le), bounds, strict=False)
    return [side(x, limit, evaluate=False) for side, limit in sides if math.isfinite(limit)]


def convex_branches(kink: sp.Expr, sign: int) -> tuple[sp.Expr, ...]:
    """If `sign` times a kink is the largest of some formulas, those; and else none."""
    if isinstance(kink, sp.Abs) and sign > 0:
        return kink.args[0], -kink.args[0]
    if isinstance(kink, sp.Max if sign > 0 else sp.Min):
        return tuple(sign * branch for branch in kink.args)
    return ()


def branches(excess: sp.Expr, unknowns: Collection[Variable]) -> list[sp.Expr]:
    """Formulas with fewer kinks in the `unknowns`, whose largest is this one."""
    choices = []
    for term in sp.Add.make_args(excess):
        number, rest = term.as_coeff_Mul()
        inner = convex_branches(rest, 1 if number > 0 else -1)
        if not inner or formulas.used(rest).isdisjoint(unknowns):
            choices.append([term])
        else:
            choices.append([abs(number) * b for each in inner for b in branches(each, unknowns)])
    if not 1 < math.prod(map(len, choices)) <= _MOST_BRANCHES:
        return [excess]
    return [sp.Add(*terms) for terms in itertools.product(*choices)]
