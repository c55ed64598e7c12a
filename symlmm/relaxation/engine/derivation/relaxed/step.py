"""The relaxed step along one axis, as four passes. docs/method.md states it."""

import operator
from collections.abc import Sequence

import sympy as sp

from symlmm.relaxation.engine.derivation.relaxed import slopes
from symlmm.relaxation.engine.derivation.relaxed.faces import (
    carried,
    deviation_of,
    diffused,
    with_state,
)
from symlmm.relaxation.engine.derivation.relaxed.law import DT, SPACING, SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Pass, Values, at
from symlmm.relaxation.engine.derivation.relaxed.sides import Side
from symlmm.relaxation.engine.derivation.relaxed.sources import Source


class Step:
    """The rows `low` and `high` hold a cell's state at its faces, less the steady state.

    `apart` holds the rows that a side reads, under the last pass that reads them before it.
    """

    side_kind = Side

    def __init__(self, law: LoweredLaw, axis: int, is_limited: bool) -> None:
        self._law, self._axis, self._is_limited = law, axis, is_limited
        self.stride = "1" if axis == law.law.dimension - 1 else "LANES"
        self._variables, self._source = range(len(law.u)), Source(law, axis)
        self._ratio, self._width = DT / SPACING[axis], SPACING[axis]
        self.passes = self._passes()
        self.apart = {
            name: [f"{row}{k}" for row in rows for k in self._variables]
            for name, rows in (("halves", ["u"]), ("fluxes", ["low", "high"]))
        }

    def _passes(self) -> list[Pass]:
        return [self._jumps(), self._halves(), self._fluxes(), self._update()]

    def _data(self, own: Pass, offset: int = 0) -> dict[sp.Symbol, sp.Expr]:
        return {row: own.read(row.name, offset) for row in self._law.data}

    def _cell(self, own: Pass, offset: int = 0) -> dict[sp.Symbol, sp.Expr]:
        return self._data(own, offset) | {u: own.read(u.name, offset) for u in self._law.u}

    def _face(self, own: Pass, offset: int = 0) -> dict[sp.Symbol, sp.Expr]:
        return {row: own.read(f"face_{row}", offset) for row in self._law.face_data(self._axis)}

    def _jumps(self) -> Pass:
        """At each face: the jump of the state, the data, and what diffuses at the step's start."""
        law, own = self._law, Pass("jumps", self.stride)
        program, before, after = own.program, self._cell(own, -1), self._cell(own)
        low, high = (sp.Matrix(deviation_of(program, law, cell)) for cell in (before, after))
        own.write("jump{}", list(high - low))
        exact, face = law.at_faces[self._axis], {}
        for row in law.face_data(self._axis):
            face[row] = after[exact[row]] if row in exact else (before[row] + after[row]) / 2
            own.write(f"face_{row}", [face[row]])
        if law.diffusion:
            middle = with_state(program, law, face, list((low + high) / 2))
            own.write("diffused{}", diffused(program, law, before, middle, after))
        return own

    def _halves(self) -> Pass:
        """In each cell: its slopes, and its state half a step on."""
        law, axis, own = self._law, self._axis, Pass("halves", self.stride)
        program, cell = own.program, self._cell(own)
        before, after = (own.rows("jump{}", self._variables, offset) for offset in (0, 1))
        sums = program.define(map(sp.Add, before, after))
        rises = [total / 2 for total in sums]
        if self._is_limited:
            rises = slopes.limited(program, law, axis, cell, before, after)
            own.stop_at(rises)
            kept = slopes.kept_share(program, law, axis, cell, rises, sums)
            rises = [kept * rise for rise in rises]
        halves = program.define((rise / 2 for rise in rises), "half{}")
        if self._is_limited:
            own.stop_at(halves)
        deviation = deviation_of(program, law, cell)
        low, high = (
            carried(program, law, axis, self._face(own, offset), map(combine, deviation, halves))
            for offset, combine in ((0, operator.sub), (1, operator.add))
        )
        moved = [cell[u] + self._ratio / 2 * (low[k] - high[k]) for k, u in enumerate(law.u)]
        for k in law.diffusion:
            gained = own.read(f"diffused{k}", 1) - own.read(f"diffused{k}")
            moved[k] += self._ratio / (2 * self._width) * gained
        moved = program.define(moved, "carried{}" if self._source.may_be_stiff else None)
        state = self._sourced(own, cell, moved)
        deviation = deviation_of(program, law, cell | dict(zip(law.u, state, strict=True)))
        halves = program.define(self._source.shrunk(halves, moved, state))
        own.write("low{}", [*map(operator.sub, deviation, halves)])
        own.write("high{}", [*map(operator.add, deviation, halves)])
        return own

    def _sourced(self, own: Pass, cell: Values, moved: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The state after half a step of the source, with the rows that the whole one needs."""
        state = self._source.solve(own, cell, moved, DT / 2)
        own.write("gain{}", {k: 2 * (state[k] - moved[k]) for k in self._source.rates})
        if self._source.may_be_stiff:
            halfway = {**cell, **dict(zip(self._law.u, state, strict=True))}
            own.write("stiffness", [self._source.stiffness(own, halfway)])
        return state

    def _fluxes(self) -> Pass:
        """At each face: what the populations (u ± F/a)/2 carry in a step, and what diffuses."""
        law, own = self._law, Pass("fluxes", self.stride)
        program, face = own.program, self._face(own)
        left, right = own.rows("high{}", self._variables, -1), own.rows("low{}", self._variables)
        there, back = (carried(program, law, self._axis, face, side) for side in (left, right))
        fluxes = [(there[k] + back[k] + SPEED * (left[k] - right[k])) / 2 for k in self._variables]
        if law.diffusion:
            cells = [self._halfway(own, offset) for offset in (-1, 0)]
            means = [(a + b) / 2 for a, b in zip(left, right, strict=True)]
            middle = with_state(program, law, face, means)
            for k, value in diffused(program, law, cells[0], middle, cells[1]).items():
                fluxes[k] -= value / self._width
        own.write("flux{}", [self._ratio * flux for flux in fluxes])
        return own

    def _halfway(self, own: Pass, offset: int) -> Values:
        low, high = (own.rows(row, self._variables, offset) for row in ("low{}", "high{}"))
        middle = [(a + b) / 2 for a, b in zip(low, high, strict=True)]
        return with_state(own.program, self._law, self._data(own, offset), middle)

    def _carried(self, own: Pass, cell: Values) -> list[sp.Expr]:
        entering, leaving = (own.rows("flux{}", self._variables, offset) for offset in (0, 1))
        return [cell[u] + entering[k] - leaving[k] for k, u in enumerate(self._law.u)]

    def _finished(self, own: Pass, cell: Values, new: Sequence[sp.Expr]) -> list[sp.Expr]:
        return list(new)

    def _update(self) -> Pass:
        """In each cell: the new state, and its share of a running cost by the trapezoidal rule."""
        law, source, own = self._law, self._source, Pass("update", self.stride)
        program, cell = own.program, self._cell(own)
        new = self._carried(own, cell)
        gains, late = {k: own.read(f"gain{k}") for k in source.rates}, sp.S.Zero
        if source.may_be_stiff:
            (late,) = program.define([source.implicit_share(own.read("stiffness"), gains, new)])
        for k, gain in gains.items():
            new[k] += (1 - late) * gain
        if source.may_be_stiff:
            new = source.solve(own, cell, program.define(new, "carried{}"), late * DT)
        own.write("new{}", self._finished(own, cell, new))
        dimension = law.law.dimension
        ends = (cell, cell | dict(zip(law.u, own.outputs.values(), strict=True)))
        densities = (at(program, [law.running_cost], end)[0] for end in ends)
        weight = DT * sp.Mul(*SPACING[:dimension]) / (2 * dimension)
        (own.cost,) = program.define([weight * sp.Add(*densities)])
        return own
