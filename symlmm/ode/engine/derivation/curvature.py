"""The second derivatives of a problem's formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import gradient
from symlmm.ode.engine.derivation.lowered import LoweredProblem


@dataclass(frozen=True, kw_only=True)
class CurvatureFormulas:
    """Second derivatives by the states, the controls and what is free, in one sparse pattern."""

    variables: list[int]  # those in the pattern, by their place in (y, u, p)
    pairs: list[tuple[int, int]]  # its entries, by their place in `variables`
    hamiltonian: list[tuple[str, sp.Expr]]
    starts: list[tuple[str, sp.Expr]]
    outputs: list[list[tuple[str, sp.Expr]]]


def curvature_formulas(model: LoweredProblem, values: Sequence[sp.Expr]) -> CurvatureFormulas:
    """Of the Hamiltonian, the weighted start, and each weighted output."""
    every = [*model.y, *model.u, *model.p, model.horizon]
    by = [*model.y, *model.u, *model.free]
    slopes = [model.gradient(value, by) for value in values]
    triangles = [
        {
            (every.index(a), every.index(b)): entry
            for k, b in enumerate(by)
            for a, entry in zip(by[k:], model.derivatives(own[k:], b), strict=True)
            if entry != 0
        }
        if any(map(model.program.defines_any, own))
        else {
            (every.index(a), every.index(b)): entry
            for k, (a, slope) in enumerate(zip(by, own, strict=True))
            for b, entry in zip(by, gradient(slope, by[: k + 1]), strict=False)
            if entry != 0
        }
        for own in slopes
    ]
    pairs = sorted({pair for triangle in triangles for pair in triangle})
    variables = sorted({k for pair in pairs for k in pair})
    places = {pair: f"h[{k}] =" for k, pair in enumerate(pairs)}
    first, second, *rest = ([(places[k], v) for k, v in each.items()] for each in triangles)
    return CurvatureFormulas(
        variables=variables,
        pairs=[(variables.index(a), variables.index(b)) for a, b in pairs],
        hamiltonian=first,
        starts=second,
        outputs=rest,
    )
