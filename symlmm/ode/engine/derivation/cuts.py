"""What cuts the horizon: the formulas of switches and marks, and how they move the nodes."""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen.expressions import derivative
from symlmm.codegen.jumps import hidden_jumps, moving_jumps
from symlmm.data.table import Lookup
from symlmm.formulas import used
from symlmm.ode.engine.derivation.lowered import LoweredProblem, Statements
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.engine.marks import follows, is_marked, marks_of
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Variable


def _cut_pullback(model: LoweredProblem, residual: sp.Expr) -> Statements:
    """Of `weight` times the time at which the residual is 0.

    The multiplier is the one that makes their Lagrangian stationary in that time.
    """
    multiplier = sp.Dummy()
    stationary = {multiplier: sp.Symbol("weight") / model.derivative(residual, TIME)}
    additions = model.additions(lagrangian([multiplier], [residual]), by_p=model.varying)
    return [(place, value.xreplace(stationary)) for place, value in additions]


@dataclass(frozen=True, kw_only=True)
class SwitchFormulas:
    level: sp.Expr
    rate: sp.Expr  # its derivative in time
    pullback: Statements
    counts: bool
    moves: bool


def switch_formulas(model: LoweredProblem) -> list[SwitchFormulas]:
    return [
        SwitchFormulas(
            level=switch.level,
            rate=derivative(switch.level, TIME),
            pullback=(pullback := _cut_pullback(model, switch.level)),
            counts=switch.counts,
            moves=bool(pullback),
        )
        for switch in model.switches.modes
    ]


@dataclass(frozen=True, kw_only=True)
class MarkFormulas:
    times: list[sp.Expr]
    pullbacks: list[Statements]  # first for a mark without a formula


def mark_formulas(problem: StatedProblem, model: LoweredProblem) -> MarkFormulas | None:
    if not is_marked(problem):
        return None
    times = model.sampled(marks_of(problem).formulas)
    return MarkFormulas(
        times=times,
        pullbacks=[_cut_pullback(model, model.horizon * TIME - time) for time in (0, *times)],
    )


@dataclass(frozen=True, kw_only=True)
class MotionFormulas:
    """A point keeps its `share` of a segment, so its time and step follow the segment's ends."""

    by_ends: list[sp.Expr]  # from `by_time`, and from a `term` in proportion to the step
    time: sp.Expr  # its tangent
    stretch: sp.Expr  # and that of the step, as a share of it


@cache
def motion_formulas() -> MotionFormulas:
    share, length, by_time, term = sp.symbols("share length by_time term")
    ends = start, end = sp.symbols("start end")
    time, stretch = start + share * (end - start), (end - start) / length
    named = lagrangian([by_time, term], [sp.Dummy() - time, sp.Dummy() - stretch])
    changes = sp.Matrix([sp.Symbol(f"ends[{k}][d]") for k in range(2)])
    tangents = sp.Matrix([time, stretch]).jacobian(ends) * changes
    return MotionFormulas(
        by_ends=[named.diff(x) for x in ends],
        time=sp.collect(sp.expand(tangents[0]), share),
        stretch=sp.factor(tangents[1]),
    )


def unseen_jumps(problem: StatedProblem) -> list[sp.Basic]:
    """Those that move, less the switches in time, which the kernel follows."""
    moving = {*problem.unknowns, *problem.parameters} - {problem.selector}
    timed = {problem.time, *problem.parameters}
    if not problem.horizon.is_number:
        moving.add(problem.time)
    moving |= {name for name in problem.parts.named if problem.variables(name) & moving}

    def moves_unseen(found: set[Variable]) -> bool:
        return bool(found & moving) and not (problem.time in found and found <= timed)

    held = (node for node in sp.Tuple(*problem.rates).atoms(Lookup) if not follows(problem, node))
    unseen = moving_jumps(problem.rates, moves_unseen)
    return unseen + hidden_jumps([*problem.sampled, *held], moving)


def moving_switch(problem: StatedProblem) -> Variable | None:
    """A free parameter that moves a switch in time, if there is one."""
    model = LoweredProblem(problem)
    moving = sp.Tuple(*(switch.level for switch in model.switches.modes)).free_symbols
    stretching = used(problem.horizon) if model.horizon in moving or is_marked(problem) else set()
    stretching |= used(sp.Tuple(*marks_of(problem).formulas))
    return next((k for k in problem.moved if model.names[k] in moving or k in stretching), None)
