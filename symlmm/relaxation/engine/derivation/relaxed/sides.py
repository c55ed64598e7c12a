"""What takes the place of a pass at a face on a side of the grid. docs/method.md has the rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.relaxed import slopes
from symlmm.relaxation.engine.derivation.relaxed.faces import deviation_of, diffused, with_state
from symlmm.relaxation.engine.derivation.relaxed.law import DT, SPACING, SPEED, LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Values, at
from symlmm.relaxation.engine.derivation.relaxed.waves import FASTEST, pattern_of
from symlmm.relaxation.statement.reflection import parities

OUTWARD = sp.Symbol("outward")  # 1 on a high side, and −1 on a low one


@dataclass(frozen=True)
class Inner:
    """A row's value in the cell this far from the side.

    The rows "near" and "far" are "low" and "high" on a low side, and the reverse on a high one.
    """

    row: str
    depth: int


class Side:
    """Its `outputs` replace the pass's. `state` is what a gauge on the side reads.

    With `waves`, the entries of F' along a path, the results are sums over the path's segments.
    """

    def __init__(self, law: LoweredLaw, side: int, is_limited: bool) -> None:
        self._law, self._axis, self._is_limited = law, side // 2, is_limited
        self._kind, self._inflow = law.kinds[side], law.inflows.get(side)
        self.program, self.reads = Program(), dict[Inner, sp.Symbol]()
        self.outputs: dict[str, sp.Expr] = {}
        self.state: list[sp.Expr] = []
        self.waves: list[sp.Expr] = []
        self.signs: list[sp.Symbol] = []
        self._variables = range(len(law.u))
        self._odd = []
        if self._kind == "wall":
            self._odd = [k for k, sign in enumerate(parities(law.law, self._axis)) if sign < 0]
        # The data at the face, extended from the two cells before it.
        self._face = {
            row: (3 * self._read(row.name, 0) - self._read(row.name, 1)) / 2 for row in law.data
        }

    def _read(self, row: str, depth: int) -> sp.Symbol:
        return self.reads.setdefault(Inner(row, depth), sp.Symbol(f"{row}_{depth}"))

    def _data(self, depth: int) -> dict[sp.Symbol, sp.Expr]:
        return {row: self._read(row.name, depth) for row in self._law.data}

    def _cell(self, depth: int, state: Sequence[sp.Symbol]) -> Values:
        values = (self._read(row.name, depth) for row in state)
        return self._data(depth) | dict(zip(self._law.u, values, strict=True))

    def _deviations(self, state: Sequence[sp.Symbol]) -> list[sp.Matrix]:
        cells = (self._cell(depth, state) for depth in range(3))
        return [sp.Matrix(deviation_of(self.program, self._law, cell)) for cell in cells]

    def _write(self, pattern: str, values: Mapping[int, sp.Expr]) -> None:
        rows = map(pattern.format, values)
        self.outputs.update(zip(rows, self.program.define(values.values()), strict=True))

    def as_jumps(self) -> "Side":
        """The last cell gets the slope of the one before it, unless its mirror image is known.

        A source or a varying medium can tilt an even variable at a wall.
        """
        law, (last, second, third) = self._law, self._deviations(self._law.u)
        rises = second - third
        if self._kind == "wall" and law.law.is_uniform and not law.law.source:
            rises = 0 * rises
        rises = {k: -2 * last[k] if k in self._odd else rises[k] for k in self._variables}
        self._write("jump{}", {k: OUTWARD * rise for k, rise in rises.items()})
        for row in law.face_data(self._axis):
            self._write(f"face_{row}", {0: self._face[row]})
        inside = with_state(self.program, law, self._face, list(last))
        self._write("diffused{}", self._diffused(self._cell(0, law.u), self._held(inside)))
        return self

    def as_fluxes(self) -> "Side":
        law, program = self._law, self.program
        near, far = ([self._read(f"{e}{k}", 0) for k in self._variables] for e in ("near", "far"))
        middle = [(a + b) / 2 for a, b in zip(near, far, strict=True)]
        inside = with_state(program, law, self._face, near)
        held, flux = self._held(inside), at(program, law.fluxes[self._axis], inside)
        still = at(program, law.steady_fluxes[self._axis], self._face)
        state, entered = [held[u] for u in law.u], [sp.S.Zero] * len(law.u)
        first, ratio = sp.S.One, DT / SPACING[self._axis]
        if self._kind == "wall":
            flux = [
                flux[k] + OUTWARD * SPEED * near[k] if k in self._odd else still[k]
                for k in self._variables
            ]
        elif self._inflow and self._sets_a_flux(self._inflow.named):
            flux = at(program, self._inflow.flux, inside)
        else:
            first = program.read("is_first", sp.Symbol("(i == 0)"))
            entered, changes = self._entering(inside, self._outside(held, middle))
            named = self._inflow.named if self._inflow else []
            named = named if len(named) < len(law.u) else list(law.diffusion)
            state = [
                first * held[u] if k in named else first * inside[u] + changes[k]
                for k, u in enumerate(law.u)
            ]
        flux = [a - b for a, b in zip(flux, still, strict=True)]
        if law.diffusion:
            cell = with_state(program, law, self._data(0), middle)
            for k, value in self._diffused(cell, held).items():
                flux[k] -= value / SPACING[self._axis]
        self._write("flux{}", {k: ratio * (first * flux[k] + entered[k]) for k in self._variables})
        self.state = program.define(state)
        return self

    def _sets_a_flux(self, named: Sequence[int]) -> bool:
        """As a discharge does, which is then met exactly. A level is only felt through the waves
        that enter, and not at all where the flow is choked."""
        law = self._law
        others = [u for k, u in enumerate(law.u) if k not in named]
        fluxes = (flux for flux in law.fluxes[self._axis] if flux.has(*law.u))
        return bool(others) and any(not flux.has(*others) for flux in fluxes)

    def _held(self, inside: Values) -> Values:
        """The state that the side prescribes, as far as it does."""
        law, state = self._law, dict(inside)
        if self._inflow:
            state.update(zip(law.u, at(self.program, self._inflow.state, inside), strict=True))
        return state | {law.u[k]: sp.S.Zero for k in self._odd}

    def _diffused(self, cell: Values, held: Values) -> dict[int, sp.Expr]:
        """Only what the side holds at a value diffuses through it, over half a cell."""
        fixed = self._inflow.named if self._inflow else self._odd
        if not any(k in fixed for k in self._law.diffusion):
            return dict.fromkeys(self._law.diffusion, sp.S.Zero)
        between = {key: (cell[key] + held[key]) / 2 for key in held}
        found = diffused(self.program, self._law, cell, between, held, in_series=False)
        return {k: 2 * OUTWARD * value * int(k in fixed) for k, value in found.items()}

    def _outside(self, held: Values, middle: Sequence[sp.Expr]) -> Values:
        law, program = self._law, self.program
        if self._kind != "open":
            return held if self._inflow else with_state(program, law, self._face, middle)
        last, second, third = self._deviations(law.outside)
        before, after = program.define(second - third), program.define(last - second)
        rises = [(p + q) / 2 for p, q in zip(before, after, strict=True)]
        if self._is_limited:  # as a step does, so that a smooth state sends in no wave
            cell, sums = self._cell(0, law.outside), [2 * OUTWARD * rise for rise in rises]
            rises = slopes.limited(program, law, self._axis, cell, before, after)
            kept = slopes.kept_share(program, law, self._axis, cell, rises, sums)
            rises = [kept * rise for rise in rises]
        return with_state(program, law, self._face, list(last + sp.Matrix(rises) / 2))

    def _entering(self, inside: Values, outside: Values) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """What the waves that enter add to the flux and to the state, over a segment of the path.

        One linearization would not do: where a wave turns round on the way, only a part enters.
        """
        law, program, size = self._law, self.program, len(self._law.u)
        start, end = (program.read(f"share{k}", sp.Symbol(f"path[i + {k}]")) for k in (0, 1))
        jump = sp.Matrix(program.define(outside[u] - inside[u] for u in law.u))

        def on_path(formulas: Sequence[sp.Expr], share: sp.Expr) -> sp.Matrix:
            state = program.define(inside[u] + share * jump[k] for k, u in enumerate(law.u))
            return sp.Matrix(
                at(program, formulas, {**inside, **dict(zip(law.u, state, strict=True))})
            )

        pattern, fluxes = pattern_of(law.jacobians), law.fluxes[self._axis]
        entries = [law.jacobians[self._axis][entry] / (FASTEST * SPEED) for entry in pattern]
        self.waves = list(on_path(entries, (start + end) / 2))
        sources = symbols("signs[{}][i]", len(pattern))
        self.signs = [program.read(f"sign{k}", source) for k, source in enumerate(sources)]
        signs = sp.SparseMatrix(size, size, dict(zip(pattern, self.signs, strict=True)))
        rise = on_path(fluxes, end) - on_path(fluxes, start)
        if self._inflow and not sp.Tuple(*self._inflow.state).free_symbols.isdisjoint(
            law.forcing.symbols
        ):
            mean = sp.Matrix(at(program, self._inflow.flux, inside))
            is_last = program.read("is_last", sp.Symbol("(i == SEGMENTS - 1)"))
            rise += is_last * (mean - sp.Matrix(at(program, fluxes, outside)))
        changes = (sp.Matrix(program.define(v)) for v in (rise, (end - start) * jump))
        flux, state = (program.define((v - OUTWARD * (signs * v)) / 2) for v in changes)
        return flux, state
