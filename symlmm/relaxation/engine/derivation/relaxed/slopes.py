"""A cell's slopes, limited so that fronts do not ring. docs/method.md gives the reasons."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.functions import Smaller
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.lowered import shortest
from symlmm.relaxation.engine.derivation.relaxed.law import SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Values, at
from symlmm.relaxation.statement.model import FILM

_FLAT = sp.Float(1e-6)  # differences below this share of a variable's size are not limited
_FLOOR = sp.Float(1e-140)  # of their squares
COMPRESSION_GAIN = sp.Rational(3, 2)


def limited(
    program: Program,
    law: LoweredLaw,
    axis: int,
    cell: Values,
    before: Sequence[sp.Expr],
    after: Sequence[sp.Expr],
) -> list[sp.Expr]:
    """From the differences to the cells before and after."""
    state, sums = [cell[u] for u in law.u], program.define(map(sp.Add, before, after))
    slopes = []
    # A momentum at rest has no size of its own, but its round-off is that of its flux.
    for u, flux, p, q, total in zip(
        state, at(program, law.fluxes[axis], cell), before, after, sums, strict=True
    ):
        (flat,) = program.define([_FLAT**2 * u**2 + (_FLAT / SPEED) ** 2 * flux**2 + _FLOOR])
        slopes += program.define([(p * q + flat) * total / (p**2 + q**2 + 2 * flat)])
    floors = (
        law.raised(p) + FILM * int(p in law.u and not law.is_divisor(p)) for p in law.positive
    )
    positive = at(program, floors, cell)
    changes = program.pushforward(positive, dict(zip(state, slopes, strict=True)))
    (risk,) = program.define(
        [sp.Add(*((c / p) ** 2 for c, p in zip(changes, positive, strict=True)))]
    )
    trace = at(program, [shortest(law.jacobians[axis].trace())], cell)
    (spreading,) = program.pushforward(trace, dict(zip(state, sums, strict=True)))
    damping = (
        1 + risk**2 + (COMPRESSION_GAIN / (2 * SPEED)) ** 2 * _negative_square(program, spreading)
    )
    (share,) = program.define([1 / damping])
    return [slope * share for slope in slopes]


def _negative_square(program: Program, value: sp.Expr) -> sp.Expr:
    if value == 0:
        return value
    (argument,) = program.define([value], "spreading")
    (negative,) = program.define([Smaller(argument, sp.S.Zero)])
    (square,) = program.define([negative**2])
    program.linearize(square, argument, 2 * negative)
    return square
