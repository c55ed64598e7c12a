"""A model and a scheme in; the expressions of one step and its adjoint, as C, out."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symlmm.codegen.expressions import lower, may_fuse, symbols
from symlmm.codegen.program import pulled_back
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.relaxation.engine.derivation.checks import Check, checks
from symlmm.relaxation.engine.derivation.full_cell import FullCell, Pass
from symlmm.relaxation.engine.derivation.limiter import sensors_of
from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.plain_cell import PlainCell, Update
from symlmm.relaxation.engine.schedules.timeline import history_weights, slot_count, stencil_nodes
from symlmm.relaxation.statement.grid import SIDES, Inflow, Sides
from symlmm.relaxation.statement.inflow import inflow_populations
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.reflection import reflection
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that is compiled in. Of the grid, that is only walls and inflows."""

    model: StatedModel
    scheme: Scheme
    sides: Sides
    is_limited: bool


@dataclass(frozen=True, kw_only=True)
class Kernel:
    code: Code
    taped: int  # the values that each cell leaves for the adjoint
    checks: list[Check]


@dataclass(frozen=True, kw_only=True)
class InflowFormulas:
    side: int
    name: str
    values: list[sp.Expr]  # the populations of a ghost cell
    adjoint: list[sp.Expr]  # and what their multipliers add to the derivatives by the parameters


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A whole step with the gathering of its history, and the relaxation alone."""

    step: Update | list[Pass]
    step_adjoint: Update | list[Pass]
    relax: Update | list[Pass]
    relax_adjoint: Update | list[Pass]


def generate(recipe: Recipe, name: str, preset: Preset | None = None) -> Kernel:
    model, scheme, sides = LoweredModel(recipe.model), recipe.scheme, recipe.sides
    count, u, p = len(model.equilibrium), model.u, model.p
    weights, fields = history_weights(scheme), count + len(p)
    lead = next(weight for weight in weights if weight != 0)
    history = [weight / lead for weight in weights]
    arriving, arriving_adjoint = (
        _arriving("f", history, count),
        _arriving("lambda", history, fields),
    )
    is_limited = recipe.is_limited and bool(sensors_of(model))  # a linear law has none
    in_place, is_full = symbols("new{}[i]", fields), is_limited
    # Its formulas also serve the checks, which read the same tape.
    watched = None
    if is_full or model.positive or model.slowness:
        watched = FullCell(model, is_limited, sp.S.One, in_place[:count])
    if is_full and watched:
        whole = FullCell(model, is_limited, lead, arriving)
        rows = Rows(
            step=whole.forward(),
            step_adjoint=whole.adjoint(arriving_adjoint),
            relax=watched.forward(),
            relax_adjoint=watched.adjoint(in_place),
        )
        # Its first stage relaxes all the way, so any populations with these moments will do.
        start = list(recipe.model.shares * sp.Matrix(model.filmed(u)))
    else:
        cell = PlainCell(model.moments, model.equilibrium, u, p, model.slowness)
        rows = Rows(
            step=cell.forward(lead),
            step_adjoint=cell.adjoint(lead),
            relax=cell.forward(sp.S.One),
            relax_adjoint=cell.adjoint(sp.S.One),
        )
        start = [
            value.xreplace(dict(zip(u, model.filmed(u), strict=True)))
            for value in model.equilibrium
        ]
    found = checks(watched.program, model) if watched else []
    margins = [check.margin for check in found]
    waves = watched.program.define(e for a in model.jacobians for e in a) if watched else []
    taped = len(watched.taped) if is_full and watched else len(u)
    moments, inflows = (
        list(model.moments * sp.Matrix(symbols("f{}", count))),
        _inflows(model, sides),
    )
    multipliers = symbols("lambda{}", count)
    code = render_module(
        "relaxation",
        name,
        may_fuse([*model.equilibrium, *(value for side in inflows for value in side.values)]),
        model=recipe.model,
        scheme=scheme,
        preset=preset,
        is_full=is_full,
        is_limited=is_limited,
        taped=taped,
        slots=slot_count(scheme),
        history=history,
        arriving=arriving,
        arriving_adjoint=arriving_adjoint,
        lead=lead,
        rows=rows,
        checks=found,
        check_row=watched and watched.from_tape(margins),
        inspection=watched and watched.from_tape([*margins, *u, *waves]),
        stencil=lagrange_weights(stencil_nodes(scheme), sp.Symbol("fraction")),
        moments=moments,
        moments_adjoint=pulled_back(symbols("g{}", len(u)), moments, symbols("f{}", count)),
        start=start,
        start_adjoint=pulled_back(multipliers, start, [*u, *p]),
        projection=pulled_back(multipliers, model.equilibrium, u),
        reflections={
            a: reflection(recipe.model, a) for a, pair in enumerate(sides) if "wall" in pair
        },
        inflows=inflows,
    )
    return Kernel(code=code, taped=taped, checks=found)


# Remembered, since a study compiles one model for many grids or values of ε.
kernel = lru_cache(maxsize=16)(generate)


def _arriving(array: str, history: list[sp.Expr], count: int) -> list[sp.Expr]:
    """Each field's weighted sum of old levels. The oldest lies where the new one will."""
    newer = range(len(history) - 1)
    levels = ([*(f"{array}{j}_{lag}[i]" for lag in newer), f"new{j}[i]"] for j in range(count))
    return [sp.Add(*map(sp.Mul, history, map(sp.Symbol, names))) for names in levels]


def _inflows(model: LoweredModel, sides: Sides) -> list[InflowFormulas]:
    found = []
    for index, side in enumerate(side for axis in sides for side in axis):
        if isinstance(side, Inflow):
            names = model.names | {side.time: sp.Symbol("t"), side.position: sp.Symbol("position")}
            values = [lower(value, names) for value in inflow_populations(model.stated, side)]
            name = SIDES[index // 2][index % 2]
            adjoint = pulled_back(symbols("lambda{}", len(values)), values, model.p)
            found.append(InflowFormulas(side=index, name=name, values=values, adjoint=adjoint))
    return found
