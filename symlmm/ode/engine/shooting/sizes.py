"""How much each state, control and free parameter varies, or must vary to matter."""

import numpy as np

from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.optimize.sizes import least, needed, round_off
from symlmm.types import Array, Indices

_NEGLIGIBLE = 1e-6  # of the last size: a variation that is only noise
_FINEST = 1e-7  # of a size: what Newton's method has to tell from round-off
_ROOM = 100  # times its range in a guess: the most that a state's size is taken to be
_STIRRED = 1e-3  # of what the controls could do to a state: it varies at least that much


def kinds_of(program: Transcription) -> Indices:
    """The quantity that each entry of a point belongs to; the states come first."""
    problem = program.problem
    counts = [program.mesh.basis.size] * len(problem.controls) + [1] * len(problem.free)
    own = np.repeat(program.states + np.arange(len(counts)), counts)
    return np.concatenate([own, np.tile(np.arange(program.states), program.count)])


def measured(program: Transcription, point: Array, before: Array | None) -> tuple[Array, Array]:
    """Each quantity's first value and its size. The program holds its Jacobians at this point.

    `before` holds the sizes at an earlier point, or else this one is a guess.
    """
    states, pieces, kinds = program.states, program.pieces, kinds_of(program)
    firsts = point[np.unique(kinds, return_index=True)[1]]
    firsts[:states] = _initial_state(program)
    ranges, values, spans = np.zeros((3, len(firsts)))
    np.maximum.at(ranges, kinds, abs(point - firsts[kinds]))
    np.maximum.at(values, kinds, abs(point - program.origins))
    values[:states] = np.maximum(values[:states], abs(pieces.ends[0, :-1]))
    effects = np.zeros((len(firsts), states))  # of a unit of each on each state, over the run
    np.add.at(effects, kinds[program.columns[-1]], abs(pieces.end_jacobians[:-1, :-1]).sum(0).T)
    np.fill_diagonal(effects, 0)
    if before is not None:
        sizes = np.where(ranges > _NEGLIGIBLE * before, ranges, before)
        chosen = np.minimum(values, 10 * np.maximum(ranges, needed(effects, sizes[:states])))
        sizes[states:] = np.where(chosen > _NEGLIGIBLE * before, chosen, before)[states:]
        return firsts, np.maximum(sizes, round_off(values) / _FINEST)
    # A guess tells little of how its controls will vary, and may hold its states still.
    spans[kinds] = np.diff(program.limits, axis=0)[0]
    sizes = np.where(values > 0, np.minimum(values, spans), np.nan_to_num(spans / 2, posinf=0))
    stirred = _STIRRED * _spread(sizes[states:] @ effects[states:], effects)
    noise = stirred + least(_spread(values @ effects, effects))
    seen = np.maximum(ranges[:states], abs(pieces.ends[0, :-1] - firsts[:states]))
    drift = abs(pieces.ends[:-1, :-1] - pieces.starts[1:]).sum(axis=0)
    moved = np.where(seen > noise, seen, drift * (drift > noise))
    # Too large a size does little harm here, and is measured again before any verdict.
    level = np.where(ranges > 0, np.minimum(values, _ROOM * ranges), values)[:states]
    sizes[:states] = np.maximum(
        moved, np.where(moved > 0, level, values[:states] * (values[:states] > noise))
    )
    return firsts, _filled(sizes, effects)


def _initial_state(program: Transcription) -> list[float]:
    problem, inputs = program.problem, program.pieces.inputs[program.setup.control_count :]
    given = dict(zip(problem.parameters, inputs.tolist(), strict=True))
    return [
        float(v if v.is_Number else problem.evaluated(v, given)) for v in problem.initial.values()
    ]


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
