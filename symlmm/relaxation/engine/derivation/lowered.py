"""A model in the kernel's symbols."""

from collections.abc import Iterable
from functools import cached_property

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import Names, derivative, lower, symbols
from symlmm.relaxation.engine.derivation.inventory import Inventory
from symlmm.relaxation.statement.model import FILM, StatedModel
from symlmm.relaxation.statement.steady import at_rest

# The stage's own entries of p. templates/relaxation/context.c.j2 says what they hold.
TIME, GHOST_TIME, IMPLICIT, AHEAD, LATE, OPENS, CLOSES, QUADRATURE = (
    sp.Symbol(f"p[{name}]")
    for name in ("TIME", "GHOST_TIME", "IMPLICIT", "AHEAD", "LATE", "OPENS", "CLOSES", "QUADRATURE")
)
_UNDER_A_ROOT = sp.Float(1e-150)  # gives |m| m two finite derivatives at rest


class LoweredModel:
    """In the kernel's p, the model's parameters are followed by its `slowness`, if it has any.

    A cell's `data` are the inventory's rows, the spread controls, any `fading`, and the
    `local` formulas: the parts of the others that depend on the place alone.
    """

    def __init__(
        self,
        model: StatedModel,
        inventory: Inventory,
        running_cost: sp.Expr,
        *,
        looks_ahead: bool,
        has_outflow: bool,
    ) -> None:
        self.looks_ahead = looks_ahead  # whether a step takes a share of the source at its start
        self.stated, self.moments, self.inventory = model, model.moments, inventory
        self.u, self.place = symbols("u{}", len(model.conserved)), symbols("x[{}]", model.dimension)
        fixed = symbols("p[{}]", len(model.parameters) + len(model.slowness))
        self.p, self.slowness = fixed[: len(model.parameters)], fixed[len(model.parameters) :]
        self.data: list[sp.Symbol] = []
        self.local: dict[sp.Expr, sp.Symbol] = {}
        self.rows = [self._new_row() for _ in inventory.rows]
        self.signals = [
            self._new_row() if signal.is_spread else sp.Symbol(f"p[SIGNAL + {k}]")
            for k, signal in enumerate(inventory.signals)
        ]
        # The share of its overshoot that a cell keeps. It fades towards an outflow, if anything
        # keeps making checkerboards.
        is_stirred = bool(inventory.inflows or model.source) or not model.is_uniform
        self.fading = [self._new_row()] if looks_ahead and has_outflow and is_stirred else []
        # What the adjoint carries as populations at rest. The running cost is the derivative by
        # a factor in front of it, which is 1.
        self.factor = [sp.Symbol("p[ONE]")] * int(running_cost != 0)
        self.carried = [*self.p, *self.factor, *self.rows]
        theirs = (*model.conserved, *model.parameters, *model.slowness, *model.setting.space)
        ours = (*self.u, *fixed, *self.place, *self.rows)
        self._names = dict(zip((*theirs, *inventory.rows), ours, strict=True)) | inventory.tables
        self.equilibrium = self._lowered(model.stretched_equilibrium)
        self.positive = self._lowered(model.positive)
        self.source = self._sources(model.source.get(u, sp.S.Zero) for u in model.conserved)
        self.steady = self._lowered(self.at_rest(model.conserved))
        self.steady_equilibrium = self._lowered(self.at_rest(model.stretched_equilibrium))
        sources = (model.source.get(u, sp.S.Zero) for u in model.conserved)
        self.steady_source = self._sources(self.at_rest(sources))
        (self.running_cost,) = self._lowered([sp.Mul(running_cost, *self.factor)])
        if not model.is_uniform:
            self._fluxes()  # so that `data` is complete

    def names(self, is_ghost: bool) -> Names:
        pairs = zip(self.inventory.signals, self.signals, strict=True)
        signals = {signal.key: symbol for signal, symbol in pairs if signal.is_ghost == is_ghost}
        return self._names | signals | {self.stated.setting.time: GHOST_TIME if is_ghost else TIME}

    def at_rest(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        """What a run takes off each of these formulas: its value at the steady state, if any."""
        model = self.stated
        return [
            at_rest(v, model.steady, model.setting) if model.steady else sp.S.Zero for v in values
        ]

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
        place = set(self.place)
        if value.free_symbols.isdisjoint(place):
            return value
        if isinstance(value, sp.Expr) and value.free_symbols <= place:
            number, rest = value.as_coeff_Mul()
            if rest not in self.local:
                self.local[rest] = self._new_row()
            return number * self.local[rest]
        parts = value.args
        if value.is_Add or value.is_Mul:
            own, others = sp.sift(parts, lambda part: part.free_symbols <= place, binary=True)
            parts = (value.func(*own), *others)
        return value.func(*map(self._localized, parts))

    def filmed(self, values: list[sp.Expr]) -> list[sp.Expr]:
        """Conserved variables as a run takes them in."""
        return [
            value + FILM * int(u in self.positive) for u, value in zip(self.u, values, strict=True)
        ]

    def _fluxes(self) -> list[list[sp.Expr]]:
        by_axis = zip(*(sp.flatten([flux]) for flux in self.stated.flux.values()), strict=True)
        return [self._lowered(map(_with_exact_numbers, axis)) for axis in by_axis]

    @cached_property
    def jacobians(self) -> list[sp.Matrix]:
        """F'(u), for each axis."""
        return [
            sp.Matrix([[shortest(derivative(f, u)) for u in self.u] for f in axis])
            for axis in self._fluxes()
        ]

    @cached_property
    def top_speeds(self) -> list[sp.Expr]:
        """The fastest wave along each axis that leaves every population a share of the state."""
        if self.slowness:
            return [2 * self.stated.shares[0, 0] / slowness for slowness in self.slowness]
        velocities = self.stated.velocity_matrix
        return [
            sum(abs(velocity[axis]) * weight for velocity, weight in self.weights.items())
            or abs(velocities).values()[0]
            for axis in range(velocities.cols)
        ]

    @cached_property
    def groups(self) -> dict[tuple[sp.Expr, ...], sp.Matrix]:
        """For each velocity, Q with only the populations that have it."""
        rows = [tuple(row) for row in self.stated.velocity_matrix.tolist()]
        return {
            v: self.moments * sp.diag(*(int(row == v) for row in rows)) for v in dict.fromkeys(rows)
        }

    @cached_property
    def weights(self) -> dict[tuple[sp.Expr, ...], sp.Expr]:
        """The share of the state that moves at each velocity."""
        return {v: (q * self.stated.shares).trace() / len(self.u) for v, q in self.groups.items()}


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
