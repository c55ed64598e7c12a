"""A model in the kernel's symbols."""

from collections.abc import Callable, Iterable, Set
from functools import cached_property

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import Names, derivative, lower, symbols
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.statement.model import FILM, StatedModel
from symlmm.relaxation.statement.steady import at_rest

# A stage's own entries of p. The templates' context.c.j2 say what they hold.
TIME, GHOST_TIME = sp.Symbol("p[TIME]"), sp.Symbol("p[GHOST_TIME]")
_UNDER_A_ROOT = sp.Float(1e-150)  # gives |m| m two finite derivatives at rest
TOUCHING = sp.Float(1e-8)  # a quantity such as 1 − s is 0 to this share of its constant


class LoweredModel:
    """In the kernel's p, the model's parameters are followed by any `slowness`.

    A cell's `data` are the rows of `used_data`, the spread controls, what the scheme adds, and the
    `local` formulas: the parts of the others that depend on the place alone.
    """

    positive: list[sp.Expr]
    source: list[sp.Expr]
    steady: list[sp.Expr]

    def __init__(
        self,
        model: StatedModel,
        used_data: UsedData,
        running_cost: sp.Expr,
        slowness: tuple[sp.Symbol, ...],
    ) -> None:
        self.stated, self.used_data = model, used_data
        self.u, self.place = symbols("u{}", len(model.conserved)), symbols("x[{}]", model.dimension)
        fixed = symbols("p[{}]", len(model.parameters) + len(slowness))
        self.p, self.slowness = fixed[: len(model.parameters)], fixed[len(model.parameters) :]
        self.data: list[sp.Symbol] = []
        self.local: dict[sp.Expr, sp.Symbol] = {}
        self.rows = [self._new_row() for _ in used_data.rows]
        self.signals = [
            self._new_row() if signal.is_spread else sp.Symbol(f"p[SIGNAL + {k}]")
            for k, signal in enumerate(used_data.signals)
        ]
        # What the adjoint carries as populations at rest. The running cost is the derivative by
        # a factor in front of it, which is 1.
        self.factor = [sp.Symbol("p[ONE]")] * int(running_cost != 0)
        self.carried = [*self.p, *self.factor, *self.rows]
        theirs = (*model.conserved, *model.parameters, *slowness, *model.setting.space)
        ours = (*self.u, *fixed, *self.place, *self.rows)
        self._names = dict(zip((*theirs, *used_data.rows), ours, strict=True)) | used_data.tables
        self._of_the_grid: set[sp.Symbol] = set()  # what a local formula may hold besides x

    def names(self, is_ghost: bool) -> Names:
        pairs = zip(self.used_data.signals, self.signals, strict=True)
        signals = {signal.key: symbol for signal, symbol in pairs if signal.is_ghost == is_ghost}
        return self._names | signals | {self.stated.setting.time: GHOST_TIME if is_ghost else TIME}

    def at_rest(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        """What a run takes off each of these formulas: its value at the steady state, if any."""
        model = self.stated
        return [
            at_rest(v, model.steady, model.setting) if model.steady else sp.S.Zero for v in values
        ]

    def raised(self, positive: sp.Expr) -> sp.Expr:
        """A positive quantity, with room for the round-off in it."""
        if positive in self.u:
            return positive
        constant, _ = positive.as_independent(*self.u, as_Add=True)
        size = abs(constant) if constant.is_number else functions.Magnitude(constant)
        return positive + TOUCHING * size + FILM

    def filmed(self, values: list[sp.Expr]) -> list[sp.Expr]:
        """Conserved variables as a run takes them in."""
        return [
            value + FILM * int(u in self.positive) for u, value in zip(self.u, values, strict=True)
        ]

    @cached_property
    def fluxes(self) -> list[list[sp.Expr]]:
        """For each axis."""
        by_axis = zip(*(sp.flatten([flux]) for flux in self.stated.flux.values()), strict=True)
        return [self._lowered(map(_with_exact_numbers, axis)) for axis in by_axis]

    @cached_property
    def jacobians(self) -> list[sp.Matrix]:
        """F'(u), for each axis."""
        return [
            sp.Matrix([[shortest(derivative(f, u)) for u in self.u] for f in axis])
            for axis in self.fluxes
        ]

    def is_divisor(self, value: sp.Expr) -> bool:
        """Whether the flux divides by it."""
        powers = sp.Tuple(*sp.flatten(self.fluxes)).atoms(sp.Pow)
        return any(power.base == value and power.exp.is_negative for power in powers)

    def _new_row(self) -> sp.Symbol:
        self.data.append(sp.Symbol(f"data{len(self.data)}"))
        return self.data[-1]

    def _lowered(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        names = self.names(is_ghost=False)
        return [self._localized(lower(value, names)) for value in values]

    def _sources(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        return [
            value.replace(functions.Root, lambda base, power: (base + _UNDER_A_ROOT) ** power)
            for value in self._lowered(values)
        ]

    def _localized(self, value: sp.Basic) -> sp.Basic:
        return separated(value, set(self.place), self._of_the_grid, self._local_row)

    def _local_row(self, formula: sp.Expr) -> sp.Symbol:
        if formula not in self.local:
            self.local[formula] = self._new_row()
        return self.local[formula]


def separated(
    value: sp.Basic,
    keys: Set[sp.Symbol],
    others: Set[sp.Symbol],
    symbol_for: Callable[[sp.Expr], sp.Symbol],
) -> sp.Basic:
    """With a symbol for each largest part that holds some `keys`, and nothing else but `others`."""
    if value.free_symbols.isdisjoint(keys):
        return value
    allowed = keys | others
    if isinstance(value, sp.Expr) and value.free_symbols <= allowed:
        number, rest = value.as_coeff_Mul()
        return number * symbol_for(rest)
    parts = value.args
    if value.is_Add or value.is_Mul:
        own, rest = sp.sift(parts, lambda part: part.free_symbols <= allowed, binary=True)
        parts = (value.func(*own), *rest)
    return value.func(*(separated(part, keys, others, symbol_for) for part in parts))


def shortest(value: sp.Expr) -> sp.Expr:
    """The cheapest of a few equal forms."""
    forms = [value]
    if value.is_rational_function() and sp.count_ops(value) < 400:
        forms += [sp.expand(value), sp.factor(value)]
    return min(forms, key=sp.count_ops)


def _with_exact_numbers(value: sp.Expr) -> sp.Expr:
    """So that terms cancel where they should."""
    short = {x: sp.Rational(f"{x:.14g}") for x in value.atoms(sp.Float) if 1e-9 < abs(x) < 1e9}
    return value.xreplace(short) if value.is_rational_function() else value
