"""A relaxation system: velocities, moments and equilibria."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import sympy as sp

from symlmm import arguments, formulas
from symlmm.data.table import Handle
from symlmm.errors import InputError
from symlmm.relaxation.statement.diffusion import Diffusion
from symlmm.relaxation.statement.setting import Setting
from symlmm.relaxation.statement.steady import require_steady
from symlmm.relaxation.statement.water import Water
from symlmm.schemes.conditions import exact
from symlmm.schemes.display import Displayed, Row
from symlmm.types import Formula, Variable

Velocity: TypeAlias = Formula | Sequence[Formula]  # a pair in two dimensions
Entries: TypeAlias = Sequence[Velocity] | sp.Matrix

MAX_POPULATIONS = 64
FILM = sp.Float(1e-40)  # is added to positive variables, so that they may be given as exactly 0


class StatedModel(Displayed):
    """The checked formulas of a `RelaxationModel`, which documents them and adds `compile`."""

    def __init__(
        self,
        conserved: Sequence[Variable],
        velocities: Entries,
        moments: Entries,
        equilibrium: Sequence[Formula],
        parameters: Mapping[Variable, float] | None = None,
        *,
        positive: Sequence[Formula] = (),
        source: Mapping[Variable, Formula] | None = None,
        space: sp.Symbol | Sequence[sp.Symbol] | None = None,
        time: sp.Symbol | None = None,
        fields: Sequence[Variable] = (),
        controls: Sequence[Variable] = (),
        steady: Mapping[Variable, Formula] | None = None,
    ) -> None:
        self.conserved = formulas.variables(conserved, "conserved")
        self.parameters = formulas.parameters(parameters)
        self.velocity_matrix = _constant_matrix(velocities, "velocities")
        count, self.dimension = self.velocity_matrix.shape
        arguments.integer(count, "The number of velocities", 1, MAX_POPULATIONS)
        if self.dimension > 2 or self.velocity_matrix.is_zero_matrix:
            raise InputError("velocities must be numbers or pairs, and not all of them zero.")
        self.setting = setting = Setting(
            self.dimension, self.parameters, space, time, fields, controls
        )
        self.fields, self.controls = setting.fields, setting.controls
        known = (*self.conserved, *setting.declared)
        arguments.distinct(known)
        self.moments = _constant_matrix(moments, "moments")
        if self.moments.shape == (count, 1) and len(self.conserved) == 1:
            self.moments = self.moments.T
        self.equilibrium = tuple(
            setting.checked(value, "the flux or equilibrium", self.conserved)
            for value in arguments.sequence(equilibrium, "equilibrium")
        )
        self._check_moments(count)
        self.positive = tuple(
            setting.checked(value, "positive", self.conserved)
            for value in arguments.sequence(positive, "positive")
        )
        if constants := [value for value in self.positive if not value.has(*self.conserved)]:
            raise InputError(
                f"positive takes formulas in the conserved variables, not {constants[0]}."
            )
        sources = self._by_variable(source, "source", self._checked_source)
        self.source = {u: value for u, value in sources.items() if value != 0}
        self.water: Water | None = None
        self.diffusion: dict[Variable, Diffusion] = {}
        self._read_steady(steady)
        # A solver may raise the velocities of some models. It sets `slowness` to their inverses.
        self.slowness: tuple[sp.Symbol, ...] = ()
        self.stretched_equilibrium = self.equilibrium
        self.populations = tuple(_unused(f"f_{j + 1}", known) for j in range(count))
        self.initial = arguments.BySymbol(
            {u: _unused(f"{u}_initial", known) for u in self.conserved}
        )

    def _by_variable(
        self,
        given: Mapping[Variable, Formula] | None,
        name: str,
        checked: Callable[[Formula, str], sp.Expr],
    ) -> dict[Variable, sp.Expr]:
        given = arguments.keyed({} if given is None else given, name, self.conserved)
        return {u: checked(given[u], f"{name}[{u}]") for u in self.conserved if u in given}

    def _checked_source(self, given: Formula, name: str) -> sp.Expr:
        if formulas.expression(given, name).has(sp.DiracDelta):
            raise InputError(f"{name} holds a DiracDelta; only a BalanceLaw takes point sources.")
        return self.setting.checked(given, name, self.conserved)

    def _read_steady(self, given: Mapping[Variable, Formula] | None) -> None:
        self.steady = self._by_variable(given, "steady", partial(self.setting.checked, others=()))
        if self.steady:
            if missing := [u for u in self.conserved if u not in self.steady]:
                raise InputError(f"steady lacks a value for {arguments.listing(missing)}.")
            self._require_steady()

    def _require_steady(self) -> None:
        fluxes = {u: sp.flatten([flux]) for u, flux in self.flux.items()}
        require_steady(self.steady, fluxes, self.source, self.setting)

    def _check_moments(self, count: int) -> None:
        shape = (len(self.conserved), count)
        if self.moments.shape != shape or len(self.equilibrium) != count:
            raise InputError(
                f"With {shape[0]} conserved variables and {count} velocities, moments must have "
                f"shape {shape} and equilibrium {count} entries, not {self.moments.shape} and "
                f"{len(self.equilibrium)}."
            )
        if (rank := self.moments.rank(simplify=True)) < shape[0]:
            raise InputError(
                f"moments has rank {rank}, so its {shape[0]} conserved variables are not "
                "independent. Drop the redundant ones."
            )
        moments = self.moments * sp.Matrix(self.equilibrium)
        for u, moment in zip(self.conserved, moments, strict=True):
            if not vanishes(moment - u):
                raise InputError(
                    f"Q E(u) = u fails for {u}: that moment of the equilibrium is "
                    f"{sp.simplify(moment)}. Correct moments or equilibrium."
                )

    @cached_property
    def is_uniform(self) -> bool:
        """Whether the equilibrium is one formula of the state, in all places and at all times."""
        values = sp.Tuple(*self.equilibrium)
        return formulas.used(values) <= {*self.conserved, *self.parameters} and not values.has(
            Handle
        )

    @cached_property
    def shares(self) -> sp.Matrix:
        """A constant W with Q W = I: how the populations share a change of the state."""
        return self.moments.T * (self.moments * self.moments.T).inv()

    @property
    def velocities(self) -> tuple[Velocity, ...]:
        rows = self.velocity_matrix.tolist()
        return tuple(row[0] if self.dimension == 1 else tuple(row) for row in rows)

    @property
    def flux(self) -> dict[Variable, sp.Expr | tuple[sp.Expr, ...]]:
        """Q V E(u) for each conserved variable; a pair in two dimensions."""
        fluxes = self.moments * sp.diag(*self.equilibrium) * self.velocity_matrix
        rows = fluxes.applyfunc(lambda f: min(f, sp.expand(f), key=sp.count_ops)).tolist()
        return {
            u: row[0] if self.dimension == 1 else tuple(row)
            for u, row in zip(self.conserved, rows, strict=True)
        }

    def _rows(self) -> list[Row]:
        moments = self.moments * sp.Matrix(self.populations)
        rows: list[Row] = [("velocities", self.velocities)]
        for label, names, values in (
            ("moment", self.conserved, moments),
            ("equilibrium", self.populations, self.equilibrium),
            ("limit flux", [sp.Function("F")(u) for u in self.conserved], self.flux.values()),
            ("parameter", self.parameters, self.parameters.values()),
        ):
            pairs = zip(names, values, strict=True)
            rows += [(label, sp.Eq(name, value, evaluate=False)) for name, value in pairs]
        return rows + self._further_rows()

    def _further_rows(self) -> list[Row]:
        optional = {
            **(self.water._asdict() if self.water else {}),
            "source": self.source,
            "fields": self.fields,
            "controls": self.controls,
            "steady": self.steady,
            "positive": self.positive,
        }
        return [(label, value) for label, value in optional.items() if value]

    def __repr__(self) -> str:
        return f"RelaxationModel(conserved={self.conserved}, velocities={self.velocities})"


def vanishes(difference: sp.Expr) -> bool:
    """Whether an expression is zero, up to the round-off of floats typed into it."""
    for simplify in (sp.expand_mul, sp.expand, sp.simplify):
        factors = (term.as_coeff_Mul()[0] for term in sp.Add.make_args(simplify(difference)))
        if all(c == 0 or (c.is_Float and abs(c) < 1e-13) for c in factors):
            return True
    return False


def constant(value: Formula, name: str) -> sp.Expr:
    result = exact(value, name)
    if not result.is_number:
        raise InputError(
            f"{name} must be numeric, not {value}: parameters may appear in the fluxes and "
            "equilibria only."
        )
    arguments.number(result, name)
    return result


def _constant_matrix(values: Entries, name: str) -> sp.Matrix:
    given = values.tolist() if isinstance(values, sp.MatrixBase) else values
    rows = [list(row) if np.iterable(row) else [row] for row in arguments.sequence(given, name)]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{name} must have at least one row, and rows of equal length.")
    return sp.ImmutableMatrix([[constant(entry, name) for entry in row] for row in rows])


def _unused(name: str, taken: Sequence[Variable]) -> sp.Symbol:
    while name in map(str, taken):
        name += "'"
    return sp.Symbol(name)
