"""What cuts the horizon: the formulas of switches and marks, and how they move the nodes."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian
from symlmm.codegen.expressions import derivative
from symlmm.codegen.jumps import moving_jumps
from symlmm.data.table import Kind
from symlmm.formulas import used
from symlmm.ode.engine.derivation.lowered import LoweredProblem, Statements
from symlmm.ode.engine.derivation.switches import TIME, Switch
from symlmm.ode.engine.derivation.triggers import located_jumps
from symlmm.ode.engine.marks import is_marked, marks_of
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Mask, Variable

CONTINUOUS: tuple[Kind, ...] = ("linear", "cubic")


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
    kind: tuple[int, int, int]  # whether it counts, whether it moves, and its edges' table or −1


def _is_seamless(switch: Switch, kinds: Collection[Kind]) -> bool:
    return switch.edges is not None and switch.edges.table.kind in kinds


def switch_formulas(
    model: LoweredProblem, has_curvature: bool, has_phases: bool
) -> list[SwitchFormulas]:
    """Second derivatives cannot follow a cut, and need not where the rates are continuous.

    Between phases no cut moves on the mesh.
    """
    found = []
    for switch in model.switches.modes:
        is_held = has_phases or (has_curvature and _is_seamless(switch, CONTINUOUS))
        pullback = [] if is_held else _cut_pullback(model, switch.level)
        kind = int(switch.counts), int(bool(pullback)), switch.edges.number if switch.edges else -1
        rate = derivative(switch.level, TIME)
        found.append(SwitchFormulas(level=switch.level, rate=rate, pullback=pullback, kind=kind))
    return found


@dataclass(frozen=True, kw_only=True)
class MarkFormulas:
    times: list[sp.Expr]
    pullbacks: list[Statements]  # first for a mark without a formula


def mark_formulas(problem: StatedProblem, model: LoweredProblem) -> MarkFormulas | None:
    if not is_marked(problem):
        return None
    if problem.clock:
        return MarkFormulas(times=[], pullbacks=[])
    times = model.sampled(marks_of(problem).formulas)
    return MarkFormulas(
        times=times,
        pullbacks=[_cut_pullback(model, model.horizon * TIME - time) for time in (0, *times)],
    )


@dataclass(frozen=True, kw_only=True)
class Links:
    """The numbers of the outputs that tie the ends of phases to what causes them."""

    horizon: int
    first_mark: int  # by its formula; one without any has the number before
    first_switch: int
    is_given: Mask  # by switch: whether it ends phases, and is not looked for within them


def link_formulas(problem: StatedProblem, model: LoweredProblem) -> list[sp.Expr]:
    if not problem.clock:
        return []
    times = model.sampled([problem.duration, sp.S.Zero, *marks_of(problem).formulas])
    return [*(model.elapsed - time for time in times), *(s.level for s in model.switches.modes)]


@lru_cache(maxsize=16)
def links_of(problem: StatedProblem) -> Links:
    model = LoweredProblem(problem, has_loops=False)
    first = len(model.outputs(problem))
    return Links(
        horizon=first,
        first_mark=first + 2,
        first_switch=first + 2 + len(marks_of(problem).formulas),
        is_given=np.array([not _is_seamless(s, CONTINUOUS) for s in model.switches.modes], bool),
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


@lru_cache(maxsize=32)
def unseen_jumps(problem: StatedProblem, locates_jumps: bool) -> list[sp.Basic]:
    """Those that move, less the switches in time and any others that the kernel follows."""
    unknowns, moved = set(problem.unknowns), set(problem.moved)
    if not problem.variables(problem.horizon).isdisjoint(moved):
        moved.add(problem.time)

    def in_samples(place: sp.Basic) -> bool:
        return not problem.variables(place).isdisjoint(unknowns | moved)

    def in_rates(place: sp.Basic) -> bool:
        keys = problem.variables(place)
        return in_samples(place) and not (problem.time in keys and keys.isdisjoint(unknowns))

    located = located_jumps(problem) if locates_jumps else {}
    in_run = [jump for jump in moving_jumps(problem.rates, in_rates) if jump not in located]
    # A measurement's time stands still, so a switch in time that misses it has no share.
    measured = problem.outputs[1 : 1 + len(problem.measured)]
    harmless = {*moving_jumps(measured, in_samples)} - {*moving_jumps(measured, in_rates)}
    harmless -= {*moving_jumps(problem.limits, in_samples)}
    return in_run + [j for j in moving_jumps(problem.sampled, in_samples) if j not in harmless]


@lru_cache(maxsize=16)
def moving_limits(problem: StatedProblem) -> list[sp.Basic]:
    """The jumps in time of path constraints that free parameters move."""

    def moves(place: sp.Basic) -> bool:
        keys = problem.variables(place)
        is_timed = problem.time in keys and keys.isdisjoint(problem.unknowns)
        return is_timed and not (keys | used(problem.horizon)).isdisjoint(problem.moved)

    return moving_jumps(problem.limits, moves)


@lru_cache(maxsize=64)
def moving_switch(
    problem: StatedProblem, seamless: tuple[Kind, ...] = CONTINUOUS
) -> Variable | None:
    """A free parameter that moves a switch in time, if there is one; some tables' do not count."""
    model = LoweredProblem(problem)
    levels = (each.level for each in model.switches.modes if not _is_seamless(each, seamless))
    moving = sp.Tuple(*levels).free_symbols
    stretching = used(problem.horizon) if model.horizon in moving or is_marked(problem) else set()
    stretching |= used(sp.Tuple(*marks_of(problem).formulas))
    return next((k for k in problem.moved if model.names[k] in moving or k in stretching), None)
