"""What a run watches: positive quantities, the solve for a source, and the bounds that it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import sympy as sp

from symlmm.codegen.functions import Magnitude
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.lowered import LoweredModel

Kind: TypeAlias = Literal["shore", "positive", "source", "finite", "speed", "hurry", "diffusivity"]

_DRY = sp.Float(1e-30)  # a depth below this share of the bed's slope is only the film


@dataclass(frozen=True, kw_only=True)
class Check:
    kind: Kind  # of which "hurry" alone stops no run
    number: int  # of the positive quantity, of the source, or of the axis
    margin: sp.Expr  # which must not be negative
    subject: str = ""  # in the user's symbols


def positive_checks(
    program: Program, model: LoweredModel, stated: Sequence[sp.Expr]
) -> list[Check]:
    found = [
        Check(kind="shore", number=k, margin=program.define([margin])[0])
        for k, depth in enumerate(model.positive)
        for margin in _shore_margins(model, depth)
    ]
    margins = program.define(map(model.raised, model.positive))
    return found + [
        Check(kind="positive", number=k, margin=margin, subject=str(value))
        for k, (margin, value) in enumerate(zip(margins, stated, strict=True))
    ]


def speed_checks(
    program: Program, model: LoweredModel, bounds: Sequence[sp.Expr], kind: Kind = "speed"
) -> list[Check]:
    return [
        Check(kind=kind, number=axis, margin=margin)
        for axis, pair in enumerate(zip(model.jacobians, bounds, strict=True))
        for margin in eigenvalue_margins(program, *pair)
    ]


def _shore_margins(model: LoweredModel, depth: sp.Expr) -> list[sp.Expr]:
    """A depth is a positive variable that the flux divides by. It may vanish only on a flat bed."""
    if model.stated.water or depth not in model.u or not model.is_divisor(depth):
        return []
    others = sp.Add(*(value for u, value in zip(model.u, model.source, strict=True) if u != depth))
    pushes = (t for t in sp.Add.make_args(others) if t.as_independent(*model.u)[1] == depth)
    rows = zip(model.used_data.rows, model.rows, strict=True)
    slopes = {row for key, row in rows if isinstance(key, sp.Derivative)} | {*model.local.values()}
    felt = sorted(sp.Tuple(*pushes).free_symbols & slopes, key=str)
    margins = [depth - _DRY * sp.Add(*map(Magnitude, felt))] if felt else []
    return margins + [model.steady[model.u.index(depth)]] * bool(model.stated.steady)


def eigenvalue_margins(program: Program, matrix: sp.Matrix, bound: sp.Expr) -> list[sp.Expr]:
    """Real eigenvalues all lie within ±bound exactly if none of these is negative.

    Variables that do not act on each other are taken apart, since round-off blurs a multiple root.
    """
    blocks = (matrix.extract(part, part) for part in matrix.strongly_connected_components())
    return [margin for block in blocks for margin in _root_margins(program, block, bound)]


def _root_margins(program: Program, matrix: sp.Matrix, bound: sp.Expr) -> list[sp.Expr]:
    """The derivatives of the characteristic polynomial at the two ends.

    Its coefficients come from the traces of powers, by the method of Faddeev and Le Verrier.
    """
    size, x = matrix.rows, sp.Dummy()
    entries = sp.Matrix(size, size, program.define(matrix))
    polynomial, cofactors = x**size, sp.eye(size)
    for k in range(1, size + 1):
        product = sp.Matrix(size, size, program.define(entries * cofactors))
        (coefficient,) = program.define([-product.trace() / k])
        polynomial += coefficient * x ** (size - k)
        cofactors = product + coefficient * sp.eye(size)
    ends = [(side, k) for side in (1, -1) for k in range(size)]
    return program.define(
        side ** (size - k) * polynomial.diff(x, k).subs(x, side * bound) for side, k in ends
    )
