"""The step along one axis and its adjoint, as the loops and side functions that C runs."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.printer import to_c
from symlmm.codegen.program import Loop
from symlmm.relaxation.engine.derivation.relaxed.law import LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import LATER, Entry, Pass, RowLoop, Sum
from symlmm.relaxation.engine.derivation.relaxed.sides import Inner, Side
from symlmm.relaxation.engine.derivation.relaxed.step import Step

_ROW = re.compile(r"line->(\w+)")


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


@dataclass(frozen=True, kw_only=True)
class RowFunction:
    name: str
    loops: list[RowLoop]
    sides: list[SideFunction]

    @property
    def written(self) -> list[str]:
        return [row for loop in self.loops for row in loop.rows]

    @property
    def read(self) -> set[str]:
        texts = [
            str(source)
            for loop in self.loops
            for source in loop.body.lines.values()
            if source.is_Symbol
        ]
        texts += [text for side in self.sides for text in side.reads.values()]
        return set(_ROW.findall(" ".join(texts)))


class Sweep:
    """`recomputed` are the forward functions whose rows the `adjoint` ones read.

    The adjoint reads the multipliers in the rows "lambda", and leaves the earlier ones in "earlier" and
    the shares of the slot's other fields in the rows `collected`.
    """

    def __init__(self, law: LoweredLaw, axis: int, is_limited: bool) -> None:
        self._law, self.axis, self._step = law, axis, (step := Step(law, axis, is_limited))
        self._fields = {str(symbol): k for symbol, k in law.fields_by_input.items()}
        self._inputs = [symbol for symbol in law.fields_by_input if symbol not in law.data]
        alike = defaultdict(list)
        for side in (2 * axis, 2 * axis + 1):
            if (kind := law.kinds[side]) != "periodic":
                alike[side if kind == "inflow" else kind].append(side)
        self._sides = {
            name: [(numbers, rule(Side(law, numbers[0], is_limited))) for numbers in alike.values()]
            for name, rule in (("jumps", Side.as_jumps), ("fluxes", Side.as_fluxes))
        }
        self._multipliers: dict[str | int, Sum] = defaultdict(list)  # by row, or by field
        self._apart: dict[str, tuple[str, int]] = {}  # a row's own share, and its offset
        self.collected: dict[int, str] = {}
        self.adjoint = self._adjoint()
        self.forward = [
            RowFunction(
                name=own.name,
                loops=own.forward(),
                sides=[self._forward_side(*side) for side in self._sides.get(own.name, ())],
            )
            for own in step.passes
        ]
        self.recomputed, needed = list[RowFunction](), rows_read(self.adjoint)
        for function in reversed(self.forward):
            if needed.intersection(function.written):
                self.recomputed.insert(0, function)
                needed |= function.read
        self.forward_rows, self.adjoint_rows = rows_read(self.forward), needed

    def _is_moved(self, row: str) -> bool:
        """Whether a row depends on an input."""
        row = row.removeprefix("face_")
        return row in self._fields or not row.startswith("data")

    def _adjoint(self) -> list[RowFunction]:
        variables, multipliers, found = range(len(self._law.u)), self._multipliers, []
        for k in variables:
            multipliers[f"new{k}"] = [(sp.S.One, Entry(f"{LATER}{k}"))]
        for own in reversed(self._step.passes):
            given = {row: multipliers[row] for row in own.outputs if multipliers[row]}
            # The rows that a side reads, with the last pass that reads them before it.
            kinds = {"halves": ["u"], "fluxes": ["low", "high"]}.get(own.name, [])
            apart = [f"{kind}{k}" for kind in kinds for k in variables if self._sides["jumps"]]
            is_repeated = own.name != "fluxes"  # which only a source's adjoint needs
            transposed = own.transposed(given, self._is_moved, self._inputs, apart, is_repeated)
            for target, terms in transposed.shares.items():
                row, offset = target if isinstance(target, Entry) else (target.name, 0)
                shifted = [(n, Entry(e.row, e.offset - offset)) for n, e in terms]
                multipliers[self._fields.get(row, row)] += shifted
                if row in apart:
                    self._apart.setdefault(row, (terms[0][1].row, offset))
            loops = [transposed.loop] if transposed.loop else []
            cleared = transposed.loop.rows if transposed.loop else []
            sides = [self._adjoint_side(*s, given, cleared) for s in self._sides.get(own.name, ())]
            if loops:
                found.append(RowFunction(name=f"{own.name}_adjoint", loops=loops, sides=sides))
        total = Pass("total", self._step.stride)
        total.write("earlier{}", [total.summed(multipliers[f"u{k}"]) for k in variables])
        fields = sorted(key for key, terms in multipliers.items() if isinstance(key, int) and terms)
        total.write("share{}", {k: total.summed(multipliers[k]) for k in fields})
        self.collected = {k: f"share{k}" for k in fields}
        return [*found, RowFunction(name="total_adjoint", loops=total.forward(), sides=[])]

    def _forward_side(self, numbers: list[int], side: Side) -> SideFunction:
        statements = [f"line->{row}[side->face] = {{}};" for row in side.outputs]
        statements += [f"if (side->probe) side->probe[{k}] = {{}};" for k in range(len(side.state))]
        body = side.program.loop([*side.outputs.values(), *side.state])
        waves = side.program.loop(side.waves) if side.waves else None
        reads = self._reads(side, {}, [body, waves])
        return SideFunction(
            sides=numbers, reads=reads, body=body, statements=statements, waves=waves
        )

    def _adjoint_side(
        self, numbers: list[int], side: Side, multipliers: Mapping[str, Sum], cleared: list[str]
    ) -> SideFunction:
        program, rows = side.program, [row for row in side.outputs if row in multipliers]
        given = {sp.Symbol(f"by_{row}"): _from_inside(multipliers[row]) for row in rows}
        for k in range(len(side.state)):
            given[sp.Symbol(f"seed{k}")] = f"side->probe ? side->probe[{k}] : 0"
        values = [*(side.outputs[row] for row in rows), *side.state]
        places = {
            s: self._share(inner) for inner, s in side.reads.items() if self._is_moved(inner.row)
        }
        places |= {s: self._share(Inner(s.name, 0)) for s in self._inputs}
        moved, by_signs = program.moved_by(places), None
        waves = side.waves if not sp.Tuple(*side.waves).free_symbols.isdisjoint(moved) else []
        if waves:
            by_signs = program.loop(program.pullback(list(given), values, side.signs))
        sources = symbols("by_waves[{}][i]", len(waves))
        by_waves = [program.read(f"by_wave{k}", source) for k, source in enumerate(sources)]
        shares = program.pullback([*given, *by_waves], [*values, *waves], list(places))
        due = {
            place: share for place, share in zip(places.values(), shares, strict=True) if share != 0
        }
        body, waves = (
            program.loop(list(due.values())),
            program.loop(side.waves) if side.waves else None,
        )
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

    def _value(self, inner: Inner) -> str:
        if inner.row.startswith("data"):
            return f"tile->data[{inner.row[4:]} * tile->size + side->at[{inner.depth}]]"
        low, high = (f"line->{row}[side->cell[{inner.depth}]]" for row in _on_each_side(inner.row))
        return _chosen(low, high)

    def _share(self, inner: Inner) -> str:
        """The C that adds to the multiplier of what a side has read."""
        if inner.row in self._fields:
            return f"add_share(tile, side, {self._fields[inner.row]}, {inner.depth}, {{}});"
        places = []
        for row, offset in map(self._apart.__getitem__, _on_each_side(inner.row)):
            shift = f" + {self._step.stride}" * -offset
            places.append(f"line->{row}[side->cell[{inner.depth}]{shift}]")
        low, high = places
        return (low if low == high else f"*({_chosen('&' + low, '&' + high)})") + " += {};"


def rows_read(functions: Iterable[RowFunction]) -> set[str]:
    return {row for function in functions for row in function.read}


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
