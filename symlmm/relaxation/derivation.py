"""A model and a scheme in; the expressions of one step and its adjoint, as C, out."""

from functools import lru_cache
from typing import Any

import sympy as sp

from symlmm import arguments
from symlmm.codegen import expressions
from symlmm.codegen.expressions import lower, symbols
from symlmm.codegen.render import Code, render_module
from symlmm.errors import InputError
from symlmm.relaxation.cell import Cell, pulled_back
from symlmm.relaxation.grid import SIDES, Inflow, Sides
from symlmm.relaxation.model import RelaxationModel
from symlmm.relaxation.reflection import reflection
from symlmm.relaxation.schedule import history_weights, slot_count, stencil_nodes
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme


def generate(
    model: RelaxationModel, scheme: Scheme, sides: Sides, name: str, preset: Any = None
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
    fraction = sp.Symbol("fraction")
    return render_module(
        "relaxation",
        name,
        model=model,
        scheme=scheme,
        preset=preset,
        slots=slot_count(scheme),
        history=[weight / lead for weight in weights],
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
        inflows=_inflows(model, sides, p),
    )


# Remembered, since a study compiles one model for many grids or values of ε.
kernel = lru_cache(maxsize=16)(generate)


def inflow_populations(model: RelaxationModel, inflow: Inflow) -> list[sp.Expr]:
    """The populations beyond an inflow side, in its time, its position and the parameters."""
    known = (*model.parameters, inflow.time, *[inflow.position] * (model.dimension - 1))
    arguments.distinct((*model.conserved, *known))
    advice = "Pass it to Inflow as time= or position=, or make it a parameter of the model."
    values = {
        key: expressions.checked(value, f"the inflow of {key}", known, advice)
        for key, value in inflow.values.items()
    }
    if values.keys() == set(model.populations):
        return [values[key] for key in model.populations]
    if values.keys() == set(model.conserved):
        return [
            expressions.checked(value.xreplace(values), "the inflow's equilibrium", known)
            for value in model.equilibrium
        ]
    raise InputError(
        f"An Inflow needs a value for each of {arguments.listing(model.conserved)}, or for each of "
        f"model.populations, not for {arguments.listing(values)}."
    )


def _inflows(model: RelaxationModel, sides: Sides, p: list[sp.Symbol]) -> list[dict[str, Any]]:
    found = []
    for index, side in enumerate(side for axis in sides for side in axis):
        if isinstance(side, Inflow):
            names = dict(zip(model.parameters, p, strict=True))
            names |= {side.time: sp.Symbol("t"), side.position: sp.Symbol("position")}
            values = [lower(value, names) for value in inflow_populations(model, side)]
            name = SIDES[index // 2][index % 2]
            adjoint = pulled_back(symbols("lambda{}", len(values)), values, p)
            found.append({"side": index, "name": name, "values": values, "adjoint": adjoint})
    return found
