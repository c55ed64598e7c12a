"""The times that a run must not step over: those of events, and a table's jumps and kinks.

Where a table's argument is just the time, those are marks. Otherwise the kernel has to find them,
as the switches at which the argument passes one of the table's `edges`.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from symlmm.data.table import Lookup, Table, packed
from symlmm.ode.engine.mesh import Phases
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Indices

_FEW = {"hold": 2000, "linear": 200}  # of so many corners, all count
_SHARP, _UNUSUAL, _MOST = 1e-3, 10, 5000  # of more: shares of the range and of the median; a count
_SWING, _MOST_LANDMARKS = 0.25, 20_000
_FARTHEST = 1e300
_NEEDING_SWITCHES = (Lookup, sp.Rel, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod)


@dataclass(frozen=True, kw_only=True)
class Marks:
    """Mark k lies `times[k]`, plus formula number `formula[k]` if any, after the start."""

    times: Array
    formula: Indices
    event: Indices  # or −1
    formulas: list[sp.Expr]
    landmarks: Array  # further times, by which a table has moved by a good share of its range


@lru_cache(maxsize=16)
def marks_of(problem: StatedProblem) -> Marks:
    formulas: dict[sp.Expr, int] = {}
    rows, landmarks = [], [np.empty(0)]
    for number, event in enumerate(problem.events):
        for constant, rest in (time.as_coeff_Add() for time in event.times):
            formula = formulas.setdefault(rest, len(formulas)) if rest != 0 else -1
            rows.append((float(constant) - problem.start, formula, number))
    for lookup in marked_lookups(problem):
        table, argument = lookup.args[0].table, lookup.args[1]
        offset, speed = float(argument.subs(problem.time, 0)), float(argument.diff(problem.time))
        rows += [(time, -1, -1) for time in (_corners(table) - offset) / speed - problem.start]
        landmarks.append((_landmarks(table) - offset) / speed - problem.start)
    times, numbers, events = np.reshape(rows, (-1, 3)).T
    return Marks(
        times=times,
        formula=numbers.astype(np.intp),
        event=events.astype(np.intp),
        formulas=list(formulas),
        landmarks=np.concatenate(landmarks),
    )


def marks_between(phases: Phases | None) -> Marks:
    """For a problem with a clock: the events, at shares of the mesh."""
    ends, events = np.array(phases.events if phases else [], np.intp).reshape(-1, 2).T
    times = phases.ends[ends] if phases else np.empty(0)
    return Marks(times=times, formula=0 * ends - 1, event=events, formulas=[], landmarks=times[:0])


def is_marked(problem: StatedProblem) -> bool:
    """By the formulas alone, so that a table's numbers never change the kernel."""
    return any(event.when is None for event in problem.events) or bool(marked_lookups(problem))


@lru_cache(maxsize=16)
def switches_of_limits(problem: StatedProblem) -> list[sp.Basic]:
    """Those of the path constraints that lie at fixed times, or on the ends of phases. A notch
    there must not be missed."""
    along = sp.Tuple(*problem.parts.behind(problem.limits).values(), *problem.limits)
    moving = {*problem.unknowns, *([] if problem.clock else problem.moved)}
    return [
        node
        for node in sp.ordered(along.atoms(*_NEEDING_SWITCHES, sp.Min, sp.Max, sp.Abs))
        if problem.time in problem.variables(node)
        and moving.isdisjoint(problem.variables(sp.Tuple(node, problem.horizon)))
    ]


def _timed(problem: StatedProblem, *kinds: type[sp.Basic]) -> list[sp.Basic]:
    """Those that a run follows, and that depend on the time but on no state or control."""
    found = []
    for node in sp.ordered(sp.Tuple(*problem.rates, *switches_of_limits(problem)).atoms(*kinds)):
        keys = problem.variables(node)
        found += [node] * (problem.time in keys and keys.isdisjoint(problem.unknowns))
    return found


@lru_cache(maxsize=16)
def marked_lookups(problem: StatedProblem) -> list[Lookup]:
    """Their argument is the time, up to an offset and a unit, and no switch depends on them."""
    if not (problem.tables and problem.horizon.is_number):
        return []
    inner = sp.Tuple(*(a for node in _timed(problem, *_NEEDING_SWITCHES) for a in node.args))
    return [
        lookup
        for lookup in _timed(problem, Lookup)
        if problem.variables(lookup) == {problem.time}
        and not lookup.args[1].has(*_NEEDING_SWITCHES)
        and lookup.args[1].diff(problem.time).is_number
        and not inner.has(lookup)
    ]


@lru_cache(maxsize=16)
def tables_of(problem: StatedProblem) -> Array:
    """Packed for the kernel: the problem's own, and then the edges of each."""
    switching = {n.args[0] for n in _timed(problem, Lookup) if n not in marked_lookups(problem)}
    edges = (_edges(h.table) if h in switching else Table([0], [0]) for h in problem.tables)
    return packed([*(handle.table for handle in problem.tables), *edges])


def _edges(table: Table) -> Table:
    """It counts those up to a value. Each jump is one, since each adds to the gradient."""
    if table.kind == "hold":
        found = table._axes[0][1:][np.diff(table.values) != 0]
    else:
        found = np.union1d(_corners(table), _landmarks(table))
    return Table(
        [-_FARTHEST, *found, _FARTHEST], np.minimum(np.arange(len(found) + 2), len(found)), "hold"
    )


def _corners(table: Table) -> Array:
    times, values = table._axes[0], table.values
    if table.kind == "cubic" or len(times) == 1:
        return times[[0, -1]]
    strengths = abs(np.diff(values, prepend=values[0]))
    if table.kind == "linear":  # the change of slope, over the longer neighbouring interval
        gaps = np.pad(np.diff(times), 1, mode="edge")
        slopes = np.pad(np.diff(values) / np.diff(times), 1)
        strengths = abs(np.diff(slopes)) * np.maximum(gaps[1:], gaps[:-1])
    found = np.flatnonzero(strengths > 1e-13 * abs(values).max())
    if len(found) > _FEW[table.kind]:
        least = max(_SHARP * np.ptp(values), _UNUSUAL * np.median(strengths))
        found = np.argsort(-strengths)[: min((strengths > least).sum(), _MOST)]
    return times[found]


def _landmarks(table: Table) -> Array:
    travelled = np.cumsum(abs(np.diff(table.values, prepend=table.values[0])))
    swing = max(_SWING * np.ptp(table.values), travelled[-1] / _MOST_LANDMARKS) or 1
    return table._axes[0][1:][np.diff(travelled // swing) > 0]
