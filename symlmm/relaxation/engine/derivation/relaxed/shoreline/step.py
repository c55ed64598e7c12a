"""The step along one axis, with Audusse's hydrostatic faces. docs/method.md states it."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.functions import InverseCubeRoot, Magnitude, Smaller
from symlmm.relaxation.engine.derivation.relaxed.law import DT, SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Pass, Values, at
from symlmm.relaxation.engine.derivation.relaxed.shoreline import cells
from symlmm.relaxation.engine.derivation.relaxed.shoreline.sides import ShoreSide
from symlmm.relaxation.engine.derivation.relaxed.step import Step

_CELERITIES = 4  # times √(g h): how fast the populations of shallow, slow water move
_TINY = sp.Float(1e-100)
_SPENT = sp.Float(1 - 1e-13)  # the most of its water that a cell gives, so that round-off is left


class ShoreStep(Step):
    """The rows `low` and `high` hold the depth and velocities at a cell's faces, and `tilt` how
    far the bed rises from its centre to the high one."""

    side_kind = ShoreSide

    def __init__(self, law: LoweredLaw, axis: int, is_limited: bool) -> None:
        assert law.water
        self._water, self._normal, self._level = law.water, 1 + axis, len(law.u)
        super().__init__(law, axis, is_limited)
        self.apart = {
            "halves": ["u0", *(f"velocity{k}" for k in self._variables[1:])],
            "fluxes": [*self.apart["fluxes"], "tilt"],
        }

    def _passes(self) -> list[Pass]:
        return [self._velocities(), *super()._passes()]

    def _velocities(self) -> Pass:
        own = Pass("velocities", self.stride)
        found = cells.velocities(own.program, self._water, own.rows("u{}", self._variables))
        own.write("velocity{}", dict(enumerate(found, start=1)))
        return own

    def _primitive(self, own: Pass, offset: int = 0) -> list[sp.Expr]:
        return [own.read("u0", offset), *own.rows("velocity{}", self._variables[1:], offset)]

    def _jumps(self) -> Pass:
        """The level's comes from the bed's, so that the bed's height above the sea is lost."""
        own = Pass("jumps", self.stride)
        before, after = (
            sp.Matrix(
                self._primitive(own, k) + at(own.program, [self._water.bed], self._data(own, k))
            )
            for k in (-1, 0)
        )
        *jumps, step = own.program.define(after - before)
        own.write("jump{}", [*jumps, jumps[0] + step])
        return own

    def _halves(self) -> Pass:
        own, water, normal = Pass("halves", self.stride), self._water, self._normal
        program, state = own.program, self._primitive(own)
        before, after = (own.rows("jump{}", range(self._level + 1), k) for k in (0, 1))
        slopes = cells.Slopes(program, water, state[0], before, after)
        own.stop_at(slopes.limited)
        kept = slopes.kept(before[normal] + after[normal])
        halves = program.define((rise / 2 for rise in kept), "half{}")
        own.stop_at(halves)
        rates = [state[normal] * half for half in halves[:-1]]
        rates[0] += state[0] * halves[normal]
        rates[normal] += water.gravity * halves[-1]
        moved = program.define(a - self._ratio * b for a, b in zip(state, rates, strict=True))
        moved, supply = self._with_source(own, moved)
        if water.manning != 0:
            moved[normal] = self._slowed(own, state, moved)
        low, high = (
            program.define(moved[k] + side * halves[k] for k in self._variables) for side in (-1, 1)
        )
        for face in (low, high):
            (face[normal],) = program.define([cells.within_speed(face[normal])])
        low[0], high[0] = self._affordable(own, supply, low, high)
        own.write("low{}", low)
        own.write("high{}", high)
        own.write("tilt", [halves[-1] - halves[0]])
        return own

    def _with_source(self, own: Pass, moved: list[sp.Expr]) -> tuple[list[sp.Expr], sp.Expr]:
        """The primitive variables after half of the source, and the water that a cell can give."""
        source, program, depth = self._source, own.program, own.read("u0")
        if not source.rates:
            return moved, depth
        base = program.define([moved[0], *(moved[0] * v for v in moved[1:])])
        state = self._sourced(own, self._cell(own), base)
        gains = program.define(new - old for new, old in zip(state, base, strict=True))
        (inverse,) = program.define([state[0] / (state[0] ** 2 + self._water.dry**2)])
        pairs = zip(moved[1:], gains[1:], strict=True)
        found = [state[0], *(v + (gain - v * gains[0]) * inverse for v, gain in pairs)]
        (supply,) = cells.positive_parts(program, [depth + 2 * gains[0]])
        return program.define(found), depth if source.may_be_stiff else supply

    def _slowed(self, own: Pass, old: Sequence[sp.Expr], new: Sequence[sp.Expr]) -> sp.Expr:
        """The velocity along the axis, after an implicit half step of friction.

        The row `drag` gets the share that this would take in a whole step.
        """
        program, water, velocity = own.program, self._water, new[self._normal]
        (depth,) = program.define([cells.positive_parts(program, new[:1])[0] + water.dry])
        (root,) = program.define([InverseCubeRoot(depth)])
        (friction,) = at(program, [DT / 2 * water.gravity * water.manning**2], self._data(own))
        (friction,) = program.define([friction * root**4])
        across = sp.S.Zero
        if len(old) > 2:
            (square,) = program.define([sp.Add(*(v**2 for v in old[1:])) + _TINY])
            across = sp.sqrt(square) - Magnitude(old[self._normal])
        (linear,) = program.define([1 + friction * across])
        (square,) = program.define([linear**2 + 4 * friction * Magnitude(velocity)])
        (divisor,) = program.define([linear + sp.sqrt(square)])
        own.write("drag", [divisor - 2])
        return program.define([2 * velocity / divisor])[0]

    def _affordable(
        self, own: Pass, supply: sp.Expr, low: Sequence[sp.Expr], high: Sequence[sp.Expr]
    ) -> list[sp.Expr]:
        """The depths at the faces, lowered where more would leave than there is."""
        program, normal = own.program, self._normal
        depths = cells.positive_parts(program, [low[0], high[0]])
        leaving = depths[0] * (SPEED - low[normal]) + depths[1] * (SPEED + high[normal])
        (leaving,) = program.define([self._ratio / 2 * leaving + _TINY])
        (share,) = program.define([_SPENT * supply / leaving])
        (share,) = program.define([Smaller(share, sp.S.One)])
        return program.define(share * depth for depth in depths)

    def _fluxes(self) -> Pass:
        """Only the water above the higher bed crosses. `push` is half the pressures' difference."""
        own = Pass("fluxes", self.stride)
        program, normal = own.program, self._normal
        left, right = own.rows("high{}", self._variables, -1), own.rows("low{}", self._variables)
        tilts = own.read("tilt", -1) + own.read("tilt")
        (step,) = program.define([own.read(f"jump{self._level}") - own.read("jump0") - tilts])
        banks = cells.positive_parts(program, [step, -step])
        above = cells.positive_parts(program, [left[0] - banks[0], right[0] - banks[1]])
        there, back = program.define(
            self._ratio / 2 * depth * (self._spreading(own, depth, velocity) + velocity)
            for depth, velocity in zip(above, (left[normal], -right[normal]), strict=True)
        )
        carried = (there * left[k] - back * right[k] for k in self._variables[1:])
        own.write("flux{}", [there - back, *carried])
        pressure = self._ratio * self._water.gravity / 4
        own.write("push", [pressure * (above[1] - above[0]) * (above[1] + above[0])])
        return own

    def _spreading(self, own: Pass, depth: sp.Expr, velocity: sp.Expr) -> sp.Expr:
        """The speed of the populations. At the law's own, a film would outrun its friction."""
        if self._water.manning == 0:
            return SPEED
        program, shallow = own.program, (SPEED / _CELERITIES) ** 2 / self._water.gravity
        (whole,) = program.define([depth + shallow])
        (square,) = program.define([(SPEED**2 * depth + shallow * velocity**2) / whole + _TINY])
        return program.define([sp.sqrt(square)])[0]

    def _carried(self, own: Pass, cell: Values) -> list[sp.Expr]:
        new, low, high = super()._carried(own, cell), own.read("low0"), own.read("high0")
        weight = self._ratio * self._water.gravity / 2 * (low + high)
        new[self._normal] -= own.read("push") + own.read("push", 1)
        new[self._normal] -= weight * (high - low + 2 * own.read("tilt"))
        return new

    def _finished(self, own: Pass, cell: Values, new: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Friction by the trapezoidal rule, which turns into Euler's implicit one where stiff."""
        found, normal = own.program.define(new), self._normal
        if 0 in self._source.rates:
            found[:1] = cells.positive_parts(own.program, found[:1])
        if self._water.manning != 0:
            drag, old = own.read("drag"), cell[self._law.u[normal]]
            (divisor,) = own.program.define([1 + drag * (sp.Rational(3, 2) + drag)])
            found[normal] = ((1 + drag) * found[normal] - drag * old / 2) / divisor
        return found
