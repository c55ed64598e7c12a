"""BDF on an uneven grid."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate

import sympy as sp

from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.stability import root_condition
from symlmm.types import Formula


def variable_bdf(lags: Sequence[Formula]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The coefficients a and b when y[n-l] lies lags[l] current steps before the new node.

    The polynomial through all nodes must have the slope f at the new one.

    >>> variable_bdf([1, 2])
    ([-4/3, 1/3], [2/3, 0, 0])
    """
    x = sp.Dummy()
    first, *others = lagrange_weights([0, *(-lag for lag in lags)], x)
    # The others vanish at x = 0, so their slopes there need none of SymPy's slow derivatives.
    new, *old = (
        slope.xreplace({x: sp.S.Zero}) for slope in (first.diff(x), *(w / x for w in others))
    )
    return [slope / new for slope in old], [1 / new, *[sp.S.Zero] * len(lags)]


@cache
def growth_limit(steps: int) -> float:
    """The factor by which error control may lengthen each step.

    It goes 70 % of the way to the ratio at which a geometric grid loses zero-stability.
    """
    stable, unstable, lags = sp.S.One, sp.S(3), sp.symbols(f"lag:{steps}")
    formulas = variable_bdf(lags)[0]
    for _ in range(12):
        ratio = (stable + unstable) / 2
        grid = dict(zip(lags, accumulate(ratio**-k for k in range(steps)), strict=True))
        a = [formula.xreplace(grid) for formula in formulas]
        stable, unstable = (ratio, unstable) if root_condition([sp.S.One, *a]) else (stable, ratio)
    return round(float(1 + 0.7 * (stable - 1)), 3)
