"""A cell's velocities and slopes, which the step and its sides share.

Its primitive variables are the depth, the velocities, and last the level.
"""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.functions import Larger, Smaller
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.relaxed import slopes
from symlmm.relaxation.engine.derivation.relaxed.law import SPEED
from symlmm.relaxation.statement.water import Water

# Smaller differences are not limited. A bank leaks the square of this share into a lake's slope.
_FLAT = sp.Float(1e-8)


def within_speed(velocity: sp.Expr) -> sp.Expr:
    """No population is then negative. Only a film moves faster without stopping the run."""
    return Larger(Smaller(velocity, SPEED), -SPEED)


def velocities(program: Program, water: Water, state: Sequence[sp.Expr]) -> list[sp.Expr]:
    depth, *discharges = state
    (inverse,) = program.define([depth / (depth**2 + water.dry**2)])
    return [*map(within_speed, program.define(m * inverse for m in discharges))]


def limited(
    program: Program,
    water: Water,
    depth: sp.Expr,
    before: Sequence[sp.Expr],
    after: Sequence[sp.Expr],
) -> list[sp.Expr]:
    """The slopes of the primitive variables, from their differences to the neighbours."""
    sizes = [depth + water.dry, *[SPEED] * (len(before) - 2), depth + water.dry]
    flats = program.define((_FLAT * size) ** 2 for size in sizes)
    found = [slopes.mean_of(program, *each) for each in zip(before, after, flats, strict=True)]
    return program.define(found, "slope{}")


def kept_share(
    program: Program, water: Water, depth: sp.Expr, rises: Sequence[sp.Expr], spreading: sp.Expr
) -> sp.Expr:
    """Of those slopes: less in a bore, and where the bed rises by more than the depth.

    `spreading` is the difference of the neighbours' velocities along the axis.
    """
    share, tilt = program.define([rises[0] / (depth + water.dry), rises[-1] - rises[0]])
    (risk,) = program.define([share**2])
    guard = 1 + risk**2 + slopes.compression(program, 2 * spreading)
    (divisor,) = program.define([guard * (depth**2 + water.dry**2 + tilt**2)])
    return program.define([depth**2 / divisor])[0]
