"""How much each state, control and free parameter varies, or must vary to matter."""

import numpy as np

from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.optimize.sizes import least, needed, round_off
from symlmm.types import Array, Variable

_NEGLIGIBLE = 1e-6  # of the last size: a variation that is only noise
_FINEST = 1e-7  # of a size: what Newton's method has to tell from round-off
_ROOM = 100  # times its range in a guess: the most that a state's size is taken to be
_HELD = 0.03  # of what the controls could do to a state
_STIRRED = 1e-3  # of what the controls could do to a state: it varies at least that much


def measured(program: Transcription, point: Array, before: Array | None) -> tuple[Array, Array]:
    """Each quantity's first value and its size. The program holds its Jacobians at this point.

    `before` holds the sizes at an earlier point, or else this one is a guess.
    """
    states, pieces, kinds = program.states, program.pieces, program.variables.kinds
    firsts = np.empty(kinds.max() + 1)
    firsts[kinds[::-1]] = point[::-1]
    firsts[:states] = pieces.starts[0]
    ranges, values, spans = np.zeros((3, len(firsts)))
    np.maximum.at(ranges, kinds, abs(point - firsts[kinds]))
    np.maximum.at(values, kinds, abs(point - program.origins))
    values[:states] = np.maximum(values[:states], abs(pieces.ends[0, :-1]))
    effects = np.zeros((len(firsts), states))  # of a unit of each on each state, over the run
    np.add.at(
        effects, program.variables.direction_kinds, abs(pieces.end_jacobians[:-1, :-1]).sum(0).T
    )
    np.fill_diagonal(effects, 0)
    if before is not None:
        sizes = np.where(ranges > _NEGLIGIBLE * before, ranges, before)
        # A limit may hold a state still, and yet it is measured by what it would do otherwise.
        reach = _HELD * before[states:] @ effects[states:] * program.problem.is_limited
        sizes[:states] = np.maximum(sizes[:states], np.minimum(reach, before[:states]))
        chosen = np.minimum(values, 10 * np.maximum(ranges, needed(effects, sizes[:states])))
        sizes[states:] = np.where(chosen > _NEGLIGIBLE * before, chosen, before)[states:]
        return firsts, np.maximum(_tied(program, sizes, values), round_off(values) / _FINEST)
    # A guess tells little of how its controls will vary, and may hold its states still.
    spans[kinds] = np.diff(program.limits, axis=0)[0]
    sizes = np.where(values > 0, np.minimum(values, spans), np.nan_to_num(spans / 2, posinf=0))
    stirred = _STIRRED * _spread(sizes[states:] @ effects[states:], effects)
    noise = stirred + least(_spread(values @ effects, effects))
    seen = np.maximum(ranges[:states], abs(pieces.ends[0, :-1] - firsts[:states]))
    drift = abs(pieces.ends[:-1, :-1] - pieces.starts[1:]).sum(axis=0)
    moved = np.where(seen > noise, seen, drift * (drift > noise))
    # Too large a size does little harm here, and is measured again before any verdict.
    ways = np.where((ranges[:states] > 0) & (moved > 0), ranges[:states], _ways(program, point))
    level = np.where(ways > 0, np.minimum(values[:states], _ROOM * ways), values[:states])
    sizes[:states] = np.maximum(moved, level * ((moved > 0) | (values[:states] > noise)))
    return firsts, _tied(program, _filled(sizes, effects), 0 * values)


def _ways(program: Transcription, point: Array) -> Array:
    """How far each state would have to go to meet a constraint, or to undo the cost."""
    pieces, states, kinds = program.pieces, program.states, program.variables.kinds
    by_cost = np.bincount(kinds, abs(program.plain.gradient(point)))[:states]
    slopes = np.vstack([abs(pieces.sample_jacobians[:, :states]), by_cost])
    values = abs(np.append(pieces.samples, program.plain.cost(point)))
    values[:-1] *= program.constraint_of >= 0
    return np.divide(values[:, None], slopes, out=0 * slopes, where=slopes > 0).max(axis=0)


def swamped(program: Transcription, point: Array, sizes: Array) -> Variable | None:
    """A state whose size is only that of its round-off, though it varies by far less."""
    rows, sizes = program.states_in(point), sizes[: program.states]
    is_lost = (sizes <= 1.01 * round_off(abs(rows).max(axis=0)) / _FINEST) & (
        10 * np.ptp(rows, axis=0) < sizes
    )
    return program.problem.states[is_lost.argmax()] if is_lost.any() else None


def _tied(program: Transcription, sizes: Array, values: Array) -> Array:
    """A slack is as large as its kink can be, unless its `values` tell; for a control's rate that
    would grow with the mesh. A parameter is at most what moves a phase across."""
    problem, kinds = program.problem, program.variables.direction_kinds
    if not (problem.slacks or problem.clock):
        return sizes
    keys = (*problem.states, *problem.controls, *problem.free)
    slopes = abs(program.pieces.sample_jacobians)
    is_link = program.constraint_of >= len(problem.constraints)
    for k, key in reversed([*enumerate(keys)]):
        own, is_slack = slopes[:, kinds == k].sum(axis=1), key in problem.slacks
        is_tie = (own > 0) & (program.is_row if is_slack else is_link & (key in problem.free))
        others = slopes[is_tie][:, kinds != k] * sizes[kinds[kinds != k]]
        if found := (others.max(axis=1, initial=0) / own[is_tie]).max(initial=0):
            seen = 10 * values[k] if values[k] > _NEGLIGIBLE * found else found
            sizes[k] = min(found, seen if is_slack else sizes[k])
    return sizes


def _spread(reach: Array, effects: Array) -> Array:
    """From the states that it has reached to the others, by the shortest chain of effects."""
    states = effects.shape[1]
    while (more := (reach == 0) * (reach @ effects[:states])).any():
        reach = reach + more
    return reach


def _filled(sizes: Array, effects: Array) -> Array:
    """A quantity without a size gets one from those that it touches."""
    states = effects.shape[1]
    while not sizes.all():
        found = np.nan_to_num(needed(effects, sizes[:states]), posinf=0)
        found[:states] = np.where(found[:states] > 0, found[:states], sizes @ effects)
        if not found[sizes == 0].any():
            found[np.flatnonzero(sizes == 0)[-1]] = 1
        sizes = np.where(sizes > 0, sizes, found)
    return sizes
