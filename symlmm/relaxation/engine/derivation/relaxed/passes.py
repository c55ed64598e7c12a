"""A step along a line of cells as passes over rows, and its adjoint as more of them.

A pass is a program that reads rows, at its own entry or a neighbouring one, and writes others. Its
adjoint writes the share of each thing that it read into a row. The multiplier of a row is then the
sum of its readers' shares, shifted back, so that no loop scatters and all of them vectorize.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import sympy as sp

from symlmm.codegen.program import Loop, Program

Values: TypeAlias = Mapping[sp.Symbol, sp.Expr]

LATER = "lambda"  # the rows that hold the multipliers of the new state


class Entry(NamedTuple):
    """Of a row. Face i lies between the cells i − 1 and i."""

    row: str
    offset: int = 0


Sum: TypeAlias = list[tuple[sp.Expr, Entry]]  # numbers times entries


@dataclass(frozen=True, kw_only=True)
class RowLoop:
    rows: list[str]  # that the results go to
    body: Loop
    repeats: bool = False  # until its last result, a flag, is 0 in all cells


@dataclass(frozen=True, kw_only=True)
class Transposed:
    """`shares` holds what each entry read, and each input, gets."""

    loop: RowLoop | None
    shares: dict[Entry | sp.Symbol, Sum]


class Pass:
    """`stride` is the C for the distance between neighbours."""

    def __init__(self, name: str, stride: str) -> None:
        self.name, self._stride, self.program = name, stride, Program()
        self.reads: dict[Entry, sp.Symbol] = {}
        self.outputs: dict[str, sp.Expr] = {}
        self.cost = sp.S.Zero  # which the Lagrangian holds besides the outputs' constraints
        self._entries: dict[sp.Symbol, Entry] = {}
        self._kept: dict[sp.Symbol, str] = {}  # rows that spare later loops a costly line
        self._guesses: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        self._moving, self._stops = sp.S.Zero, list[Sequence[sp.Expr]]()

    def read(self, row: str, offset: int = 0) -> sp.Symbol:
        if (entry := Entry(row, offset)) not in self.reads:
            self.reads[entry] = self._load(entry)
        return self.reads[entry]

    def rows(self, pattern: str, indices: Iterable[int], offset: int = 0) -> list[sp.Symbol]:
        return [self.read(pattern.format(k), offset) for k in indices]

    def write(self, pattern: str, values: Mapping[int, sp.Expr] | Sequence[sp.Expr]) -> None:
        pairs = dict(values.items() if isinstance(values, Mapping) else enumerate(values))
        rows = map(pattern.format, pairs)
        self.outputs.update(zip(rows, self.program.define(pairs.values()), strict=True))

    def converged(
        self,
        start: Sequence[sp.Expr],
        improved: Callable[[Sequence[sp.Expr]], tuple[Sequence[sp.Expr], sp.Expr]],
    ) -> list[sp.Symbol]:
        """Guesses that are `improved` for as long as its second result is positive.

        No derivative passes through them.
        """
        guesses = [self._load(Entry(f"{self.name}_guess{k}")) for k in range(len(start))]
        moving = self._load(Entry("moving"))
        better, excess = improved(guesses)
        for guess, first, value in zip(guesses, start, better, strict=True):
            self._guesses[guess] = first, sp.Piecewise((value, moving > 0), (guess, True))
        self._moving = sp.Piecewise((1, (moving > 0) & (excess > 0)), (0, True))
        return guesses

    def stop_at(self, values: Sequence[sp.Expr]) -> None:
        """Work these out in a loop of their own. One long chain of divisions idles the CPU."""
        self._stops.append(values)

    def forward(self) -> list[RowLoop]:
        """After `transposed` or `tangent`, which say what is to be kept."""
        program, loops, stored = self.program, [], dict[sp.Symbol, sp.Expr]()
        outputs = list(self.outputs.values())
        guessed = [self._entries[g].row for g in self._guesses]
        starts, updates = ([pair[k] for pair in self._guesses.values()] for k in (0, 1))
        wanted = [*outputs, *updates, self._moving]

        def add_loop(ready: Sequence[sp.Symbol], others: Mapping[str, sp.Expr]) -> None:
            later = program.loop(wanted, dict.fromkeys(ready, sp.S.Zero)).lines
            due = [s for s in ready if s not in stored and (s in later or s in self._kept)]
            rows = [*map(self._keep, due), *others]
            loops.append(RowLoop(rows=rows, body=program.loop([*due, *others.values()], stored)))
            stored.update({symbol: self._text(Entry(self._keep(symbol))) for symbol in due})

        for values in self._stops:
            add_loop(program.costly(values), {})
        if self._guesses:
            unknown = program.moved_by(self._guesses)
            ready = [symbol for symbol in program.costly(wanted) if symbol not in unknown]
            add_loop(ready, dict(zip(guessed, starts, strict=True)) | {"moving": sp.S.One})
            body = program.loop([*updates, self._moving], stored)
            loops.append(RowLoop(rows=[*guessed, "moving"], body=body, repeats=True))
        due = self.outputs | {row: s for s, row in self._kept.items() if s not in stored}
        return [*loops, RowLoop(rows=list(due), body=program.loop(list(due.values()), stored))]

    def transposed(
        self,
        multipliers: Mapping[str, Sum],
        is_moved: Callable[[str], bool],
        inputs: Collection[sp.Symbol],
        apart: Collection[str],
        is_repeated: bool,
    ) -> Transposed:
        """Equal shares are stored once, but those of the rows `apart`, which a side may add to.

        If the pass `is_repeated` before the adjoint, it keeps what is costly for that.
        """
        program, outputs = self.program, {row: self.outputs[row] for row in multipliers}
        costly = program.costly(list(self.outputs.values())) if is_repeated else []
        weights = program.define(map(self.summed, multipliers.values()))
        by = {entry: symbol for entry, symbol in self.reads.items() if is_moved(entry.row)}
        by |= {symbol: symbol for symbol in inputs}
        found = program.pullback(
            [*weights, sp.S.One], [*outputs.values(), self.cost], list(by.values())
        )
        shares: dict[Entry | sp.Symbol, Sum] = {}
        results: dict[str, sp.Expr] = {}
        common = {
            s: e for s, e in self._entries.items() if e.row.startswith(LATER) and not e.offset
        }
        for target, share in zip(by, found, strict=True):
            is_apart = isinstance(target, Entry) and target.row in apart
            number, value = (sp.S.One, share) if is_apart else share.as_coeff_Mul()
            if not is_apart and number == 0:
                continue
            entry = None if is_apart else common.get(value)
            if entry is None:
                name = by[target] if isinstance(target, Entry) else f"input{len(results)}"
                results[(entry := Entry(f"{self.name}_by_{name}")).row] = value
            if not is_apart:
                common[value] = entry
            shares[target] = [(number, entry)]
        if not results:
            return Transposed(loop=None, shares=shares)
        return Transposed(loop=self._reusing(costly, results), shares=shares)

    def tangent(self, is_moved: Callable[[str], bool], inputs: Collection[sp.Symbol]) -> RowLoop:
        """The changes of its outputs, in the rows d_…. All directions share what is costly."""
        changes = {
            symbol: self._load(Entry(f"d_{entry.row}", entry.offset))
            for entry, symbol in self.reads.items()
            if is_moved(entry.row)
        }
        changes |= {symbol: change_of(symbol) for symbol in inputs}
        outputs = {f"d_{row}": value for row, value in self.outputs.items() if is_moved(row)}
        found = self.program.pushforward([*outputs.values()], changes)
        own = self.program.moved_by(changes.values())
        costly = [symbol for symbol in self.program.costly(found) if symbol not in own]
        return self._reusing(costly, dict(zip(outputs, found, strict=True)))

    def _reusing(self, costly: Sequence[sp.Symbol], results: Mapping[str, sp.Expr]) -> RowLoop:
        """A later loop, which reads these symbols from rows that the pass keeps for it."""
        program = self.program
        written = {value: row for row, value in self.outputs.items() if value in costly}
        needed = program.loop(list(results.values()), dict.fromkeys(costly, sp.S.Zero)).lines
        stored = {s: written.get(s) or self._keep(s) for s in costly if s in needed}
        texts = {symbol: self._text(Entry(row)) for symbol, row in stored.items()}
        return RowLoop(rows=list(results), body=program.loop(list(results.values()), texts))

    def summed(self, terms: Sum) -> sp.Expr:
        return sp.Add(*(number * self._load(entry) for number, entry in terms))

    def _keep(self, symbol: sp.Symbol) -> str:
        return self._kept.setdefault(symbol, f"{self.name}_kept{len(self._kept)}")

    def _load(self, entry: Entry) -> sp.Symbol:
        name = entry.row + ("", "_after", "_before")[entry.offset]
        self._entries[symbol := self.program.read(name, self._text(entry))] = entry
        return symbol

    def _text(self, entry: Entry) -> sp.Symbol:
        shift = ("", f" + {self._stride}", f" - {self._stride}")[entry.offset]
        return sp.Symbol(f"line->{entry.row}[i{shift}]")


def change_of(constant: sp.Symbol) -> sp.Symbol:
    """Of an entry of p, in one direction."""
    return sp.Symbol(f"d{constant}")


def at(program: Program, formulas: Iterable[sp.Expr], values: Values) -> list[sp.Expr]:
    """Lowered formulas, defined with these values for the state and the data."""
    return program.define(formula.xreplace(values) for formula in formulas)
