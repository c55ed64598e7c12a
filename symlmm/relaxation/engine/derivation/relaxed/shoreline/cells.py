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
_BENDING = 4  # with 1, a lake on a rough bed can still start to slosh by itself
_BENDING_UNDER_A_SHEET = 30  # with 0, the adjoint of a film on a rough bed grows without end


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

    They are `limited`, and of those a share is `kept`.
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
        (self._bend,) = program.define([after[-1] - after[0] - before[-1] + before[0]])
        least = (_FLAT_BY_A_BANK * (depth + water.dry)) ** 2
        self._flat, of_velocities = program.define(
            [_FLAT**2 * sp.Mul(*self._openings) + least, (_FLAT * SPEED) ** 2]
        )
        flats = [self._flat, *[of_velocities] * (len(before) - 2), self._flat]
        found = [slopes.mean_of(program, *each) for each in zip(before, after, flats, strict=True)]
        self.limited = program.define(found, "slope{}")

    def kept(self, spreading: sp.Expr) -> list[sp.Expr]:
        """Less in a bore and where the bed bends by more than the depth; none between two banks.

        `spreading` is the difference of the neighbours' velocities along the axis. Without
        friction, nothing holds a thin sheet of water on a slope, so there it loses its slopes too.
        """
        program, depth, dry, rises = self._program, self._depth, self._water.dry, self.limited
        share, tilt = program.define([rises[0] / (depth + dry), rises[-1] - rises[0]])
        (risk,) = program.define([share**2])
        (guard,) = program.define([1 + risk**2 + slopes.compression(program, 2 * spreading)])
        (closed,) = positive_parts(program, [depth - sp.Add(*self._openings)])
        wet, floor = program.define([depth * (depth - closed), depth**2 + dry**2])
        is_smooth = self._water.manning == 0
        uneven = _BENDING * self._bend**2 + tilt**2 * int(is_smooth)
        (divisor,) = program.define([guard * (floor + uneven)])
        (kept,) = program.define([wet / divisor])
        of_level = kept if is_smooth else kept + self._sheet(tilt) * (wet / floor - kept)
        return [*(kept * rise for rise in rises[:-1]), program.define([of_level])[0] * rises[-1]]

    def _sheet(self, tilt: sp.Expr) -> sp.Expr:
        """1 where the level follows a smooth bed, and 0 where either is flat.

        Such a sheet keeps its level's slope, or it would run over steps at a speed not its own.
        """
        program, (of_depth, *_, of_level) = self._program, self.limited
        uneven = 3 * of_depth**2 + _BENDING_UNDER_A_SHEET * self._bend**2 + self._flat
        follows, varies = program.define([of_level * tilt, uneven])
        (whole,) = program.define([follows**2 + varies**2])
        return program.define([follows**2 / whole])[0]
