"""What cuts the horizon: the formulas of switches and marks, and which of them move."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen import expressions
from symlmm.codegen.expressions import lower
from symlmm.codegen.jumps import hidden_jumps, moving_jumps
from symlmm.data.table import Lookup
from symlmm.formulas import used
from symlmm.ode.engine.derivation.lowered import LoweredProblem
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.engine.marks import follows, is_marked, marks_of
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Variable


@dataclass(frozen=True, kw_only=True)
class SwitchFormulas:
    level: sp.Expr
    rate: sp.Expr  # its derivative in time
    pullback: list[tuple[str, sp.Expr]]  # and those by the parameters
    counts: bool
    moves: bool


def switch_formulas(model: LoweredProblem) -> list[SwitchFormulas]:
    found = []
    for switch in model.switches.modes:
        pullback = model.additions(sp.Symbol("weight") * switch.level, by_p=model.varying)
        rate = expressions.derivative(switch.level, TIME)
        found.append(
            SwitchFormulas(
                level=switch.level,
                rate=rate,
                pullback=pullback,
                counts=switch.counts,
                moves=bool(pullback),
            )
        )
    return found


@dataclass(frozen=True, kw_only=True)
class MarkFormulas:
    times: list[sp.Expr]
    pullbacks: list[list[tuple[str, sp.Expr]]]
    events: list[tuple[int, int, int]]  # for each setting: its event, its state and its output
    drifts: list[sp.Expr]  # and its derivative by the time


def mark_formulas(
    problem: StatedProblem, model: LoweredProblem, outputs: Sequence[sp.Expr]
) -> MarkFormulas | None:
    if not is_marked(problem):
        return None
    weight, first = sp.Symbol("weight"), len(problem.outputs)
    times = [lower(time, model.names) for time in marks_of(problem).formulas]
    pairs = [
        (k, problem.states.index(x)) for k, event in enumerate(problem.events) for x in event.set
    ]
    return MarkFormulas(
        times=times,
        pullbacks=[model.additions(weight * time, by_p=model.p) for time in times],
        events=[(*pair, output) for output, pair in enumerate(pairs, start=first)],
        drifts=[weight * expressions.derivative(value, TIME) for value in outputs[first:]],
    )


def unseen_jumps(problem: StatedProblem) -> list[sp.Basic]:
    """Those that move, less the switches in time, which the kernel follows."""
    moving = {*problem.states, *problem.controls, *problem.parameters} - {problem.selector}
    timed = {problem.time, *problem.parameters}
    if not problem.horizon.is_number:
        moving.add(problem.time)

    def moves_unseen(found: set[Variable]) -> bool:
        return bool(found & moving) and not (problem.time in found and found <= timed)

    others = [*problem.initial.values(), problem.horizon, *problem.outputs]
    held = (node for node in sp.Tuple(*problem.rates).atoms(Lookup) if not follows(problem, node))
    unseen = moving_jumps(problem.rates, moves_unseen)
    return unseen + hidden_jumps([*others, *held, *problem.settings], moving)


def moving_switch(problem: StatedProblem) -> Variable | None:
    """A free parameter that moves a switch in time, if there is one."""
    model = LoweredProblem(problem)
    moving = sp.Tuple(*(switch.level for switch in model.switches.modes)).free_symbols
    stretching = used(problem.horizon) if model.horizon in moving or is_marked(problem) else set()
    stretching |= used(sp.Tuple(*marks_of(problem).formulas))
    return next((k for k in problem.free if model.names[k] in moving or k in stretching), None)
