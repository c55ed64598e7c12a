"""A side's formulas and their adjoint, with the places in C that they read and write."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.printer import to_c
from symlmm.codegen.program import Loop
from symlmm.relaxation.engine.derivation.relaxed.law import LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Sum, change_of
from symlmm.relaxation.engine.derivation.relaxed.sides import Inner, Side


@dataclass(frozen=True, kw_only=True)
class SideFunction:
    """`statements` are C with a {} for each result of `body`."""

    sides: list[int]
    reads: dict[sp.Symbol, str]
    body: Loop
    statements: list[str]
    cleared: list[str] = field(default_factory=list)  # rows that hold nothing at the side
    waves: Loop | None = None
    by_signs: Loop | None = None
    d_waves: Loop | None = None


class SideWriter:
    """For each row that a side reads, `apart` holds the share that it adds to, and its offset."""

    def __init__(self, law: LoweredLaw, stride: str) -> None:
        self._law, self._stride = law, stride
        self.apart: dict[str, tuple[str, int]] = {}

    def forward(self, numbers: list[int], side: Side) -> SideFunction:
        statements = [f"line->{row}[side->face] = {{}};" for row in side.outputs]
        statements += [f"if (side->probe) side->probe[{k}] = {{}};" for k in range(len(side.state))]
        body = side.program.loop([*side.outputs.values(), *side.state])
        waves = side.program.loop(side.waves) if side.waves else None
        reads = self._reads(side, {}, [body, waves])
        return SideFunction(
            sides=numbers, reads=reads, body=body, statements=statements, waves=waves
        )

    def tangent(self, numbers: list[int], side: Side) -> SideFunction:
        program, law = side.program, self._law
        moved = {inner: s for inner, s in side.reads.items() if law.is_moved(inner.row)}
        given = {sp.Symbol(f"d_{s}"): self._value(inner, "d_") for inner, s in moved.items()}
        changes = dict(zip(moved.values(), given, strict=True))
        changes |= {symbol: change_of(symbol) for symbol in law.constant_inputs}
        d_waves = program.pushforward(side.waves, changes)
        if varies := any(change != 0 for change in d_waves):
            sources = enumerate(symbols("d_waves[{}][i]", len(d_waves)))
            d_signs = (program.read(f"d_sign{k}", source) for k, source in sources)
            changes |= dict(zip(side.signs, d_signs, strict=True))
        rows = [row for row in side.outputs if law.is_moved(row)]
        statements = [f"line->d_{row}[side->face] = {{}};" for row in rows]
        for k in range(len(side.state)):
            statements += [f"if (side->probe) side->probe[d * VARIABLES + {k}] = {{}};"]
        values = [*(side.outputs[row] for row in rows), *side.state]
        body = program.loop(program.pushforward(values, changes))
        waves = program.loop(side.waves) if side.waves else None
        changed = program.loop(d_waves) if varies else None
        return SideFunction(
            sides=numbers,
            reads=self._reads(side, given, [body, waves, changed]),
            body=body,
            statements=statements,
            waves=waves,
            d_waves=changed,
        )

    def adjoint(
        self, numbers: list[int], side: Side, multipliers: Mapping[str, Sum], cleared: list[str]
    ) -> SideFunction:
        program, rows = side.program, [row for row in side.outputs if row in multipliers]
        given = {sp.Symbol(f"by_{row}"): _from_inside(multipliers[row]) for row in rows}
        for k in range(len(side.state)):
            given[sp.Symbol(f"seed{k}")] = f"side->probe ? side->probe[{k}] : 0"
        values = [*(side.outputs[row] for row in rows), *side.state]
        places = {
            s: self._share(inner)
            for inner, s in side.reads.items()
            if self._law.is_moved(inner.row)
        }
        places |= {s: self._share(Inner(s.name, 0)) for s in self._law.constant_inputs}
        moved, by_signs = program.moved_by(places), None
        varying = [] if sp.Tuple(*side.waves).free_symbols.isdisjoint(moved) else side.waves
        if varying:
            by_signs = program.loop(program.pullback(list(given), values, side.signs))
        sources = symbols("by_waves[{}][i]", len(varying))
        by_waves = [program.read(f"by_wave{k}", source) for k, source in enumerate(sources)]
        shares = program.pullback([*given, *by_waves], [*values, *varying], list(places))
        due = {
            place: share for place, share in zip(places.values(), shares, strict=True) if share != 0
        }
        body = program.loop(list(due.values()))
        waves = program.loop(side.waves) if side.waves else None
        return SideFunction(
            sides=numbers,
            reads=self._reads(side, given, [body, waves, by_signs]),
            body=body,
            statements=list(due),
            cleared=cleared,
            waves=waves,
            by_signs=by_signs,
        )

    def _reads(
        self, side: Side, given: Mapping[sp.Symbol, str], loops: Iterable[Loop | None]
    ) -> dict[sp.Symbol, str]:
        formulas = (
            value
            for loop in filter(None, loops)
            for value in (*loop.constants.values(), *loop.lines.values(), *loop.results)
        )
        used = sp.Tuple(*formulas).free_symbols
        texts = {symbol: self._value(inner) for inner, symbol in side.reads.items()} | dict(given)
        return {symbol: text for symbol, text in texts.items() if symbol in used}

    def _value(self, inner: Inner, prefix: str = "") -> str:
        if inner.row.startswith("data"):
            data = "data_of(tile, d)" if prefix else "tile->data"
            return f"{data}[{inner.row[4:]} * tile->size + side->at[{inner.depth}]]"
        rows = _on_each_side(inner.row)
        low, high = (f"line->{prefix}{row}[side->cell[{inner.depth}]]" for row in rows)
        return _chosen(low, high)

    def _share(self, inner: Inner) -> str:
        """The C that adds to the multiplier of what a side has read."""
        if inner.row in self._law.fields:
            return f"add_share(tile, side, {self._law.fields[inner.row]}, {inner.depth}, {{}});"
        places = []
        for row, offset in map(self.apart.__getitem__, _on_each_side(inner.row)):
            shift = f" + {self._stride}" * -offset
            places.append(f"line->{row}[side->cell[{inner.depth}]{shift}]")
        low, high = places
        return (low if low == high else f"*({_chosen('&' + low, '&' + high)})") + " += {};"


def _on_each_side(row: str) -> tuple[str, str]:
    return (
        row.replace("near", "low").replace("far", "high"),
        row.replace("near", "high").replace("far", "low"),
    )


def _chosen(low: str, high: str) -> str:
    return low if low == high else f"outward < 0 ? {low} : {high}"


def _from_inside(terms: Sum) -> str:
    """A face's multiplier, without the shares of the cell that would lie beyond the side."""
    low, high = (
        sp.Add(*(n * sp.Symbol(f"line->{e.row}[side->cell[0]]") for n, e in terms if e.offset == k))
        for k in (0, -1)
    )
    return _chosen(to_c(low), to_c(high))
