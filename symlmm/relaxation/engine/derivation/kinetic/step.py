"""A relaxation system and a multistep scheme in; the rows of one step and of its adjoint out."""

from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.program import pulled_back
from symlmm.relaxation.engine.derivation.checks import Check, positive_checks, speed_checks
from symlmm.relaxation.engine.derivation.derived import Derived, KernelSpec
from symlmm.relaxation.engine.derivation.kinetic.cell_state import CellState
from symlmm.relaxation.engine.derivation.kinetic.full_cell import FullCell, Pass
from symlmm.relaxation.engine.derivation.kinetic.inflows import inflows
from symlmm.relaxation.engine.derivation.kinetic.limiter import sensors_of
from symlmm.relaxation.engine.derivation.kinetic.plain_cell import PlainCell, Update
from symlmm.relaxation.engine.derivation.kinetic.system import LoweredSystem
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.engine.schedules.timeline import history_weights, slot_count, stencil_nodes
from symlmm.relaxation.statement.reflection import reflection
from symlmm.schemes.interpolation import lagrange_weights


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A whole step with the gathering of its history, and the relaxation alone."""

    step: Update | list[Pass]
    step_adjoint: Update | list[Pass]
    relax: Update | list[Pass]
    relax_adjoint: Update | list[Pass]


def derive(spec: KernelSpec) -> Derived:
    stated, scheme, sides = spec.model, spec.scheme, spec.sides
    used_data = UsedData(stated, sides, spec.running_cost, spec.cost_data)
    model = LoweredSystem(
        stated,
        used_data,
        spec.running_cost,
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
    is_limited = spec.is_limited and bool(sensors_of(model))  # a linear law has none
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
    found = positive_checks(cell.program, model, stated.positive)
    found += [Check(kind="source", number=k, margin=m) for k, m in enumerate(cell.solve_margins)]
    if model.slowness:  # other models state velocities, and no bound on their waves
        found += speed_checks(cell.program, model, model.top_speeds)
    entering, multipliers = inflows(model), symbols("lambda{}", count)
    formulas = [*model.equilibrium, *model.source, *model.local, model.running_cost]
    walls = [axis for axis, pair in enumerate(sides) if "wall" in pair]
    return Derived(
        lowered=model,
        cell=cell,
        checks=found,
        moments=model.moments,
        start=start,
        formulas=[*formulas, *(value for side in entering for value in side.values)],
        is_plain=not is_full,
        step={
            "is_full": is_full,
            "is_limited": is_limited,
            "slots": slot_count(scheme),
            "history": history,
            "arriving": arriving,
            "arriving_adjoint": arriving_adjoint,
            "lead": lead,
            "rows": rows,
            "stored": cell.from_tape(cell.stored),
            "stencil": lagrange_weights(stencil_nodes(scheme), sp.Symbol("fraction")),
            "projection": pulled_back(multipliers, model.equilibrium, u) * stated.is_uniform,
            "reflections": {axis: reflection(stated, axis) for axis in walls},
            "inflows": entering,
        },
    )


def _arriving(array: str, history: list[sp.Expr], count: int) -> list[sp.Expr]:
    """Each field's weighted sum of old levels. The oldest lies where the new one will."""
    newer = range(len(history) - 1)
    levels = ([*(f"{array}{j}_{lag}[i]" for lag in newer), f"new{j}[i]"] for j in range(count))
    return [sp.Add(*map(sp.Mul, history, map(sp.Symbol, names))) for names in levels]
