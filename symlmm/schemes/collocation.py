"""Runge–Kutta tableaux and Gauss quadrature, from polynomials."""

from functools import cache

import sympy as sp

from symlmm.schemes.interpolation import lagrange_weights

_DIGITS = 40
_x = sp.Symbol("x")


def integration_weights(nodes: list[sp.Expr], end: sp.Expr) -> list[sp.Expr]:
    """The weights that give a polynomial's integral over [0, end] from its nodal values."""
    return [sp.Poly(w, _x).integrate().eval(end) for w in lagrange_weights(nodes, _x)]


def _roots(polynomial: sp.Expr) -> list[sp.Expr]:
    return [root if root.is_Rational else root.evalf(_DIGITS) for root in sp.real_roots(polynomial)]


@cache
def radau(stages: int) -> tuple[list[sp.Expr], list[list[sp.Expr]]]:
    """The nodes c and the matrix A: L-stable, of order 2 stages − 1, ending on its last stage.

    >>> radau(2)
    ([1/3, 1], [[5/12, -1/12], [3/4, 1/4]])
    """
    nodes = _roots(sp.legendre(stages, 2 * _x - 1) - sp.legendre(stages - 1, 2 * _x - 1))
    return nodes, [integration_weights(nodes, node) for node in nodes]


@cache
def gauss(points: int) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The nodes and weights on [0, 1], of order 2 points."""
    nodes = _roots(sp.legendre(points, 2 * _x - 1))
    return nodes, integration_weights(nodes, sp.S.One)


@cache
def classical() -> tuple[list[sp.Expr], list[list[sp.Expr]]]:
    """The explicit method of order 4: Simpson's rule with its middle taken twice, each stage from
    the slope before it. The matrix ends with the weights.

    >>> classical()[1][-1]
    [1/6, 1/3, 1/3, 1/6]
    """
    nodes = [sp.S.Zero, sp.S.Half, sp.S.Half, sp.S.One]
    points = sorted(set(nodes))
    simpson = dict(zip(points, integration_weights(points, sp.S.One), strict=True))
    rows = [[c * int(j == i - 1) for j in range(len(nodes))] for i, c in enumerate(nodes)]
    return nodes, [*rows, [simpson[c] / nodes.count(c) for c in nodes]]


def starter_stages(order: int) -> int:
    """Enough to keep this order, and up to order 5 to add no error of that order."""
    return 2 if order <= 3 else max(3, (order + 1) // 2)
