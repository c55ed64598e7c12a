"""The ghost cells beyond inflow sides, and their adjoint."""

from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import lower, symbols
from symlmm.codegen.program import pulled_back
from symlmm.relaxation.engine.derivation.kinetic.system import LoweredSystem
from symlmm.relaxation.engine.derivation.lowered import GHOST_TIME
from symlmm.relaxation.statement.grid import SIDES


@dataclass(frozen=True, kw_only=True)
class InflowFormulas:
    """In the moments `inside[k]` of the edge cell's populations, that cell's data, and x."""

    side: int
    name: str
    values: list[sp.Expr]  # the populations of a ghost cell
    adjoint: dict[int, sp.Expr]  # and what their multipliers add to the edge cell's fields


def inflows(model: LoweredSystem) -> list[InflowFormulas]:
    stated, names, found = model.stated, dict(model.names(is_ghost=True)), []
    inside, f = symbols("inside[{}]", len(model.u)), symbols("f{}", len(model.equilibrium))
    for index, (side, given) in model.used_data.inflows.items():
        steady = (lower(value, names) for value in model.at_rest(stated.conserved))
        own = names | {u: w + s for u, w, s in zip(stated.conserved, inside, steady, strict=True)}
        own |= {side.time: GHOST_TIME, side.position: model.place[index // 2 - 1]}
        values = [lower(value, own) for value in given.values()]
        if stated.conserved[0] in given:
            state = names | dict(zip(stated.conserved, values, strict=True))
            values = [lower(value, state) for value in stated.stretched_equilibrium]
        still = (lower(value, names) for value in model.at_rest(stated.stretched_equilibrium))
        values = [value - offset for value, offset in zip(values, still, strict=True)]
        by = [*inside, *model.carried, *model.signals]
        adjoint = pulled_back(symbols("lambda{}", len(values)), values, by)
        adjoint[: len(inside)] = pulled_back(
            adjoint[: len(inside)], model.moments * sp.Matrix(f), f
        )
        found.append(
            InflowFormulas(
                side=index,
                name=SIDES[index // 2][index % 2],
                values=values,
                adjoint={j: value for j, value in enumerate(adjoint) if value != 0},
            )
        )
    return found
