"""A balance law: its flux, sources and diffusion, and a relaxation system that approximates it."""

from collections.abc import Mapping, Sequence

import sympy as sp

from symlmm import formulas
from symlmm.relaxation.statement.diffusion import GivenDiffusion, read_diffusion, read_diffusivity
from symlmm.relaxation.statement.flux import Flux, lattice, read_flux, read_speed
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.points import Point, points_in
from symlmm.relaxation.statement.steady import require_steady
from symlmm.schemes.display import Row
from symlmm.types import Formula, Variable

_MOVING = sp.Rational(9, 10)  # the share of the state in populations that move
# Waves may be this much faster than `speed`, as where a shock overshoots. Any faster, and a
# population's share turns negative, which the undamped trapezoidal rule amplifies.
_HEADROOM = sp.Rational(9, 8)
_ROUND_OFF = 1 + sp.Rational(1, 10**6)  # all that a linear law needs, whose waves keep their speed


class StatedLaw(StatedModel):
    """The checked formulas of a `BalanceLaw`, which documents them and adds `compile`."""

    def __init__(
        self,
        flux: Flux,
        speed: Formula,
        parameters: Mapping[Variable, float] | None = None,
        *,
        positive: Sequence[Formula] = (),
        source: Mapping[Variable, Formula] | None = None,
        space: sp.Symbol | Sequence[sp.Symbol] | None = None,
        time: sp.Symbol | None = None,
        fields: Sequence[Variable] = (),
        controls: Sequence[Variable] = (),
        steady: Mapping[Variable, Formula] | None = None,
        diffusion: GivenDiffusion | None = None,
        diffusivity: Formula | None = None,
    ) -> None:
        self.speed, self.fluxes = read_speed(speed), read_flux(flux)
        self.points: dict[sp.DiracDelta, Point] = {}
        dimension = len(next(iter(self.fluxes.values())))
        weight = _MOVING / (2 * dimension)
        self.is_linear = not any(
            f.diff(u).has(*self.fluxes)
            for row in self.fluxes.values()
            for f in row
            for u in self.fluxes
        )
        self.headroom = _ROUND_OFF if self.is_linear else _HEADROOM
        velocities = [self.headroom * self.speed / (2 * weight)] * dimension
        system = lattice(self.fluxes, velocities, weight)
        super().__init__(
            list(self.fluxes),
            system.velocities,
            system.moments,
            system.equilibrium,
            parameters,
            positive=positive,
            source=source,
            space=space,
            time=time,
            fields=fields,
            controls=controls,
        )
        self.diffusion = read_diffusion(diffusion, self.setting, self.conserved)
        self.diffusivity = read_diffusivity(diffusivity, self.diffusion)
        self._read_steady(steady)
        self.slowness = tuple(sp.Dummy() for _ in range(dimension))
        stretched = lattice(self.fluxes, [1 / slowness for slowness in self.slowness], weight)
        self.stretched_equilibrium = tuple(stretched.equilibrium)
        still = lattice({u: [sp.S.Zero] * dimension for u in self.fluxes}, velocities, weight)
        self.shares = sp.Matrix(still.equilibrium).jacobian(self.conserved)

    def _checked_source(self, given: Formula, name: str) -> sp.Expr:
        value = formulas.expression(given, name)
        self.setting.checked(_widened(value), name, self.conserved)
        self.points |= points_in(value, self.setting, self.conserved)
        return value

    def _require_steady(self) -> None:
        fluxes = {u: list(row) for u, row in self.fluxes.items()}
        for u, (coefficient, potential) in self.diffusion.items():
            for axis, x in enumerate(self.setting.space):
                fluxes[u][axis] -= coefficient * potential.xreplace(self.steady).diff(x)
        sources = {u: _widened(value) for u, value in self.source.items()}
        require_steady(self.steady, fluxes, sources, self.setting)

    @property
    def flux(self) -> dict[Variable, sp.Expr | tuple[sp.Expr, ...]]:
        return {u: row[0] if len(row) == 1 else tuple(row) for u, row in self.fluxes.items()}

    def _rows(self) -> list[Row]:
        rows: list[Row] = [
            ("flux", sp.Eq(sp.Function("F")(u), f, evaluate=False)) for u, f in self.flux.items()
        ]
        optional = {
            "speed": self.speed,
            "parameters": self.parameters,
            "diffusion": {u: tuple(term) for u, term in self.diffusion.items()},
        }
        return rows + [(k, value) for k, value in optional.items() if value] + self._further_rows()

    def __repr__(self) -> str:
        return f"BalanceLaw({self.flux}, speed={self.speed})"


def _widened(source: sp.Expr) -> sp.Expr:
    """With a bump in the place of each point, for the checks that know no distributions."""
    return source.replace(sp.DiracDelta, lambda distance, *_: 1 / (1 + distance**2))
