"""Polynomial interpolation, from which shifts, extrapolation and quadrature are all derived."""

from collections.abc import Sequence

import sympy as sp

from symlmm.types import Formula


def lagrange_weights(nodes: Sequence[Formula], x: Formula) -> list[sp.Expr]:
    """The weights that give a polynomial's value at `x` from its values at the nodes.

    >>> lagrange_weights([0, 1, 2], 3)
    [1, -3, 3]
    """
    points = [sp.sympify(node, strict=True) for node in nodes]
    return [
        sp.Mul(*(x - other for other in points if other != node))
        / sp.Mul(*(node - other for other in points if other != node))
        for node in points
    ]


def extrapolation_weights(order: int) -> list[sp.Expr]:
    """How to combine Euler's results with 1, 2, … substeps into a step of this order."""
    return lagrange_weights([sp.Rational(1, substeps + 1) for substeps in range(order)], 0)
