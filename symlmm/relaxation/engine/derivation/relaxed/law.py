"""A balance law in the kernel's symbols."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import derivative, lower
from symlmm.formulas import used
from symlmm.relaxation.engine.derivation.lowered import TIME, TOUCHING, LoweredModel
from symlmm.relaxation.engine.derivation.relaxed.forcing import Forcing
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.statement.diffusion import Diffusion
from symlmm.relaxation.statement.grid import Inflow, Sides
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.relaxation.statement.model import FILM
from symlmm.relaxation.statement.points import BUMP_SPACING, Point
from symlmm.relaxation.statement.water import Water
from symlmm.types import Variable

# templates/relaxation/relaxed/context.c.j2 says what these hold.
DT, SPEED, SAFE_SPEED, DIFFUSIVITY = sp.symbols("p[DT] p[SPEED] p[SAFE_SPEED] p[DIFFUSIVITY]")
SPACING, LOWER, UPPER = (
    [sp.Symbol(f"p[{name}]"), sp.Symbol(f"p[{name} + 1]")] for name in ("SPACING", "LOWER", "UPPER")
)
_MOST_BY_ROOTS = 3  # a higher power of the film's inverse cube root would overflow in a derivative


@dataclass(frozen=True, kw_only=True)
class LoweredInflow:
    """The `state` at or beyond a side and its `flux`, in the state just inside."""

    named: list[int]
    state: list[sp.Expr]
    flux: list[sp.Expr]
    bed: sp.Expr | None  # of shallow water, if the state's depth follows it


class LoweredLaw(LoweredModel):
    """All that depends on time alone is `forcing`, which a step takes the mean of.

    Among a cell's data are also the `outside` rows, which hold the initial state if a side is open,
    and for each local formula that a face needs, its value `at_faces`: at the cell's low one.
    """

    def __init__(
        self, law: StatedLaw, used_data: UsedData, running_cost: sp.Expr, sides: Sides
    ) -> None:
        super().__init__(law, used_data, running_cost, ())
        self.law, self._sides = law, sides
        self._of_the_grid = {*SPACING, *LOWER, *UPPER}
        even = [symbol for symbol in self.signals if symbol not in self.data]
        self.forcing = Forcing([TIME, *even], {*self.p, *self._of_the_grid})
        self.stated_positive = _with_bases_of_powers(law)
        self._bases = [lower(value, self._names) for value in self.stated_positive]
        self.positive = self._lowered(self.stated_positive)
        zero = [sp.S.Zero] * len(self.fluxes[0])  # which also completes the flux's data
        sources = [law.source.get(u, sp.S.Zero) for u in law.conserved]
        self.source, self.steady_source = map(self._sources, (sources, self.at_rest(sources)))
        self.steady = self._lowered(self.at_rest(law.conserved))
        self.steady_fluxes = [
            self._lowered(self.at_rest(axis)) if law.steady else zero
            for axis in zip(*law.fluxes.values(), strict=True)
        ]
        self.diffusion, self.steady_diffusion = (
            {
                law.conserved.index(u): Diffusion(*self._lowered(form(term)))
                for u, term in law.diffusion.items()
            }
            for form in (list, self.at_rest)
        )
        self.water = law.water and Water(*self._lowered(law.water))
        (self.running_cost,) = self._lowered([sp.Mul(running_cost, *self.factor)])
        self.kinds = [self._kind(side) for pair in sides for side in pair]
        self.inflows = {k: self._inflow(k, *given) for k, given in used_data.inflows.items()}
        self.at_faces = [
            {row: self._new_row() for row in self.local.values() if row in self.face_data(axis)}
            for axis in range(law.dimension)
        ]
        self.outside = [self._new_row() for _ in self.u] if "open" in self.kinds else []
        self.carried += self.outside

    @cached_property
    def diffusivities(self) -> sp.Matrix:
        """D ∂c/∂w, among the variables that diffuse."""
        terms = self.diffusion.values()
        return sp.Matrix([[d * derivative(c, self.u[k]) for k in self.diffusion] for d, c in terms])

    @cached_property
    def fields(self) -> dict[str, int]:
        """The field of a slot in which the adjoint collects the derivative by each input."""
        inputs = (*self.carried, *self.signals, *self.forcing.symbols)
        unused = {*self.forcing.timed, *self.forcing.symbols} - {*self.forcing.moved}
        return {s.name: k for k, s in enumerate(inputs, start=len(self.u)) if s not in unused}

    @property
    def constant_inputs(self) -> list[sp.Symbol]:
        """Those that are the same in all cells."""
        return [*self.p, *self.factor, *self.forcing.moved]

    def is_moved(self, row: str) -> bool:
        """Whether a row of a line depends on an input."""
        row = row.removeprefix("face_")
        return row in self.fields or not row.startswith("data")

    def face_data(self, axis: int) -> list[sp.Symbol]:
        """The data that the flux through a face depends on."""
        diffusion = (*self.diffusion.values(), *self.steady_diffusion.values())
        values = (*self.fluxes[axis], *self.steady, *self.steady_fluxes[axis], *diffusion)
        used = sp.Tuple(*sp.flatten(values)).free_symbols
        return [row for row in self.data if row in used]

    def _kind(self, side: str | Inflow) -> str:
        """Where the medium varies, a wave that is free to enter can grow without end."""
        if side != "outflow":
            return "inflow" if isinstance(side, Inflow) else side
        formulas = (*sp.flatten(self.fluxes), *self.source)
        medium = sp.Tuple(*(derivative(f, u) for f in formulas for u in self.u), *self.steady)
        medium += self.water or ()
        varying = {*self.rows, *(r for f, r in self.local.items() if not f.has(*SPACING))}
        return "outflow" if medium.free_symbols.isdisjoint(varying) else "open"

    def _inflow(
        self, side: int, inflow: Inflow, given: Mapping[Variable, sp.Expr]
    ) -> LoweredInflow:
        """Its flux is formed before the mean over a step is taken, since it need not be linear."""
        names = {**self.names(is_ghost=False), inflow.time: TIME}
        names[inflow.position] = self.place[side // 2 - 1]
        state = {u: lower(value, names) for u, value in zip(self.u, given.values(), strict=True)}
        fluxes = (lower(row[side // 2], names) for row in self.law.fluxes.values())
        fluxes = (self._localized(self._clamped(value)).xreplace(state) for value in fluxes)
        bed = self.law.water.bed if self.law.water else sp.S.Zero
        follows = not used(bed).isdisjoint(used(next(iter(given.values()))) - {inflow.time})
        return LoweredInflow(
            bed=self.forcing.averaged(lower(bed, names)) if follows else None,
            named=[k for k, u in enumerate(self.law.conserved) if u in inflow.values],
            state=[*map(self.forcing.averaged, state.values())],
            flux=[*map(self.forcing.averaged, fluxes)],
        )

    def _lowered(self, values: Iterable[sp.Expr]) -> list[sp.Expr]:
        names = self.names(is_ghost=False)
        bumps = {delta: self._bump(point, names) for delta, point in self.law.points.items()}
        lowered = (self._clamped(lower(value, {**names, **bumps})) for value in values)
        return [self.forcing.averaged(self._localized(value)) for value in lowered]

    def _clamped(self, value: sp.Expr) -> sp.Expr:
        """At 0, a power's higher derivatives are infinite. Below it, by round-off, all are NaN."""

        def clamped(node: sp.Expr) -> sp.Expr:
            base, exponent = node.args
            is_cut_off = base.has(functions.Larger, functions.Magnitude) and base.has(*self.u)
            if not (is_cut_off or any(_agree(base, other) for other in self._bases)):
                return node
            sizes = (functions.Magnitude(u * derivative(base, u)) for u in self.u if base.has(u))
            base = functions.AtLeast(base, TOUCHING * sp.Add(*sizes) + FILM)
            if exponent.is_Number and (2 * exponent) % 1 == 0:
                return base ** sp.Rational(round(2 * exponent), 2)
            if exponent.is_Rational and exponent.q == 3 and abs(exponent) < _MOST_BY_ROOTS:
                whole = sp.ceiling(exponent) if exponent > 0 else 0
                return base**whole * functions.InverseCubeRoot(base) ** (3 * (whole - exponent))
            return functions.PositivePower(base, exponent)

        return value.replace(_is_general_power, clamped)

    def _bump(self, point: Point, names: Mapping[Variable, sp.Expr]) -> sp.Expr:
        """A cubic B-spline. Its sum over the cells is 1 and its centre the place, wherever that is.

        What would lie beyond a side is folded back. Were it narrower, the limiter would make the
        derivative by the place ripple from cell to cell.
        """
        axis, place = point.axis, lower(point.place, names)
        low, high, width = LOWER[axis], UPPER[axis], BUMP_SPACING * SPACING[axis]
        if "periodic" in self._sides[axis]:
            place = low + functions.Remainder(place - low, high - low)
            images, is_inside = [place + k * (high - low) for k in (-1, 0, 1)], sp.S.One
        else:
            images, slack = [2 * low - place, place, 2 * high - place], width / 10**6
            is_inside = functions.Step(place - low + slack, 1) * functions.Step(
                high - place + slack, 1
            )
        distances = (functions.Magnitude((self.place[axis] - image) / width) for image in images)
        spline = sp.Add(
            *(
                weight * functions.Larger(reach - distance, sp.S.Zero) ** 3 / 6
                for distance in distances
                for reach, weight in ((2, 1), (1, -4))
            )
        )
        return is_inside * spline / (width * lower(abs(point.slope), names))


