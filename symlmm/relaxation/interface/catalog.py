"""Ready-made relaxation models."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, get_args

import sympy as sp

from symlmm import arguments
from symlmm.relaxation.interface.model import RelaxationModel
from symlmm.relaxation.statement.flux import Flux, lattice, read_flux, read_speed
from symlmm.types import Formula, Variable

Closure: TypeAlias = Literal["paper", "classical"]


def jin_xin(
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
) -> RelaxationModel:
    """The Jin–Xin relaxation of u_t + F(u)_x = 0, given as {u: F}, or {u: (F, G)} in a plane.

    Each conserved variable gets two populations an axis, moving at ±speed. The speed must exceed
    every wave speed, by a factor of 2 in two dimensions; more than that adds diffusion. The
    keywords are those of `BalanceLaw`.

    >>> u = sp.Symbol("u")
    >>> jin_xin({u: u**2 / 2}, speed=1).equilibrium
    (u**2/4 + u/2, -u**2/4 + u/2)
    """
    a, rows = read_speed(speed), read_flux(flux)
    dimension = len(next(iter(rows.values())))
    system = lattice(rows, [a] * dimension, sp.Rational(1, 2 * dimension))
    return RelaxationModel(
        list(rows),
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
        steady=steady,
    )


def broadwell(speed: Formula = 1, closure: Closure = "paper") -> RelaxationModel:
    """Broadwell's gas with velocities c, −c and 0; `conserved` is (rho, m).

    The "paper" closure F = m²/(c²ρ) + ρ has wave speeds m/ρ ± c, beyond the kinetic speed, so only
    short runs survive it. The "classical" closure is half of that, and stable.
    """
    c, (rho, m) = read_speed(speed), sp.symbols("rho m")
    moving = m**2 / (c**2 * rho) + rho
    if arguments.choice(closure, "closure", get_args(Closure)) == "classical":
        moving /= 2
    return RelaxationModel(
        conserved=[rho, m],
        velocities=[c, -c, 0],
        moments=[[1, 1, 2], [c, -c, 0]],
        equilibrium=[(moving + m / c) / 2, (moving - m / c) / 2, (rho - moving) / 2],
    )
