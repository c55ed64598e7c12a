"""The order conditions, and the coefficients that they determine."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TypeAlias

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.types import Formula

MAX_STEPS = 64

Pattern: TypeAlias = Sequence[Formula | None]  # None is to be solved for


def exact(value: Formula, name: str) -> sp.Expr:
    """A coefficient without floats: 0.1 becomes 1/10, and 1/3 typed in Python becomes 1/3."""
    try:
        expression = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expression = None
    if not isinstance(expression, sp.Expr) or expression.has(sp.nan, sp.oo, -sp.oo, sp.zoo, sp.I):
        raise InputError(f"{name} must hold finite real numbers or SymPy symbols, not {value!r}.")
    return expression.xreplace({x: _rational(float(x)) for x in expression.atoms(sp.Float)})


def _rational(value: float) -> sp.Rational:
    simple = Fraction(value).limit_denominator(10**6)
    return sp.Rational(
        simple if abs(simple - value) <= 4e-16 * abs(value) else Fraction(str(value))
    )


def check_lengths(a: Pattern, b: Pattern) -> None:
    arguments.integer(len(a), "The number of steps, len(a),", 1, MAX_STEPS)
    if len(b) != len(a) + 1:
        raise InputError(
            f"With {len(a)} entries in a, b needs {len(a) + 1}, not {len(b)}: "
            "it starts with the implicit weight, which is 0 in an explicit scheme."
        )


def defect(a: Sequence[sp.Expr], b: Sequence[sp.Expr], degree: int) -> sp.Expr:
    """What a step of length 1 leaves over on y = t^degree / degree!, with the new node at t = 0."""
    values = sp.Add(*(c * (-lag) ** degree for lag, c in enumerate((sp.S.One, *a))))
    slopes = sp.Add(*(c * degree * (-lag) ** max(degree - 1, 0) for lag, c in enumerate(b)))
    return (values - slopes) / sp.factorial(degree)


def tidy(expression: sp.Expr) -> sp.Expr:
    """A canonical form, in which zero is recognized."""
    return expression if expression.is_Rational else sp.factor(sp.simplify(expression))


def complete(a: Pattern, b: Pattern) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Replace each None by the value that gives the highest order."""
    check_lengths(a, b)
    pattern = [sp.Dummy() if c is None else exact(c, "The pattern") for c in (*a, *b)]
    unknowns = [c for c, given in zip(pattern, (*a, *b), strict=True) if given is None]
    steps = len(a)
    defects = [defect(pattern[:steps], pattern[steps:], k) for k in range(2 * steps + 2)]
    solution = _solve_leading(defects, unknowns) if unknowns else {}
    for degree in (0, 1):
        if (left := tidy(defects[degree].xreplace(solution))) != 0:
            raise _no_solution(f"order {degree} would need {left} = 0")
    filled = [c.xreplace(solution) for c in pattern]
    return filled[:steps], filled[steps:]


def _solve_leading(defects: list[sp.Expr], unknowns: list[sp.Dummy]) -> dict[sp.Dummy, sp.Expr]:
    """Solve as few of the leading conditions as fix every unknown."""
    matrix, right = sp.linear_eq_to_matrix(defects, unknowns)
    _, independent = DomainMatrix.from_Matrix(matrix.T).to_field().rref()
    count = independent[-1] + 1
    system = DomainMatrix.from_Matrix(matrix.row_join(right)[:count, :]).to_field()
    reduced, pivots = system.rref()
    if len(unknowns) in pivots:
        raise _no_solution("they contradict the given coefficients before every None is fixed")
    return dict(zip(unknowns, map(tidy, reduced.to_Matrix()[:, -1]), strict=False))


def _no_solution(reason: str) -> InputError:
    return InputError(
        f"The order conditions have no solution for this pattern: {reason}. "
        "Put None in place of a fixed or symbolic coefficient; the entries of a must sum to -1."
    )
