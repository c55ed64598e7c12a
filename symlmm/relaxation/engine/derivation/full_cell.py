"""A cell that does more than relax, and its adjoint, as loops over a row."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Larger
from symlmm.codegen.program import Loop
from symlmm.relaxation.engine.derivation import limiter
from symlmm.relaxation.engine.derivation.cell_state import CellState
from symlmm.relaxation.engine.derivation.lowered import CLOSES, QUADRATURE, LoweredModel
from symlmm.relaxation.engine.derivation.plain_cell import implied, relaxed


class Pass(NamedTuple):
    """One loop over a row."""

    places: list[sp.Symbol]
    body: Loop


class FullCell(CellState):
    def __init__(
        self,
        model: LoweredModel,
        lead: sp.Expr,
        arriving: Sequence[sp.Expr],
        *,
        is_regular: bool,
        is_limited: bool,
    ) -> None:
        super().__init__(model, lead, arriving, is_regular)
        program, shares = self.program, model.stated.shares
        still = sp.Matrix(program.define(model.steady_equilibrium))
        f = lead * sp.Matrix(self._f) - self._opens * still + shares * sp.Matrix(self.implicit)
        names = symbols("d{}", len(f))
        free = implied(model.moments, names, [sp.S.Zero] * len(model.u))
        own = [j for j, name in enumerate(names) if name not in free]
        equilibrium = program.define(model.equilibrium[j] for j in own)
        gaps = {
            j: program.define([e - still[j] - f[j]], f"d{j}")[0]
            for j, e in zip(own, equilibrium, strict=True)
        }
        overshoot = relaxed()(-1, 0)  # what is left of a gap, as a share of it
        self._halfway: dict[sp.Symbol, sp.Expr] = {}  # what a first pass leaves, and where
        if is_limited:
            z = limiter.roughness(program, model, [free.get(name, name) for name in names])
            theta, slope = limiter.kept_share(program, z)
            overshoot = theta * Larger(overshoot, sp.S.Zero) - Larger(-overshoot, sp.S.Zero)
            early = [*self.taped, *gaps.values(), z]
            self._halfway = dict(zip(symbols("tape{}[i]", len(early)), early, strict=True))
            self.taped += [*gaps.values(), theta, slope]
        (pull,) = program.define([1 + overshoot])
        totals: Sequence[sp.Expr] = model.u
        if self._sourced or model.stated.steady:
            closes = sp.S.Zero if is_regular else CLOSES
            f += shares * sp.Matrix(self.explicit) + closes * still
            gains = sp.Matrix(self.implicit) + sp.Matrix(self.explicit)
            gains += (closes - self._opens) * sp.Matrix(self._steady)
            totals = program.define(self._moments + gains, "total{}")
            f = [
                program.define([f[j]], f"unrelaxed{j}")[0] if j in own else 0 for j in range(len(f))
            ]
            if is_limited:
                kept = [*(f[j] for j in own), *totals]
                self._halfway |= dict(zip(symbols("new{}[i]", len(kept)), kept, strict=True))
        new = {names[j]: program.define([f[j] + pull * gaps[j]])[0] for j in own}
        rest = implied(model.moments, names, totals)
        self._new = program.define(new[n] if n in new else rest[n].xreplace(new) for n in names)

    def forward(self) -> list[Pass]:
        """The limiter's root comes in a second pass: one long chain would leave the CPU waiting."""
        rows, early = symbols("tape{}[i]", len(self.taped)), self._halfway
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
        """The fields after the populations are at rest, and collect the other derivatives."""
        program, count = self.program, len(self._f)
        fields = [
            source and program.read(f"lambda{j}", source) for j, source in enumerate(arriving)
        ]
        cost = program.define([self._model.running_cost])
        found = self.pullback([*fields[:count], QUADRATURE / self._lead], [*self._new, *cost])
        carried = zip(fields[count:], found[count:], strict=True)
        results = [*found[:count], *program.define(self._lead * (a + b) for a, b in carried)]
        return [Pass(symbols("new{}[i]", len(results)), self.from_tape(results, "tape{}[i]"))]
