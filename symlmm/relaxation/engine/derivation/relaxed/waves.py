"""The sign of a matrix, which tells the waves that enter a side from those that leave.

Newton and Schulz's iteration needs neither eigenvectors nor a division. So it serves any law in any
units, and is smooth where waves stand still or coincide.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.program import Program, pulled_back

FASTEST = 2  # waves up to this many times the law's speed get their sign
_SLOWEST = 1e-3  # and down to this share of it; slower ones enter in part


def pattern_of(jacobians: Sequence[sp.Matrix]) -> list[tuple[int, int]]:
    """The entries that a polynomial in any of these matrices can have."""
    pattern = np.any([[[e != 0 for e in row] for row in a.tolist()] for a in jacobians], axis=0)
    for _ in range(len(pattern).bit_length()):
        pattern = pattern | pattern @ pattern
    return [(int(j), int(k)) for j, k in np.argwhere(pattern)] or [(0, 0)]


@dataclass(frozen=True, kw_only=True)
class SignIteration:
    """Y = −b X² and X ← a X + X Y, as the formulas of its two products and of their derivatives."""

    coefficients: list[tuple[float, float]]
    factor: list[sp.Expr]
    product: list[sp.Expr]
    by_factor: list[sp.Expr]
    by_matrix: list[sp.Expr]
    d_factor: list[sp.Expr]
    d_product: list[sp.Expr]


def sign_iteration(pattern: Sequence[tuple[int, int]], size: int) -> SignIteration:
    x, y, by_y, by_new = (symbols(f"{n}{{}}", len(pattern)) for n in ("x", "y", "by_y", "by_new"))
    a, b = sp.symbols("a b")

    def product(left: Sequence[sp.Expr], right: Sequence[sp.Expr]) -> list[sp.Expr]:
        one, other = (
            sp.SparseMatrix(size, size, dict(zip(pattern, m, strict=True))) for m in (left, right)
        )
        return [(one[j, :] * other[:, k])[0] for j, k in pattern]

    factor = [-b * entry for entry in product(x, x)]
    new = [a * own + entry for own, entry in zip(x, product(x, y), strict=True)]
    changes = {symbol: sp.Symbol(f"d_{symbol}") for symbol in (*x, *y)}
    return SignIteration(
        d_factor=Program(splits=False).pushforward(factor, changes),
        d_product=Program(splits=False).pushforward(new, changes),
        coefficients=_coefficients(),
        factor=factor,
        product=new,
        by_factor=pulled_back(by_new, new, y),
        by_matrix=pulled_back([*by_new, *by_y], [*new, *factor], x),
    )


def _coefficients() -> list[tuple[float, float]]:
    """Each step is stretched so that both ends of [least, 1] land on the same value."""
    least, found = _SLOWEST / FASTEST, []
    while 1 - least > 1e-13:
        stretch = math.sqrt(3 / (1 + least + least**2))
        found.append((a := 1.5 * stretch, b := stretch**3 / 2))
        least *= a - b * least**2
    return found
