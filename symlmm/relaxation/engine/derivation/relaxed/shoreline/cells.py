"""A cell's velocities and slopes, which the step and its sides share.

Its primitive variables are the depth, the velocities, and last the level.
"""

from collections.abc import Iterable, Sequence

import sympy as sp

from symlmm.codegen.functions import Clipped, Magnitude
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.relaxed import slopes
from symlmm.relaxation.engine.derivation.relaxed.law import SPEED
from symlmm.relaxation.statement.water import Water

# Smaller differences are not limited. A bank leaks the square of that share into a lake's slope.
_FLAT, _FLAT_BY_A_BANK = sp.Float(1e-6), sp.Float(1e-9)


def within_speed(velocity: sp.Expr) -> sp.Expr:
    """No population is then negative. Only a film moves faster without stopping the run."""
    return Clipped(velocity, SPEED)


def positive_parts(program: Program, values: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Without a branch, of which a loop that is to vectorize can bear only a few."""
    return program.define((value + Magnitude(value)) / 2 for value in program.define(values))


def velocities(program: Program, water: Water, state: Sequence[sp.Expr]) -> list[sp.Expr]:
    depth, *discharges = state
    (inverse,) = program.define([depth / (depth**2 + water.dry**2)])
    return [*map(within_speed, program.define(m * inverse for m in discharges))]


class Slopes:
    """Of the primitive variables, from their differences `before` and `after` the cell.

    They are `limited`, and a share of those is `kept`.
    """

    def __init__(
        self,
        program: Program,
        water: Water,
        depth: sp.Expr,
        before: Sequence[sp.Expr],
        after: Sequence[sp.Expr],
    ) -> None:
        self._program, self._water, self._depth = program, water, depth
        banks = positive_parts(program, [before[0] - before[-1], after[-1] - after[0]])
        self._openings = positive_parts(program, (depth - bank for bank in banks))
        least = (_FLAT_BY_A_BANK * (depth + water.dry)) ** 2
        of_depths, of_velocities = program.define(
            [_FLAT**2 * sp.Mul(*self._openings) + least, (_FLAT * SPEED) ** 2]
        )
        flats = [of_depths, *[of_velocities] * (len(before) - 2), of_depths]
        found = [slopes.mean_of(program, *each) for each in zip(before, after, flats, strict=True)]
        self.limited = program.define(found, "slope{}")

    def kept(self, spreading: sp.Expr) -> sp.Expr:
        """Less in a bore and where the bed rises by more than the depth; none between two banks.

        `spreading` is the difference of the neighbours' velocities along the axis.
        """
        program, depth, dry, rises = self._program, self._depth, self._water.dry, self.limited
        share, tilt = program.define([rises[0] / (depth + dry), rises[-1] - rises[0]])
        (risk,) = program.define([share**2])
        guard = 1 + risk**2 + slopes.compression(program, 2 * spreading)
        (divisor,) = program.define([guard * (depth**2 + dry**2 + tilt**2)])
        (closed,) = positive_parts(program, [depth - sp.Add(*self._openings)])
        return program.define([depth * (depth - closed) / divisor])[0]
