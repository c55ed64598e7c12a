"""A cell that does more than relax, and its adjoint, as loops over a row."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Larger
from symlmm.codegen.program import Loop, Program
from symlmm.relaxation.engine.derivation import limiter
from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.plain_cell import implied, relaxed


class Pass(NamedTuple):
    """One loop over a row."""

    places: list[sp.Symbol]
    body: Loop


class FullCell:
    """The arriving populations are `lead` times what the sources `arriving` give in C."""

    def __init__(
        self, model: LoweredModel, is_limited: bool, lead: sp.Expr, arriving: Sequence[sp.Expr]
    ) -> None:
        self._model, self._lead, self.program = model, lead, (program := Program())
        self._f = [program.read(f"f{j}", source) for j, source in enumerate(arriving)]
        f = [lead * value for value in self._f]
        u = program.define(model.moments * sp.Matrix(f), "u{}")
        names = symbols("d{}", len(f))
        free = implied(model.moments, names, [sp.S.Zero] * len(u))
        own = [j for j, name in enumerate(names) if name not in free]
        equilibrium = program.define(model.equilibrium[j] for j in own)
        gaps = {
            j: program.define([e - f[j]], f"d{j}")[0] for j, e in zip(own, equilibrium, strict=True)
        }
        overshoot = relaxed()(-1, 0)  # what is left of a gap, as a share of it
        self.taped = list(u)
        self._halfway: dict[int, sp.Expr] = {}  # what a first pass leaves in the tape's rows
        if is_limited:
            z = limiter.roughness(program, model, [free.get(name, name) for name in names])
            theta, slope = limiter.kept_share(program, z)
            overshoot = theta * Larger(overshoot, sp.S.Zero) - Larger(-overshoot, sp.S.Zero)
            self.taped += [*gaps.values(), theta, slope]
            self._halfway = dict(enumerate([*self.taped[:-2], z]))
        (pull,) = program.define([1 + overshoot])
        new = {names[j]: program.define([f[j] + pull * gaps[j]])[0] for j in own}
        rest = implied(model.moments, names, u)
        self._new = program.define(new[n] if n in new else rest[n].xreplace(new) for n in names)

    def forward(self) -> list[Pass]:
        """The limiter's root comes in a second pass: one long chain would leave the CPU waiting."""
        rows, halfway = symbols("tape{}[i]", len(self.taped)), self._halfway
        early = {rows[k]: value for k, value in halfway.items()}
        late = dict(zip(symbols("new{}[i]", len(self._new)), self._new, strict=True))
        late |= {
            row: value
            for row, value in zip(rows, self.taped, strict=True)
            if early.get(row) != value
        }
        stored = {value: row for row, value in early.items()}
        passes = [Pass(list(early), self.program.loop(list(early.values())))] if early else []
        return [*passes, Pass(list(late), self.program.loop(list(late.values()), stored))]

    def adjoint(self, arriving: Sequence[sp.Expr]) -> list[Pass]:
        """Each parameter's derivative is carried as one more population."""
        program, count = self.program, len(self._f)
        fields = [program.read(f"lambda{j}", source) for j, source in enumerate(arriving)]
        found = program.pullback(fields[:count], self._new, [*self._f, *self._model.p])
        carried = zip(fields[count:], found[count:], strict=True)
        results = [*found[:count], *program.define(self._lead * (a + b) for a, b in carried)]
        return [Pass(symbols("new{}[i]", len(results)), self.from_tape(results))]

    def from_tape(self, results: Sequence[sp.Expr]) -> Loop:
        rows = symbols("tape{}[i]", len(self.taped))
        return self.program.loop(results, dict(zip(self.taped, rows, strict=True)))
