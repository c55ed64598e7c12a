"""The cost near a point, from gradients alone, in the problem's own sizes.

Curvatures come from differences of exact gradients, over the directions that Lanczos' method picks.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from symlmm.optimize.active_set import ActiveSet, active_set
from symlmm.optimize.monitor import Monitor, Trial
from symlmm.optimize.sizes import round_off
from symlmm.types import Array

_ALL_DIRECTIONS = 60  # up to this many, none is left out
_MOST_DIRECTIONS = 150
_BASIS_ENTRIES = 4e7
_FLATTEST = 1e-6  # the least curvature that a direction left out is assumed to have
_FLAT = 1e-3
_JUMP = 1e-4  # of the cost's size, beyond what its slopes explain


@dataclass(frozen=True, kw_only=True)
class Model:
    """The cost near the present point."""

    gap: float
    step: Array  # Newton's, kept to a length of 1 along each axis of the curvature
    downhill: Array | None  # a direction of negative curvature
    has_flat_direction: bool = False


def allowed_gap(monitor: Monitor) -> float:
    """A cost that tends to 0 is never within a share of itself; the variables then must be."""
    tolerance = monitor.options.tolerance
    problem, scaling = monitor.problem, monitor.scaling
    slight = 10 * tolerance * scaling.travels + scaling.round_off
    blocks = problem.spread(np.arange(len(problem.blocks)))
    least = min(problem.norm(slight * (blocks == k)) for k in range(len(problem.blocks)))
    return max(tolerance, least**2)


def measure(monitor: Monitor) -> Model:
    problem, here, allowed = monitor.problem, monitor.current, allowed_gap(monitor)
    length = max(1e-5, problem.largest(monitor.scaling.round_off) ** 0.5)
    held = active_set(problem, here.point, here.gradient, length)
    # At a bound, an entry gains the rest of the way if it presses on it, or else by leaving.
    pressed = (
        problem.project(here.point - held.is_held * np.clip(1e3 * held.gradient, -1, 1))
        - here.point
    )
    gap = -problem.dot(held.gradient, pressed)
    gradient = held.along(held.gradient)
    count = round(problem.dot(np.where(held.is_held, 0.0, 1.0), np.ones(len(gradient)))) - len(
        held.normals
    )
    most = min(count, _MOST_DIRECTIONS, max(int(_BASIS_ENTRIES / max(count, 1)), 5))
    basis: list[Array] = []
    matrix, slopes = np.zeros((most, most)), np.zeros(most)
    model = Model(
        gap=gap + problem.norm(gradient) * (count > 0), step=pressed - gradient, downhill=None
    )
    following = gradient
    for k in range(most):
        basis.append(_next_direction(monitor, held, basis, following))
        product = _curvature(monitor, held, basis[k], length)
        if product is None:
            break
        matrix[k, : k + 1] = matrix[: k + 1, k] = [problem.dot(v, product) for v in basis]
        slopes[k] = problem.dot(basis[k], gradient)
        following = product - sum(c * v for c, v in zip(matrix[k], basis, strict=False))
        if count <= _ALL_DIRECTIONS and k + 1 < most:
            continue
        curvatures, axes = np.linalg.eigh(matrix[: k + 1, : k + 1])
        along = axes.T @ slopes[: k + 1]
        moves = -along / np.maximum(np.maximum(abs(curvatures), abs(along)), 1e-300)
        gain = -float(along @ moves + abs(curvatures) @ moves**2 / 2)
        left = problem.norm(following) * abs(axes[-1] @ moves) * (k + 1 < count)
        flattest = _FLATTEST if k + 1 < most else max(abs(curvatures).min(), _FLATTEST)
        is_concave = curvatures[0] < -1e-6 * max(curvatures[-1], 1e-3)
        model = Model(
            gap=gap + gain + min(left**2 / flattest / 2, left),
            step=pressed + _combined(axes @ moves, basis),
            downhill=_combined(axes[:, 0], basis) if is_concave else None,
            has_flat_direction=bool(abs(curvatures).min() < 1e-8),
        )
        if k >= 2 and (model.gap <= allowed or gap + gain > 1e4 * allowed):
            break
    return model


def _combined(weights: Array, basis: list[Array]) -> Array:
    return sum((w * v for w, v in zip(weights, basis, strict=True)), 0 * basis[0])


def _next_direction(monitor: Monitor, held: ActiveSet, basis: list[Array], wanted: Array) -> Array:
    """Normal to the basis. Where that already holds all of `wanted`, any other will do."""
    problem, seed = monitor.problem, len(basis)
    while True:
        vector = wanted / (problem.largest(wanted) or 1)
        for _ in range(2):
            vector = held.along(vector)
            for other in basis:
                vector -= problem.dot(other, vector) * other
        if (size := problem.norm(vector)) > 1e-6:
            return vector / size
        wanted = problem.scattered(seed := seed + 1000)


def _curvature(monitor: Monitor, held: ActiveSet, direction: Array, length: float) -> Array | None:
    """The Lagrangian's Hessian times a direction; or None if the cost jumps along that."""
    problem, step = monitor.problem, length * direction
    ahead, behind = (monitor.attempt(monitor.current.point + side * step) for side in (1, -1))
    if ahead is None or behind is None:
        return None
    slopes = [problem.dot(end.gradient, ahead.point - behind.point) for end in (ahead, behind)]
    if not min(slopes) - _JUMP <= ahead.cost - behind.cost <= max(slopes) + _JUMP:
        return None
    first, second = (
        end.gradient + (rows.pullback(end.point, held.multipliers) if rows else 0)
        for end in (ahead, behind)
        for rows in [problem.constraints]
    )
    return held.along(first - second) / (2 * length)


