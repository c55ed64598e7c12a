"""A model and a scheme in; the expressions of one step and its adjoint, as C, out."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symlmm.codegen.expressions import lower, may_fuse, symbols
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.relaxation.engine.cell import Cell, pulled_back
from symlmm.relaxation.engine.schedule import history_weights, slot_count, stencil_nodes
from symlmm.relaxation.statement.grid import SIDES, Inflow, Sides
from symlmm.relaxation.statement.inflow import inflow_populations
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.reflection import reflection
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme


@dataclass(frozen=True, kw_only=True)
class InflowFormulas:
    side: int
    name: str
    values: list[sp.Expr]  # the populations of a ghost cell
    adjoint: list[sp.Expr]  # and what their multipliers add to the derivatives by the parameters


def generate(
    model: StatedModel, scheme: Scheme, sides: Sides, name: str, preset: Preset | None = None
) -> Code:
    """Of the grid, only walls and inflows are compiled in, but for a `preset`."""
    count = len(model.populations)
    u, f = symbols("u{}", len(model.conserved)), symbols("f{}", count)
    p = symbols("p[{}]", len(model.parameters))
    names = dict(zip((*model.conserved, *model.parameters), (*u, *p), strict=True))
    equilibrium = [lower(value, names) for value in model.equilibrium]
    cell, moments = Cell(model.moments, equilibrium, u, p), list(model.moments * sp.Matrix(f))
    weights = history_weights(scheme)
    lead = next(weight for weight in weights if weight != 0)
    history, fraction = [weight / lead for weight in weights], sp.Symbol("fraction")
    inflows = _inflows(model, sides, p)
    return render_module(
        "relaxation",
        name,
        may_fuse([*equilibrium, *(value for side in inflows for value in side.values)]),
        model=model,
        scheme=scheme,
        preset=preset,
        slots=slot_count(scheme),
        history=history,
        arriving=_arriving("f", history, count),
        arriving_adjoint=_arriving("lambda", history, count + len(p)),
        lead=lead,
        step=cell.forward(lead),
        step_adjoint=cell.adjoint(lead),
        relax=cell.forward(sp.S.One),
        relax_adjoint=cell.adjoint(sp.S.One),
        stencil=lagrange_weights(stencil_nodes(scheme), fraction),
        moments=moments,
        moments_adjoint=pulled_back(symbols("g{}", len(u)), moments, f),
        equilibrium=equilibrium,
        equilibrium_adjoint=pulled_back(symbols("lambda{}", count), equilibrium, [*u, *p]),
        reflections={a: reflection(model, a) for a, pair in enumerate(sides) if "wall" in pair},
        inflows=inflows,
    )


# Remembered, since a study compiles one model for many grids or values of ε.
kernel = lru_cache(maxsize=16)(generate)


def _arriving(array: str, history: list[sp.Expr], count: int) -> list[sp.Expr]:
    """Each field's weighted sum of old levels. The oldest lies where the new one will."""
    newer = range(len(history) - 1)
    levels = ([*(f"{array}{j}_{lag}[i]" for lag in newer), f"new{j}[i]"] for j in range(count))
    return [sp.Add(*map(sp.Mul, history, map(sp.Symbol, names))) for names in levels]


def _inflows(model: StatedModel, sides: Sides, p: list[sp.Symbol]) -> list[InflowFormulas]:
    found = []
    for index, side in enumerate(side for axis in sides for side in axis):
        if isinstance(side, Inflow):
            names = dict(zip(model.parameters, p, strict=True))
            names |= {side.time: sp.Symbol("t"), side.position: sp.Symbol("position")}
            values = [lower(value, names) for value in inflow_populations(model, side)]
            name = SIDES[index // 2][index % 2]
            adjoint = pulled_back(symbols("lambda{}", len(values)), values, p)
            found.append(InflowFormulas(side=index, name=name, values=values, adjoint=adjoint))
    return found
