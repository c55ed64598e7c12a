"""BDF on an uneven grid."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import sympy as sp

from symlmm.schemes.interpolation import lagrange_weights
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
    stable, unstable = 1.0, 3.0
    for _ in range(12):
        ratio = (stable + unstable) / 2
        nodes = -np.append(0, np.cumsum(ratio ** -np.arange(steps)))
        rho = np.linalg.inv(np.vander(nodes, increasing=True))[1]  # the weights of the slope at 0
        is_stable = (abs(np.roots(np.cumsum(rho)[:-1])) < 1).all()  # but for the root 1
        stable, unstable = (ratio, unstable) if is_stable else (stable, ratio)
    return round(1 + 0.7 * (stable - 1), 3)
