"""A cell that does more than relax, and its adjoint, as loops over a row."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Larger
from symlmm.codegen.program import Loop
from symlmm.relaxation.engine.derivation.kinetic import limiter
from symlmm.relaxation.engine.derivation.kinetic.cell_state import CellState
from symlmm.relaxation.engine.derivation.kinetic.plain_cell import implied, relaxed
from symlmm.relaxation.engine.derivation.kinetic.system import CLOSES, QUADRATURE, LoweredSystem


class Pass(NamedTuple):
    """One loop over a row."""

    places: list[sp.Symbol]
    body: Loop


class FullCell(CellState):
    def __init__(
        self,
        model: LoweredSystem,
        lead: sp.Expr,
        arriving: Sequence[sp.Expr],
        *,
        is_regular: bool,
        is_limited: bool,
    ) -> None:
        super().__init__(model, lead, arriving, is_regular)
        program, shares = self.program, model.stated.shares
        still = sp.Matrix(program.define(model.steady_equilibrium))
        f = lead * sp.Matrix(self.fields) - self._opens * still + shares * sp.Matrix(self.implicit)
        names = symbols("d{}", len(f))
        free = implied(model.moments, names, [sp.S.Zero] * len(model.u))
        own = [j for j, name in enumerate(names) if name not in free]
        equilibrium = program.define(model.equilibrium[j] for j in own)
        gaps = {
            j: program.define([e - still[j] - f[j]], f"d{j}")[0]
            for j, e in zip(own, equilibrium, strict=True)
        }
        overshoot = relaxed()(-1, 0)  # what is left of a gap, as a share of it
        # What the passes before the last leave, and where.
        self._stops = [_on_tape(self.taped)] if len(self.taped) > len(model.u) else []
        shares_kept: list[sp.Expr] = [*model.fading]
        if is_limited:
            z = limiter.roughness(program, model, [free.get(name, name) for name in names])
            theta, slope = limiter.kept_share(program, z)
            shares_kept.append(theta)
            self._stops.append(_on_tape([*self.taped, *gaps.values(), z]))
            self.taped += [*gaps.values(), theta, slope]
        if shares_kept:
            over, under = Larger(overshoot, sp.S.Zero), Larger(-overshoot, sp.S.Zero)
            overshoot = sp.Mul(*shares_kept) * over - under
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
                self._stops[-1] |= dict(zip(symbols("new{}[i]", len(kept)), kept, strict=True))
        new = {names[j]: program.define([f[j] + pull * gaps[j]])[0] for j in own}
        rest = implied(model.moments, names, totals)
        self._new = program.define(new[n] if n in new else rest[n].xreplace(new) for n in names)

    def forward(self) -> list[Pass]:
        """The source and the limiter's root each have a pass: one long chain idles the CPU."""
        new = dict(zip(symbols("new{}[i]", len(self._new)), self._new, strict=True))
        passes, held = [], dict[sp.Symbol, sp.Expr]()
        for stop in (*self._stops, new | _on_tape(self.taped)):
            due = {place: value for place, value in stop.items() if held.get(place) != value}
            stored = {value: place for place, value in held.items() if value.is_Symbol}
            passes.append(Pass(list(due), self.program.loop(list(due.values()), stored)))
            held |= due
        return passes

    def adjoint(self, arriving: Sequence[sp.Expr]) -> list[Pass]:
        """The fields after the populations are at rest, and collect the other derivatives."""
        program, count = self.program, len(self.fields)
        fields = [
            source and program.read(f"lambda{j}", source) for j, source in enumerate(arriving)
        ]
        cost = program.define([self._model.running_cost])
        found = self.pullback([*fields[:count], QUADRATURE / self._lead], [*self._new, *cost])
        carried = zip(fields[count:], found[count:], strict=True)
        results = [*found[:count], *program.define(self._lead * (a + b) for a, b in carried)]
        return [Pass(symbols("new{}[i]", len(results)), self.from_tape(results, "tape{}[i]"))]


def _on_tape(values: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    return dict(zip(symbols("tape{}[i]", len(values)), values, strict=True))
