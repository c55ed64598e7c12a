"""Shallow water's sides, where either the inside or the outside may be dry."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.functions import InverseCubeRoot, Larger, Smaller
from symlmm.relaxation.engine.derivation.relaxed.law import DT, SPACING, SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import at
from symlmm.relaxation.engine.derivation.relaxed.shoreline import cells
from symlmm.relaxation.engine.derivation.relaxed.sides import OUTWARD, Side
from symlmm.relaxation.statement.model import FILM

_ZERO = sp.S.Zero


class ShoreSide(Side):
    """A state is a depth and velocities. What `crosses` is the depth, the discharge outwards, and
    the flux of that."""

    def __init__(self, law: LoweredLaw, side: int, is_limited: bool) -> None:
        super().__init__(law, side, is_limited)
        assert law.water
        self._water, self._normal = law.water, 1 + self._axis

    def _bed(self, depth: int) -> sp.Expr:
        return at(self.program, [self._water.bed], self._data(depth))[0]

    def _outward_jumps(self, states: Sequence[Sequence[sp.Expr]], depth: int) -> list[sp.Expr]:
        """From the next cell to the one at this depth, with the level's last."""
        near, far = (sp.Matrix([*states[k], self._bed(k)]) for k in (depth, depth + 1))
        *jumps, step = self.program.define(near - far)
        return [*jumps, jumps[0] + step]

    def _extended(self, states: Sequence[Sequence[sp.Expr]]) -> list[sp.Expr]:
        """The jumps beyond the last cell. Dry land has no level to extend."""
        squares = (states[k][0] ** 2 for k in (1, 2))
        wet = sp.Mul(*self.program.define(s / (s + self._water.dry**2) for s in squares))
        return self.program.define(wet * jump for jump in self._outward_jumps(states, 1))

    def as_jumps(self) -> "Side":
        rows = ["u0", *(f"velocity{k}" for k in self._variables[1:])]
        states = [[self._read(row, depth) for row in rows] for depth in range(3)]
        jumps = self._extended(states)
        if self._kind == "wall":
            jumps[0], jumps[-1] = jumps[0] - jumps[-1], _ZERO
            jumps[self._normal] = -2 * states[0][self._normal]
        self._write("jump{}", {k: OUTWARD * jump for k, jump in enumerate(jumps)})
        return self

    def as_fluxes(self) -> "Side":
        program, normal, gravity = self.program, self._normal, self._water.gravity
        inside = [self._read(f"near{k}", 0) for k in self._variables]
        depth, leaving = inside[0], OUTWARD * inside[normal]
        pressure, outside = gravity * depth**2 / 2, inside
        (most,) = program.define([depth * (SPEED + leaving) / 2])  # which the cell has set aside
        if self._kind == "wall":
            crosses = [depth, _ZERO, 2 * most * leaving + pressure]
        elif self._inflow and normal in self._inflow.named and 0 not in self._inflow.named:
            given = self._given(inside)
            crosses = self._of_a_discharge(depth, Smaller(OUTWARD * given[normal], most))
            outside = self._as_state([crosses[0], *given[1:]], inside)
        else:
            outside = self._outside_state(inside)
            crosses = self._by_osher(inside, outside)
            crosses[1] = Smaller(crosses[1], most)
        depth, discharge, thrust = program.define(crosses)
        out, back = program.define([Larger(discharge, _ZERO), Smaller(discharge, _ZERO)])
        fluxes = [OUTWARD * (out * a + back * b) for a, b in zip(inside, outside, strict=True)]
        fluxes[0], fluxes[normal] = OUTWARD * discharge, thrust - pressure
        ratio = DT / SPACING[self._axis]
        self._write("flux{}", {k: ratio * flux for k, flux in enumerate(fluxes)})
        self._write("push", {0: _ZERO})
        state = [depth * velocity for velocity in inside]
        state[0], state[normal] = depth, OUTWARD * discharge
        self.state = program.define(state)
        return self

    def _given(self, inside: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The inflow's conserved variables. Its bed is the step's, so that a level is kept."""
        assert self._inflow
        conserved = [inside[0], *(inside[0] * v for v in inside[1:])]
        known = self._face | dict(zip(self._law.u, conserved, strict=True))
        bed = self._bed(0) + OUTWARD * self._read("tilt", 0)
        if self._inflow.bed in self._law.rows:
            known[self._inflow.bed] = bed
        depth, *discharges = at(self.program, self._inflow.state, known)
        if self._inflow.bed is not None and self._inflow.bed not in self._law.rows:
            depth += at(self.program, [self._inflow.bed], known)[0] - bed
        return [depth, *discharges]

    def _as_state(self, given: Sequence[sp.Expr], inside: Sequence[sp.Expr]) -> list[sp.Expr]:
        """With the velocities from inside that the inflow does not name."""
        assert self._inflow
        (depth,) = self.program.define([Larger(given[0], _ZERO)])
        found = cells.velocities(self.program, self._water, [depth, *given[1:]])
        named = self._inflow.named
        return [depth, *(v if k in named else inside[k] for k, v in enumerate(found, start=1))]

    def _of_a_discharge(self, depth: sp.Expr, discharge: sp.Expr) -> list[sp.Expr]:
        """It crosses at the depth inside, or at the critical one if that is more."""
        program, gravity = self.program, self._water.gravity
        (discharge,) = program.define([discharge])
        (cube,) = program.define([discharge**2 / gravity + FILM**3])
        (root,) = program.define([InverseCubeRoot(cube)])
        (critical,) = program.define([cube * root**2])
        (depth,) = program.define([Larger(depth, critical)])
        return [depth, discharge, discharge**2 / depth + gravity * depth**2 / 2]

    def _outside_state(self, inside: Sequence[sp.Expr]) -> list[sp.Expr]:
        if self._kind == "open":
            return self._initial_state()
        if not self._inflow:
            far = (self._read(f"far{k}", 0) for k in self._variables)
            return self.program.define((a + b) / 2 for a, b in zip(inside, far, strict=True))
        named, normal = self._inflow.named, self._normal
        found = self._as_state(self._given(inside), inside)
        if 0 in named and normal not in named:  # a level, from which at most a critical flow enters
            own, other = self._celerity(inside[0]), self._celerity(found[0])
            (leaving,) = self.program.define([OUTWARD * inside[normal] + 2 * (own - other)])
            found[normal] = OUTWARD * Larger(leaving, -other)
        return found

    def _initial_state(self) -> list[sp.Expr]:
        """At the face, as a step finds it, but over the present step's bed."""
        program, water, normal = self.program, self._water, self._normal
        given = [[self._read(row.name, depth) for row in self._law.outside] for depth in range(3)]
        states = [[own[0], *cells.velocities(program, water, own)] for own in given]
        before, after = self._outward_jumps(states, 0), self._extended(states)
        slopes = cells.Slopes(program, water, states[0][0], before, after)
        rises = slopes.kept(OUTWARD * (before[normal] + after[normal]))
        found = [value + rise / 2 for value, rise in zip(states[0], rises, strict=False)]
        depth = states[0][0] + rises[-1] / 2 - OUTWARD * self._read("tilt", 0)
        return program.define([Larger(program.define([depth])[0], _ZERO), *found[1:]])

    def _celerity(self, depth: sp.Expr) -> sp.Expr:
        """√(g h), with a derivative that stays bounded on dry land."""
        water = self._water
        (square,) = self.program.define([depth**3 / (depth**2 + water.dry**2) + FILM**3])
        return self.program.define([sp.sqrt(water.gravity * square)])[0]

    def _by_osher(self, inside: Sequence[sp.Expr], outside: Sequence[sp.Expr]) -> list[sp.Expr]:
        """What crosses inside, and what the parts of the two waves that enter add to it.

        Across each wave one of Riemann's invariants v ± 2 √(g h) changes. It turns round where
        that is −1/3 of the other.
        """
        program, gravity = self.program, self._water.gravity

        def crossing(depth: sp.Expr, velocity: sp.Expr) -> sp.Matrix:
            found = [depth, depth * velocity, depth * velocity**2 + gravity * depth**2 / 2]
            return sp.Matrix(program.define(found))

        def of_invariants(plus: sp.Expr, minus: sp.Expr) -> sp.Matrix:
            plus, minus = program.define([plus, minus])
            (celerity,) = program.define([Larger(program.define([plus - minus])[0], _ZERO) / 4])
            return crossing(*program.define([celerity**2 / gravity, (plus + minus) / 2]))

        (plus, minus), (plus_out, minus_out) = (
            program.define(
                OUTWARD * state[self._normal] + side * 2 * self._celerity(state[0])
                for side in (1, -1)
            )
            for state in (inside, outside)
        )
        found = crossing(inside[0], OUTWARD * inside[self._normal])
        for sign, slow, fast in ((1, minus_out, plus_out), (-1, minus, plus)):
            found += sign * of_invariants(plus, Smaller(slow, -plus / 3))
            found += sign * of_invariants(Smaller(fast, -minus_out / 3), minus_out)
        return program.define(found)