def along_step(monitor: Monitor, step: Array) -> Trial | None:
    """A point of lower cost that way."""
    here = monitor.current
    for length in 4.0 ** -np.arange(8):
        trial = monitor.attempt(here.point + length * step)
        if trial is not None and trial.cost < here.cost:
            return trial
        if not here.cost + length * monitor.problem.dot(here.gradient, step) < here.cost:
            break
    return None


def way_out(monitor: Monitor, model: Model) -> Trial | None:
    """A clearly lower point, where the present one is a saddle or lies on a plateau."""
    trials = filter(None, map(monitor.attempt, _far_points(monitor, model)))
    lowest = min(trials, key=lambda trial: trial.cost, default=monitor.current)
    return (
        lowest
        if lowest.cost < monitor.current.cost - max(100 * allowed_gap(monitor), 1e-6)
        else None
    )


def _far_points(monitor: Monitor, model: Model) -> Iterator[Array]:
    problem, scaling, here = monitor.problem, monitor.scaling, monitor.current.point
    if model.downhill is not None:
        yield from (here + length * model.downhill for length in (1, -1, 0.1, -0.1, 0.01, -0.01))
    point = scaling.outward(here)
    for block, part in zip(problem.blocks, problem.slices, strict=True):
        if block.is_scalar and (model.has_flat_direction or _is_flat(monitor, part)):
            for power in (-12, -9, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6, 9, 12):
                moved = point.copy()
                moved[part] *= 10.0**power
                yield scaling.inward(scaling.original.project(moved))


def _is_flat(monitor: Monitor, part: slice) -> bool:
    """In a bowl, a tenth of a step that matters would raise the cost by a hundredth, both ways."""
    here, step = monitor.current, np.zeros(len(monitor.current.point))
    step[part] = 0.1
    trials = filter(None, map(monitor.attempt, (here.point + step, here.point - step)))
    return min((trial.cost - here.cost for trial in trials), default=0) < _FLAT


def is_level(monitor: Monitor) -> bool:
    """Whether the cost, though not 0, changes with nothing here."""
    here = monitor.current
    trials = filter(
        None,
        (
            monitor.attempt(here.point + side * monitor.problem.scattered(0) / 10)
            for side in (1, -1)
        ),
    )
    can_move = monitor.problem.largest(monitor.problem.upper - monitor.problem.lower) > 0
    return can_move and max(
        (abs(trial.cost - here.cost) for trial in trials), default=np.inf
    ) < 1e-14 * abs(here.cost)


def noise(monitor: Monitor) -> float:
    """The round-off in the cost. Unlike a jump, that shows on both sides."""
    here = monitor.current
    step = monitor.problem.scattered(0) * (monitor.scaling.round_off + round_off(1.0))

    def change(side: int) -> float:
        trials = (monitor.attempt(here.point + side * share * step) for share in (0.2, 2))
        return max((abs(trial.cost - here.cost) for trial in trials if trial), default=0)

    return max(1e-15 * abs(here.cost), min(change(1), change(-1)))
