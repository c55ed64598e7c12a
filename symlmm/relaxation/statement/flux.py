"""A conservation law's flux, as the velocities and equilibria of a relaxation system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.relaxation.statement.model import constant
from symlmm.types import Formula, Variable

Flux: TypeAlias = Mapping[Variable, Formula | Sequence[Formula]]  # a pair in two dimensions


@dataclass(frozen=True, kw_only=True)
class Lattice:
    velocities: list[list[sp.Expr]]
    moments: sp.Matrix
    equilibrium: list[sp.Expr]


def read_speed(value: Formula) -> sp.Expr:
    speed = constant(value, "speed")
    arguments.positive(speed, "speed")
    return speed


def read_flux(flux: Flux) -> dict[Variable, list[sp.Expr]]:
    """With one entry an axis."""
    conserved = formulas.variables(arguments.keyed(flux, "flux").keys(), "The keys of flux")
    rows = [
        f if isinstance(f, tuple | list | sp.Tuple | sp.MatrixBase) else [f] for f in flux.values()
    ]
    if {len(row) for row in rows} not in ({1}, {2}):
        raise InputError("flux must map each conserved variable to one flux, or each to a pair.")
    return {
        u: [formulas.expression(f, f"the flux of {u}") for f in row]
        for u, row in zip(conserved, rows, strict=True)
    }


def lattice(
    flux: Mapping[Variable, list[sp.Expr]], speeds: Sequence[sp.Expr], weight: sp.Expr
) -> Lattice:
    """Each variable gets two populations of this weight an axis, and any rest one at rest."""
    axes, rest = sp.eye(len(speeds)).tolist(), 1 - 2 * len(speeds) * weight
    velocities, equilibrium = [], []
    for u, row in flux.items():
        for axis, component, speed in zip(axes, row, speeds, strict=True):
            for sign in (1, -1):
                velocities.append([sign * speed * entry for entry in axis])
                equilibrium.append(weight * u + sign * component / (2 * speed))
        if rest:
            velocities.append([sp.S.Zero] * len(axes))
            equilibrium.append(rest * u)
    moments = sp.diag(*[sp.ones(1, len(velocities) // len(flux))] * len(flux))
    return Lattice(velocities=velocities, moments=moments, equilibrium=equilibrium)
