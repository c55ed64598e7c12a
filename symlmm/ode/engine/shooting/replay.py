"""A solution's controls, integrated again with error control."""

from dataclasses import dataclass, replace

import numpy as np

from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.mesh import Mesh, Tolerances
from symlmm.ode.engine.shooting.pieces import Pieces, Samples
from symlmm.ode.engine.shooting.search import Solution
from symlmm.types import Array, Indices, Mask

_CHECKS = np.linspace(1e-6, 1 - 1e-6, 9)  # where in each piece the constraints are checked
_STEPS_A_PIECE = 20_000
_NEAR = 1e-3  # of a constraint's size
_UNSTABLE = 100  # a gap that grows by more than this shows that no run in one go could follow


@dataclass(frozen=True, kw_only=True)
class Replay:
    """By piece. What could not be integrated counts as infinite."""

    cost_errors: Array  # what the steps' errors change the optimal cost by
    state_errors: Array  # as shares of the states' sizes
    violations: Array  # between the knots, as shares of the constraints' sizes
    is_near: Mask  # and by path constraint: whether it is an inequality about to be missed
    worst: float  # the largest of those in the user's units
    drift: float  # how far a run in one go would stray, as a share of the states' sizes


def by_pieces(solution: Solution, rtol: float, with_equations: bool) -> Replay:
    program, scaled = solution.program, solution.scaled
    problem, knots, count = program.problem, program.mesh.basis.knots, program.count
    along = np.arange(problem.terminal_count, len(problem.constraints))
    times = knots[:-1, None, None] + np.diff(knots)[:, None, None] * _CHECKS + 0 * along[:, None]
    controlled, first = _controlled(solution, rtol, _STEPS_A_PIECE), len(program.samples.times)

    def sampled(mesh: Mesh, times: Array, task: Task) -> tuple[Pieces, Indices]:
        """With the program's samples, and then [piece, constraint, time]; and their places."""
        numbers = np.broadcast_to(along[:, None] + 1 + len(problem.measured), times.shape)
        outputs = np.append(program.samples.outputs, numbers)
        every = np.append(program.samples.times, times)
        owners = np.append(program.samples.owners, np.arange(count).repeat(times[0].size))
        order = np.argsort(owners, kind="stable")
        samples = Samples(outputs=outputs[order], times=every[order], owners=owners[order])
        pieces = solution.copy_on(mesh, samples)
        for step in list(Task)[: task + 1]:
            pieces.attempt(step)
        return pieces, np.argsort(order)

    exact, places = sampled(controlled, times, Task.VALUES)
    program.plain.weigh(solution.ending.point, solution.ending.multipliers)
    ours, (same, checked) = program.pieces, np.split(exact.samples[places], [first])
    moved = np.bincount(
        program.samples.owners, (same - ours.samples) * ours.sample_weights, count + 1
    )
    errors, checked = exact.ends - ours.ends, checked.reshape(times.shape)
    eased = program.allowance(along, knots[:-1, None])
    is_equation = np.array([problem.constraints[k].is_equation for k in along], bool)
    checked = np.where(is_equation[:, None], abs(checked) * with_equations, checked)
    misses, crests, is_hidden = _highest(checked, times)
    if (is_hidden & ~is_equation).any():
        again, places = sampled(controlled, crests, Task.VALUES)
        misses = np.maximum(
            misses, again.samples[places][first:].reshape(misses.shape) * ~is_equation
        )
    is_near = (misses > -_NEAR * scaled.constraints[along]) & ~is_equation
    misses = np.maximum(misses - eased, 0)
    is_bound = np.array([problem.constraints[k].state is not None for k in along], bool)
    shares = misses / scaled.constraints[along]
    if misses[:, ~is_bound].any():  # whose size may be another here
        sloped, places = sampled(program.mesh, crests, Task.JACOBIANS)
        owners = np.full(len(places), -1)
        owners[places[first:]] = np.tile(along, count)
        shares = misses / scaled.constraint_sizes(sloped, owners)[places][first:].reshape(
            misses.shape
        )
    failed = np.where(exact.statuses[:-1] > 0, np.inf, 0)

    def or_failed(values: Array) -> Array:
        return np.where(np.isfinite(values[:count]), abs(values[:count]) + failed, np.inf)

    of_states = errors[:-1, :-1] / scaled.sizes[: program.states]
    return Replay(
        cost_errors=or_failed((errors * ours.end_weights).sum(axis=1) + moved),
        state_errors=or_failed(abs(of_states).max(axis=1)),
        drift=np.inf if failed.any() else _drift(solution, of_states),
        violations=or_failed(shares.max(axis=1, initial=0)),
        is_near=is_near,
        worst=float(misses.max(initial=0)),
    )


def _highest(values: Array, times: Array) -> tuple[Array, Array, Mask]:
    """Along the last axis: the largest value, where a parabola through it has its crest, and
    whether that crest is above 0 and far higher, as that of a thin wall is."""
    middle = np.clip(np.nan_to_num(values).argmax(axis=-1), 1, len(_CHECKS) - 2)[..., None]
    before, at, after = (np.take_along_axis(values, middle + k, -1) for k in (-1, 0, 1))
    slope, bend = (after - before) / 2, np.minimum(before - 2 * at + after, -1e-300)
    with np.errstate(all="ignore"):
        shift = np.nan_to_num(np.clip(-slope / bend, -1, 1))
        crest, highest = (at + shift * (slope + bend * shift / 2))[..., 0], values.max(axis=-1)
    when = np.take_along_axis(times, middle, -1) + shift * (times[..., 1:2] - times[..., :1])
    return highest, when, crest > np.maximum(2 * highest, 0)


def _drift(solution: Solution, errors: Array) -> float:
    """How far these errors of the pieces add up, as a share of the states. 0 if the system is
    unstable. The sums over ever longer runs of pieces are doubled until they are whole."""
    program, states = solution.program, solution.program.states
    program.plain.gradient(solution.ending.point)
    passing, units = solution.scaled.transitions(), np.eye(states) / program.count
    sums = np.concatenate([errors[:, :, None], np.broadcast_to(units, passing.shape)], axis=2)
    with np.errstate(all="ignore"):
        for span in 2 ** np.arange((program.count - 1).bit_length()):
            sums[span:] += passing[span:] @ sums[:-span]
            passing[span:] = passing[span:] @ passing[:-span]
    return float(abs(sums[:, :, 0]).max()) if abs(sums[:, :, 1:]).max() <= _UNSTABLE else 0.0


def _controlled(solution: Solution, rtol: float, capacity: int) -> Mesh:
    mesh, scaled = solution.program.mesh, solution.scaled
    sizes = (*scaled.sizes[: solution.program.states], scaled.cost_size / len(mesh.basis.knots))
    return replace(
        mesh,
        nodes=None,
        restarts=True,
        capacity=capacity,
        tolerances=Tolerances(rtol=rtol, atol=tuple(rtol * size / 10 for size in sizes)),
        required_nodes=mesh.basis.knots,
    )
