"""The second derivatives of a problem's formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.ode.engine.derivation.lowered import LoweredProblem, Statements


@dataclass(frozen=True, kw_only=True)
class CurvatureFormulas:
    """Second derivatives by the states, the controls and what is free, in one sparse pattern."""

    variables: list[int]  # those in the pattern, by their place in (y, u, p)
    pairs: list[tuple[int, int]]  # its entries, by their place in `variables`
    hamiltonian: Statements
    starts: Statements
    outputs: list[Statements]


def curvature_formulas(model: LoweredProblem, values: Sequence[sp.Expr]) -> CurvatureFormulas:
    """Of the Hamiltonian, the weighted start, and each weighted output."""
    every = [*model.y, *model.u, *model.p, model.horizon]
    by = [*model.y, *model.u, *model.free]
    place = {symbol: k for k, symbol in enumerate(every)}
    triangles = [
        {
            (place[by[i]], place[by[j]]): entry
            for (i, j), entry in model.program.jacobian(model.gradient(value, by), by, True).items()
        }
        for value in values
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
