"""A model and a scheme in; the expressions of one step and its adjoint, as C, out."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symlmm.codegen.expressions import may_fuse, symbols
from symlmm.codegen.program import pulled_back
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.relaxation.engine.derivation.cell_state import CellState
from symlmm.relaxation.engine.derivation.checks import Check, checks
from symlmm.relaxation.engine.derivation.full_cell import FullCell, Pass
from symlmm.relaxation.engine.derivation.inflows import inflows
from symlmm.relaxation.engine.derivation.inventory import Inventory
from symlmm.relaxation.engine.derivation.limiter import sensors_of
from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.plain_cell import PlainCell, Update
from symlmm.relaxation.engine.schedules.timeline import history_weights, slot_count, stencil_nodes
from symlmm.relaxation.statement.grid import Sides
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.reflection import reflection
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme
from symlmm.types import Variable


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """All that is compiled in. Of the grid, that is only the kinds of its sides."""

    model: StatedModel
    scheme: Scheme
    sides: Sides
    is_limited: bool
    running_cost: sp.Expr = sp.S.Zero
    cost_data: tuple[Variable, ...] = ()  # the fields that only it reads


@dataclass(frozen=True, kw_only=True)
class Kernel:
    code: Code
    taped: int  # the values that each cell leaves for the adjoint
    checks: list[Check]
    inventory: Inventory
    has_running_cost: bool
    is_plain: bool  # whether its cells only relax


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A whole step with the gathering of its history, and the relaxation alone."""

    step: Update | list[Pass]
    step_adjoint: Update | list[Pass]
    relax: Update | list[Pass]
    relax_adjoint: Update | list[Pass]


def generate(recipe: Recipe, name: str, preset: Preset | None = None) -> Kernel:
    stated, scheme, sides = recipe.model, recipe.scheme, recipe.sides
    inventory = Inventory(stated, sides, recipe.running_cost, recipe.cost_data)
    model = LoweredModel(
        stated,
        inventory,
        recipe.running_cost,
        looks_ahead=not scheme.has_bdf_form,
        has_outflow=any("outflow" in pair for pair in sides),
    )
    count, u, p = len(model.equilibrium), model.u, model.p
    weights, fields = history_weights(scheme), count + len(model.carried)
    lead = next(weight for weight in weights if weight != 0)
    history = [weight / lead for weight in weights]
    arriving = _arriving("f", history, count)
    arriving_adjoint = _arriving("lambda", history, fields) + [sp.S.Zero] * len(model.signals)
    in_place = symbols("new{}[i]", len(arriving_adjoint))
    is_limited = recipe.is_limited and bool(sensors_of(model))  # a linear law has none
    is_full = is_limited or not stated.is_uniform or len(in_place) > count + len(p)
    is_full |= bool(stated.source or stated.steady or model.fading)
    cell: CellState  # a single one, as checks, gauges and inflows see it on the tape
    if is_full:
        whole = FullCell(model, lead, arriving, is_regular=True, is_limited=is_limited)
        cell = FullCell(model, sp.S.One, in_place[:count], is_regular=False, is_limited=is_limited)
        rows = Rows(
            step=whole.forward(),
            step_adjoint=whole.adjoint(arriving_adjoint),
            relax=cell.forward(),
            relax_adjoint=cell.adjoint(in_place),
        )
        # Its first stage relaxes all the way, so any populations with these moments will do.
        start = list(stated.shares * sp.Matrix(model.filmed(u)))
    else:
        cell = CellState(model, sp.S.One, in_place[:count], is_regular=False)
        plain = PlainCell(model.moments, model.equilibrium, u, p, model.slowness)
        rows = Rows(
            step=plain.forward(lead),
            step_adjoint=plain.adjoint(lead),
            relax=plain.forward(sp.S.One),
            relax_adjoint=plain.adjoint(sp.S.One),
        )
        filmed = dict(zip(u, model.filmed(u), strict=True))
        start = [value.xreplace(filmed) for value in model.equilibrium]
    found = checks(cell, model)
    margins = [check.margin for check in found]
    waves = cell.program.define(e for a in model.jacobians for e in a) if found else []
    moments, entering = list(model.moments * sp.Matrix(symbols("f{}", count))), inflows(model)
    multipliers = symbols("lambda{}", count)
    seeds = [cell.program.read(f"g{k}", seed) for k, seed in enumerate(symbols("seed[{}]", len(u)))]
    formulas = [*model.equilibrium, *model.source, *model.local, model.running_cost]
    code = render_module(
        "relaxation",
        name,
        may_fuse([*formulas, *(value for side in entering for value in side.values)]),
        model=stated,
        lowered=model,
        inventory=inventory,
        scheme=scheme,
        preset=preset,
        is_full=is_full,
        is_limited=is_limited,
        taped=len(cell.taped),
        slots=slot_count(scheme),
        history=history,
        arriving=arriving,
        arriving_adjoint=arriving_adjoint,
        lead=lead,
        rows=rows,
        checks=found,
        check_row=cell.from_tape(margins),
        inspection=cell.from_tape([*margins, *u, *waves]),
        state=cell.from_tape(u),
        state_adjoint=cell.from_tape(cell.pullback(seeds, u)),
        stored=cell.from_tape(cell.stored),
        stencil=lagrange_weights(stencil_nodes(scheme), sp.Symbol("fraction")),
        moments=moments,
        moments_adjoint=pulled_back(symbols("g{}", len(u)), moments, symbols("f{}", count)),
        start=start,
        start_adjoint=pulled_back(multipliers, start, [*u, *p]),
        projection=pulled_back(multipliers, model.equilibrium, u) if stated.is_uniform else [],
        reflections={a: reflection(stated, a) for a, pair in enumerate(sides) if "wall" in pair},
        inflows=entering,
    )
    return Kernel(
        code=code,
        taped=len(cell.taped),
        checks=found,
        inventory=inventory,
        has_running_cost=bool(model.factor),
        is_plain=not is_full,
    )


# Remembered, since a study compiles one model for many grids or values of ε.
kernel = lru_cache(maxsize=16)(generate)


def _arriving(array: str, history: list[sp.Expr], count: int) -> list[sp.Expr]:
    """Each field's weighted sum of old levels. The oldest lies where the new one will."""
    newer = range(len(history) - 1)
    levels = ([*(f"{array}{j}_{lag}[i]" for lag in newer), f"new{j}[i]"] for j in range(count))
    return [sp.Add(*map(sp.Mul, history, map(sp.Symbol, names))) for names in levels]
