"""A cell's slopes, limited so that fronts do not ring. docs/method.md gives the reasons."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.functions import Smaller
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.lowered import shortest
from symlmm.relaxation.engine.derivation.relaxed.law import SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Values, at
from symlmm.relaxation.statement.model import FILM

# Differences below this share of a variable's size are not limited, so that a constant state has a
# derivative. In a linear law that size may be a mere offset.
_FLAT, _FLAT_IF_LINEAR = sp.Float(1e-6), sp.Float(1e-8)
_FLOOR = sp.Float(1e-140)  # of their squares
_BLUNTNESS = sp.Rational(7, 4)  # 2 gives van Albada's slope, and 0 van Leer's
_COMPRESSION_GAIN = sp.Rational(3, 2)


def limited(
    program: Program,
    law: LoweredLaw,
    axis: int,
    cell: Values,
    before: Sequence[sp.Expr],
    after: Sequence[sp.Expr],
) -> list[sp.Expr]:
    slopes = [
        mean_of(program, p, q, at(program, [_flat(law, axis, k)], cell)[0])
        for k, (p, q) in enumerate(zip(before, after, strict=True))
    ]
    return program.define(slopes, "slope{}")


def mean_of(program: Program, before: sp.Expr, after: sp.Expr, flat: sp.Expr) -> sp.Expr:
    """Of two differences: near the smaller one, unless their product is below `flat`."""
    total, product = program.define([before + after, before * after + flat])
    (divisor,) = program.define([total**2 - _BLUNTNESS * product + 4 * flat])
    (ratio,) = program.define([product / divisor])
    return (2 - _BLUNTNESS / 2) * ratio * total


def kept_share(
    program: Program,
    law: LoweredLaw,
    axis: int,
    cell: Values,
    slopes: Sequence[sp.Expr],
    rises: Sequence[sp.Expr],
) -> sp.Expr:
    """Of the slopes: less where they threaten a positive quantity, or where waves run together.

    `rises` are the differences between the two neighbours.
    """
    state = [cell[u] for u in law.u]
    may_vanish = [p for p in law.positive if p in law.u and not law.is_divisor(p)]
    positive = at(
        program, (law.raised(p) + FILM * int(p in may_vanish) for p in law.positive), cell
    )
    changes = program.pushforward(positive, dict(zip(state, slopes, strict=True)))
    shares = program.define(c / p for c, p in zip(changes, positive, strict=True))
    (risk,) = program.define([sp.Add(*(share**2 for share in shares))])
    trace = at(program, [shortest(law.jacobians[axis].trace())], cell)
    (spreading,) = program.pushforward(trace, dict(zip(state, rises, strict=True)))
    return program.define([1 / (1 + risk**2 + compression(program, spreading))])[0]


def compression(program: Program, spreading: sp.Expr) -> sp.Expr:
    """From the difference of the trace of F' between the two neighbours."""
    return (_COMPRESSION_GAIN / (2 * SPEED)) ** 2 * _negative_square(program, spreading)


def _flat(law: LoweredLaw, axis: int, variable: int) -> sp.Expr:
    """A momentum at rest has no size of its own, but its round-off is that of its flux."""
    u, flux = law.u[variable], law.fluxes[axis][variable]
    factors = [factor for factor in sp.Mul.make_args(flux) if factor.has(*law.u)]
    is_carried = len(factors) > 1 and not set(factors).isdisjoint(law.u)
    has_size = is_carried or u in law.positive or len(law.u) == 1
    share = _FLAT_IF_LINEAR if law.law.is_linear else _FLAT
    return share**2 * (u**2 + (0 if has_size else flux / SPEED) ** 2) + _FLOOR


def _negative_square(program: Program, value: sp.Expr) -> sp.Expr:
    if value == 0:
        return value
    (argument,) = program.define([value], "spreading")
    (negative,) = program.define([Smaller(argument, sp.S.Zero)])
    (square,) = program.define([negative**2])
    program.linearize(square, argument, 2 * negative)
    return square
