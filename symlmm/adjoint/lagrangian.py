"""The one statement of a step, and the Lagrangian whose derivatives are every discrete adjoint."""

from collections.abc import Sequence

import sympy as sp

from symlmm.types import Formula


def step_residual(
    a: Sequence[Formula],
    b: Sequence[Formula],
    h: Formula,
    values: Sequence[Formula],
    slopes: Sequence[Formula],
) -> sp.Expr:
    """y[n+1] + Σ a_l y[n-l] − h Σ b_l f[n-l], with `values` and `slopes` newest first."""
    past = sp.Add(*(c * y for c, y in zip(a, values[1:], strict=True)))
    return values[0] + past - h * sp.Add(*(c * f for c, f in zip(b, slopes, strict=True)))


def lagrangian(multipliers: Sequence[Formula], residuals: Sequence[sp.Expr]) -> sp.Expr:
    """What these steps add to the cost. The sign makes the costate at the horizon +∂J/∂y."""
    return -sp.Add(*(p * residual for p, residual in zip(multipliers, residuals, strict=True)))