def _is_general_power(node: sp.Basic) -> bool:
    is_power = isinstance(node, sp.Pow | functions.Power | functions.Root)
    return is_power and not (node.args[1].is_Number and node.args[1] % 1 == 0)


def _agree(one: sp.Expr, other: sp.Expr) -> bool:
    """Up to a positive factor."""
    return bool(one.as_content_primitive()[1] == other.as_content_primitive()[1])


def _with_bases_of_powers(law: StatedLaw) -> list[sp.Expr]:
    """What is stated to be positive, and what must be since it stands under a root or power."""
    found = list(law.positive)
    terms = (*law.fluxes.values(), *law.source.values(), *law.diffusion.values())
    for base in _bases(sp.Tuple(*sp.flatten(terms)), law.conserved):
        if not any(_agree(base, other) for other in found):
            found.append(base)
    return found


def _bases(value: sp.Basic, conserved: Sequence[Variable]) -> Iterator[sp.Expr]:
    """Those that are linear in the state. A Piecewise may guard its own."""
    if _is_general_power(value) and (base := value.args[0]).has(*conserved):
        is_polynomial = base.is_polynomial(*conserved)
        if is_polynomial and not any(base.diff(u).has(*conserved) for u in conserved):
            yield base
    for part in () if isinstance(value, sp.Piecewise) else value.args:
        yield from _bases(part, conserved)
