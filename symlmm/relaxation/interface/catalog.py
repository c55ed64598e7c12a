"""Ready-made relaxation models."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias, get_args

import sympy as sp

from symlmm import arguments, formulas
from symlmm.codegen import expressions
from symlmm.errors import InputError
from symlmm.relaxation.interface.model import RelaxationModel
from symlmm.relaxation.statement.model import constant
from symlmm.types import Formula, Variable

Closure: TypeAlias = Literal["paper", "classical"]


def _speed(value: Formula) -> sp.Expr:
    speed = constant(value, "speed")
    arguments.positive(speed, "speed")
    return speed


def jin_xin(
    flux: Mapping[Variable, Formula | Sequence[Formula]],
    speed: Formula,
    parameters: Mapping[Variable, float] | None = None,
) -> RelaxationModel:
    """The Jin–Xin relaxation of u_t + F(u)_x = 0, given as {u: F}, or {u: (F, G)} in a plane.

    Each conserved variable gets two populations an axis, moving at ±speed. The speed must exceed
    every wave speed, by a factor of 2 in two dimensions; more than that adds diffusion.

    >>> u = sp.Symbol("u")
    >>> jin_xin({u: u**2 / 2}, speed=1).equilibrium
    (u**2/4 + u/2, -u**2/4 + u/2)
    """
    a = _speed(speed)
    conserved = formulas.variables(arguments.keyed(flux, "flux").keys(), "The keys of flux")
    known = (*conserved, *formulas.parameters(parameters))
    rows = [
        f if isinstance(f, tuple | list | sp.Tuple | sp.MatrixBase) else [f] for f in flux.values()
    ]
    if {len(row) for row in rows} not in ({1}, {2}):
        raise InputError("flux must map each conserved variable to one flux, or each to a pair.")
    axes = sp.eye(len(rows[0])).tolist()
    velocities, equilibrium = [], []
    for u, row in zip(conserved, rows, strict=True):
        for axis, given in zip(axes, row, strict=True):
            component = expressions.checked(given, f"the flux of {u}", known)
            for sign in (1, -1):
                velocities.append([sign * a * entry for entry in axis])
                equilibrium.append(u / (2 * len(axes)) + sign * component / (2 * a))
    moments = sp.diag(*[sp.ones(1, 2 * len(axes))] * len(conserved))
    return RelaxationModel(conserved, velocities, moments, equilibrium, parameters)


def broadwell(speed: Formula = 1, closure: Closure = "paper") -> RelaxationModel:
    """Broadwell's gas with velocities c, −c and 0; `conserved` is (rho, m).

    The "paper" closure F = m²/(c²ρ) + ρ has wave speeds m/ρ ± c, beyond the kinetic speed, so only
    short runs survive it. The "classical" closure is half of that, and stable.
    """
    c, (rho, m) = _speed(speed), sp.symbols("rho m")
    moving = m**2 / (c**2 * rho) + rho
    if arguments.choice(closure, "closure", get_args(Closure)) == "classical":
        moving /= 2
    return RelaxationModel(
        conserved=[rho, m],
        velocities=[c, -c, 0],
        moments=[[1, 1, 2], [c, -c, 0]],
        equilibrium=[(moving + m / c) / 2, (moving - m / c) / 2, (rho - moving) / 2],
    )
