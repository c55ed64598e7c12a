"""Terminal equations that the others imply, as when the dynamics conserve a length."""

from functools import cache

import numpy as np

from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.shooting.scaled import Scaled
from symlmm.types import Array, Mask

_DEPENDENT = 1e-3  # of the last singular value: one below this is only the steps' error


def are_goals(scaled: Scaled) -> Mask:
    """By sample."""
    program = scaled.program
    return program.is_equation & program.is_row & (program.samples.owners == program.count)


@cache
def _some_scattered(count: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, count)


def scattered(count: int) -> Array:
    """Between −1 and 1, and the same each time."""
    return _some_scattered(1 << count.bit_length())[:count]


def may_be_implied(scaled: Scaled, point: Array) -> bool:
    """By a run from a guess. Its controls are stirred, since at rest much may seem out of reach."""
    program, pieces, free = scaled.program, scaled.program.pieces, scaled.program.setup.free_count
    if are_goals(scaled).sum() < 2:
        return False
    pieces.point[:] = point
    pieces.point[:free] += 0.2 * scattered(free) * scaled.variables[:free]
    np.clip(pieces.point, *program.limits, out=pieces.point)
    pieces.shooting.is_chained, program.struct.done = True, -1
    has_run = pieces.attempt(Task.VALUES) and pieces.attempt(Task.JACOBIANS)
    pieces.shooting.is_chained = False
    return has_run and bool(_implied(scaled))


def implied_goals(scaled: Scaled, point: Array) -> frozenset[int]:
    """Constraints without which the others are independent. The pieces must join at the point."""
    scaled.program.plain.gradient(point)
    return _implied(scaled)


def _implied(scaled: Scaled) -> frozenset[int]:
    program, is_goal = scaled.program, are_goals(scaled)
    pieces, variables, states = program.pieces, program.variables, program.states
    reach = np.zeros((is_goal.sum(), variables.first_state + 1))  # the last is for column −1
    slopes = pieces.sample_jacobians[is_goal]
    with np.errstate(all="ignore"):
        for k in range(program.count, -1, -1):
            if k < program.count:
                slopes = slopes[:, :states] @ pieces.end_jacobians[k, :-1]
            reach[:, variables.columns[k, states:]] += slopes[:, states:]
        reach = (
            reach[:, :-1]
            * scaled.variables[: variables.first_state]
            / scaled.of_samples[is_goal, None]
        )
    if not np.isfinite(reach).all():
        return frozenset()
    left, values, _ = np.linalg.svd(reach @ reach.T)
    is_drop = values[1:] < _DEPENDENT**2 * values[:-1]
    null, dropped = left[:, 1 + is_drop.argmax() :] * is_drop.any(), set()
    while abs(null).max() > 1e-6:  # each time the goal that lies most along what cannot be reached
        dropped.add(worst := (lengths := (null**2).sum(axis=1)).argmax())
        null = null - np.outer(null @ null[worst], null[worst]) / lengths[worst]
    return frozenset(program.constraint_of[is_goal][list(dropped)].tolist())
