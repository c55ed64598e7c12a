"""The times that a run must not step over: those of events, and a table's jumps and kinks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from symlmm.data.table import Lookup, Table
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Indices

_FEW = {"hold": 2000, "linear": 200}  # of so many corners, all count
_SHARP, _UNUSUAL, _MOST = 1e-3, 10, 5000  # of more: shares of the range and of the median; a count
_SWING, _MOST_LANDMARKS = 0.25, 20_000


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
    for table, offset, speed in _tables_of_time(problem):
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


def is_marked(problem: StatedProblem) -> bool:
    """By the formulas alone, so that a table's numbers never change the kernel."""
    return bool(problem.events) or any(_tables_of_time(problem))


def follows(problem: StatedProblem, lookup: Lookup) -> bool:
    """Whether its argument is the time, up to an offset and a unit."""
    speed = lookup.args[1].diff(problem.time)
    return bool(
        speed.is_number and speed != 0 and (lookup.args[1] - speed * problem.time).is_number
    )


def _tables_of_time(problem: StatedProblem) -> Iterator[tuple[Table, float, float]]:
    for lookup in sorted(sp.Tuple(*problem.rates).atoms(Lookup), key=sp.default_sort_key):
        if follows(problem, lookup):
            handle, argument, _ = lookup.args
            yield (
                handle.table,
                float(argument.subs(problem.time, 0)),
                float(argument.diff(problem.time)),
            )


def _corners(table: Table) -> Array:
    times, values = table.times, table.values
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
    return table.times[1:][np.diff(travelled // swing) > 0]
