"""Formulas as a list of small definitions, and their adjoint as more of the same.

Each definition is a constraint in the Lagrangian, with a multiplier of its own. Differentiating
line by line keeps the adjoint about as long as the formulas, however deeply they nest.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from operator import attrgetter
from typing import TypeAlias

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen import functions
from symlmm.codegen.expressions import gradient
from symlmm.types import Formula

Changes: TypeAlias = dict[int, sp.Expr]  # by direction, where they are not 0


def pulled_back(
    multipliers: Sequence[Formula], values: Sequence[sp.Expr], by: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """The Lagrangian's derivatives, for constraints that set new variables to these values."""
    return gradient(lagrangian(multipliers, [sp.Dummy() - value for value in values]), by)


@dataclass(frozen=True, kw_only=True)
class Loop:
    """The body of a loop over cells, and what can be worked out before it."""

    constants: dict[sp.Symbol, sp.Expr]
    lines: dict[sp.Symbol, sp.Expr]
    results: list[sp.Expr]


class Program:
    """Symbols are the same in every cell, unless they were made by `read`.

    Unless it `splits`, a result stays one formula, whose repeats the printer shares. With
    `gates`, a factor of 0 in the chain rule wins over an undefined one, as it does within a line.
    """

    def __init__(self, *, splits: bool = True, gates: bool = False) -> None:
        self._splits, self._chain = splits, functions.Chained if gates else sp.Mul
        self._lines: dict[sp.Symbol, sp.Expr] = {}
        self._known: dict[sp.Expr, sp.Symbol] = {}
        self._varying: set[sp.Symbol] = set()
        self._reads: dict[sp.Symbol, sp.Expr] = {}
        self._named: set[sp.Symbol] = set()
        self._slopes: dict[sp.Symbol, tuple[sp.Expr, sp.Symbol]] = {}
        self._held: set[sp.Symbol] = set()
        self._equals: dict[sp.Symbol, sp.Symbol] = {}
        self._provided: set[sp.Symbol] = set()
        self.preface = ""

    def provide(self, symbols: Iterable[sp.Symbol], preface: str) -> None:
        """Code that reads any of these must begin with the `preface`, which is C."""
        self._provided, self.preface = set(symbols), preface

    def equal_to(self, known: sp.Symbol, value: sp.Expr) -> sp.Symbol:
        """A symbol with the derivatives of `value`, which need not be worked out to give it."""
        self._equals[symbol := self._line(value, self._new_symbol(value))] = known
        return symbol

    def code_for(self, results: Sequence[sp.Expr]) -> tuple[str, dict[sp.Symbol, sp.Expr]]:
        """The preface if they need it, and the definitions that give their values."""
        lines = _behind(results, self._lines | self._equals)
        read = sp.Tuple(*results, *lines.values()).free_symbols if self._provided else set()
        return self.preface * (not read.isdisjoint(self._provided)), lines

    def read(self, name: str, source: sp.Expr) -> sp.Symbol:
        """A value of the cell's own, which `source` gives in C."""
        self._reads[symbol := sp.Symbol(name)] = source
        self._varying.add(symbol)
        return symbol

    def define(self, values: Iterable[sp.Expr], name: str | None = None) -> list[sp.Expr]:
        """A symbol, or a number, for each lowered expression. A `name` is a pattern like "u{}"."""
        shared, reduced = sp.cse([sp.sympify(v) for v in values], sp.numbered_symbols(cls=sp.Dummy))
        found: dict[sp.Symbol, sp.Basic] = {}
        for symbol, value in shared:
            value = value.xreplace(found)
            # Inside a branch, a shared part must stay where `derivative` can gate it.
            is_plain = isinstance(value, sp.Expr) and not _is_guarded(
                symbol, [*shared, *enumerate(reduced)]
            )
            found[symbol] = self._term(value) if is_plain else value
        terms = [self._term(value.xreplace(found)) for value in reduced]
        return (
            terms if name is None else [self._name(name.format(k), t) for k, t in enumerate(terms)]
        )

    def linearize(self, symbol: sp.Symbol, by: sp.Symbol, slope: sp.Expr) -> None:
        """Have derivatives go straight from a symbol to the only one that it depends on."""
        self._slopes[symbol] = slope, by

    def hold(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        """Copies that no derivative passes through, for factors of something that is 0."""
        copies = [v if v.is_number else self._line(v, self._new_symbol(v)) for v in values]
        self._held.update(copies)
        return copies

    def moved_by(self, symbols: Iterable[sp.Symbol], skips_held: bool = False) -> set[sp.Symbol]:
        """These symbols, and all that are defined through them."""
        moved = set(symbols)
        for symbol, value in self._lines.items():
            if not moved.isdisjoint(value.free_symbols) and not (
                skips_held and symbol in self._held
            ):
                moved.add(symbol)
        return moved

    def costly(self, results: Sequence[sp.Expr]) -> list[sp.Symbol]:
        """What is named, or takes a division, a root or a call, on the way to these results."""
        return [
            symbol
            for symbol, value in self.lines_for(results).items()
            if symbol in self._varying and (symbol in self._named or _is_slow(value))
        ]

    def pushforward(
        self, values: Sequence[sp.Expr], changes: Mapping[sp.Symbol, sp.Expr]
    ) -> list[sp.Expr]:
        """The values' derivatives in the direction of these changes."""
        moved = {symbol: {0: change} for symbol, change in changes.items() if change != 0}
        return [row.get(0, sp.S.Zero) for row in self._pushed(values, moved, False)]

    def jacobian(
        self, values: Sequence[sp.Expr], by: Sequence[sp.Symbol], is_lower: bool = False
    ) -> dict[tuple[int, int], sp.Expr]:
        """Its nonzeros by row and column; or only those of its lower triangle."""
        rows = self._pushed(values, {x: {k: sp.S.One} for k, x in enumerate(by)}, is_lower)
        return {(i, j): entry for i, row in enumerate(rows) for j, entry in row.items()}

    def _pushed(
        self, values: Sequence[sp.Expr], moved: dict[sp.Symbol, Changes], is_lower: bool
    ) -> list[Changes]:
        def changes_of(value: sp.Expr, last: float = math.inf) -> Changes:
            terms = defaultdict(list)
            for source in sorted((x for x in _symbols(value) if x in moved), key=_name_of):
                for k, change in moved[source].items():
                    if k <= last:
                        terms[k].append(self._chain(self._term(_slope(value, source)), change))
            sums = ((k, self._term(sp.Add(*terms[k]))) for k in sorted(terms))
            return {k: total for k, total in sums if total != 0}

        for symbol, value in self.lines_for(values).items():
            if symbol in self._slopes:
                slope, source = self._slopes[symbol]
                own = moved.get(source, {}).items()
                moved.setdefault(symbol, {k: self._term(slope * change) for k, change in own})
            elif symbol not in moved and symbol not in self._held:
                moved[symbol] = changes_of(value)
        return [changes_of(value, k if is_lower else math.inf) for k, value in enumerate(values)]

    def pullback(
        self, multipliers: Sequence[sp.Expr], values: Sequence[sp.Expr], by: Sequence[sp.Symbol]
    ) -> list[sp.Expr]:
        """As `pulled_back`, through all the definitions behind the values."""
        moved, lines = self.moved_by(by, skips_held=True), list(self._lines.items())
        sums: dict[sp.Symbol, list[sp.Expr]] = {symbol: [] for symbol in moved}

        def pass_on(multiplier: sp.Expr, value: sp.Expr) -> None:
            """The slope is worked out apart, since that part is often shared or constant."""
            sources = sorted(_symbols(value) & moved, key=_name_of)
            for source, slope in zip(sources, pulled_back([1], [value], sources), strict=True):
                sums[source].append(self._term(self._chain(self._term(slope), multiplier)))

        for multiplier, value in zip(multipliers, values, strict=True):
            pass_on(self._term(multiplier), value)
        for symbol, value in reversed(lines):
            if not sums.get(symbol):
                continue
            multiplier = self._term(sp.Add(*sums[symbol]))
            if symbol in self._slopes:
                slope, source = self._slopes[symbol]
                sums[source].append(self._term(slope * multiplier))
            else:
                pass_on(multiplier, value)
        return [self._term(sp.Add(*sums[symbol])) for symbol in by]

    def loop(
        self, results: Sequence[sp.Expr], stored: Mapping[sp.Symbol, sp.Expr] | None = None
    ) -> Loop:
        """Only what the results need. The `stored` symbols are read, and not worked out again."""
        reads = {**self._reads, **(stored or {})}
        uses = Counter(symbol for value in results for symbol in sp.sympify(value).free_symbols)
        for symbol, value in reversed(self._lines.items()):
            if uses[symbol] and symbol not in reads:
                uses.update(value.free_symbols)
        lines = {symbol: source for symbol, source in reads.items() if uses[symbol]}
        multiplied = {
            s
            for key, v in self._lines.items()
            if uses[key] and not v.is_Add
            for s in v.free_symbols
        }
        constants: dict[sp.Symbol, sp.Expr] = {}
        inlined: dict[sp.Symbol, sp.Expr] = {}
        for symbol, value in self._lines.items():
            if not uses[symbol] or symbol in reads:
                continue
            value = value.xreplace(inlined)
            is_short = value.is_Mul and not value.has(sp.Add, sp.Pow) and len(value.args) <= 2
            if (
                symbol in self._named
                and value.is_Symbol
                and uses[value] == 1
                and value in lines
                and value not in reads
            ):
                lines[symbol] = lines.pop(value)
            elif symbol not in self._varying:
                constants[symbol] = value
            elif (
                uses[symbol] == 1
                and symbol not in self._named
                and is_short
                and symbol not in multiplied
            ):
                inlined[symbol] = value
            else:
                lines[symbol] = value
        return Loop(
            constants=constants,
            lines=lines,
            results=[sp.sympify(r).xreplace(inlined) for r in results],
        )

    def lines_for(self, results: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        """The definitions behind these results, in their order."""
        return _behind(results, self._lines)

    def _name(self, name: str, value: sp.Expr) -> sp.Expr:
        if value.is_number:
            return value
        self._named.add(symbol := sp.Symbol(name))
        return self._line(value, symbol)

    def _line(self, value: sp.Expr, symbol: sp.Symbol | None = None) -> sp.Symbol:
        if symbol is None:
            if value in self._known:
                return self._known[value]
            symbol = self._known[value] = self._new_symbol(value)
        self._lines[symbol] = value
        if not self._is_fixed(value):
            self._varying.add(symbol)
        return symbol

    def _new_symbol(self, value: sp.Expr) -> sp.Symbol:
        return sp.Symbol(f"{'c' if self._is_fixed(value) else 'v'}{len(self._lines)}")

    def _term(self, value: sp.Expr) -> sp.Expr:
        """A number times at most one symbol. Numbers wait for a sum, where multiplying is free."""
        if value.is_Atom or not self._splits or value.is_number:
            return value
        if value.is_Add or value.is_Mul:
            fixed, varying = sp.sift(value.args, self._is_fixed, binary=True)
            parts = [self._term(value.func(*fixed)), *varying] if varying and fixed else value.args
            flat = value.func(*map(self._term, parts))
            number, rest = _common_number(flat) if flat.is_Add else flat.as_coeff_Mul()
            fixed, varying = sp.sift(sp.Mul.make_args(rest), self._is_fixed, binary=True)
            if varying and fixed:  # a number joins a constant at no cost
                number, rest = (
                    sp.sign(number),
                    sp.Mul(self._symbol(abs(number) * sp.Mul(*fixed)), *varying),
                )
            return number * self._symbol(rest)
        if isinstance(value, sp.Pow) and not value.has(*_GUARDS):
            return self._power(self._term(value.base), value.exp)
        return self._line(value)

    def _is_fixed(self, value: sp.Expr) -> bool:
        return self._varying.isdisjoint(_symbols(value))

    def _symbol(self, value: sp.Expr) -> sp.Expr:
        return value if value.is_Atom else self._line(value)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """Each base costs at most one division and one root."""
        number, symbol = base.as_coeff_Mul()
        if number != 1 and exponent.is_Integer:
            return number**exponent * self._power(symbol, exponent)
        base = self._symbol(base)
        if exponent.is_Number and exponent < 0 and exponent != -1:
            if exponent.is_Integer:
                return self._power(self._power(base, sp.S.NegativeOne), -exponent)
            return self._power(self._power(base, -exponent), sp.S.NegativeOne)
        if exponent.is_Integer and exponent > 2:
            half = self._power(base, exponent // 2)
            return self._line(half * self._power(base, exponent - exponent // 2))
        return base if exponent == 1 else self._line(base**exponent)


def _behind(
    results: Sequence[sp.Expr], lines: dict[sp.Symbol, sp.Expr]
) -> dict[sp.Symbol, sp.Expr]:
    needed = set(sp.Tuple(*results).free_symbols) if lines else set()
    for symbol, value in reversed(lines.items()):
        if symbol in needed:
            needed |= _symbols(value)
    return {symbol: value for symbol, value in lines.items() if symbol in needed}


def _common_number(total: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A sum as the factor that most of its terms have, and the rest."""
    pairs = [term.as_coeff_Mul() for term in total.as_ordered_terms()]
    counts = Counter(abs(number) for number, rest in pairs if rest != 1)
    size = max(counts, key=lambda number: (counts[number], number == 1))
    factor = size * sp.sign(pairs[0][0])
    return factor, sp.Add(
        *(
            sp.sign(n) * sp.sign(factor) * rest if abs(n) == size else n / factor * rest
            for n, rest in pairs
        )
    )


@lru_cache(maxsize=2**16)
def _symbols(value: sp.Expr) -> frozenset[sp.Symbol]:
    return frozenset(value.free_symbols)


@lru_cache(maxsize=2**16)
def _slope(value: sp.Expr, by: sp.Symbol) -> sp.Expr:
    return gradient(value, [by])[0]


_name_of = attrgetter("name")
_GUARDS = (
    functions.Branches,
    functions.Larger,
    functions.Smaller,
    functions.Magnitude,
    functions.Jump,
)
_QUICK = (*_GUARDS, functions.Gated, functions.AtLeast, functions.Clipped)


def _is_slow(value: sp.Expr) -> bool:
    calls = (call for call in value.atoms(sp.Function) if not isinstance(call, _QUICK))
    powers = (p for p in value.atoms(sp.Pow) if not (p.exp.is_Integer and p.exp > 0))
    return any(True for _ in (*calls, *powers))


def _is_guarded(symbol: sp.Symbol, users: Sequence[tuple[object, sp.Basic]]) -> bool:
    """Whether the symbol stands within something other than sums, products and whole powers."""
    for name, value in users:
        if not value.has(symbol):
            continue
        walk = (node for node in sp.preorder_traversal(value) if node.args and node.has(symbol))
        if any(
            not (node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))
            for node in walk
        ):
            return True
        if isinstance(name, sp.Symbol) and _is_guarded(name, users):
            return True
    return False
