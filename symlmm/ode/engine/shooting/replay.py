"""A solution's controls, integrated again with error control."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.mesh import Mesh, Tolerances
from symlmm.ode.engine.shooting.pieces import Samples
from symlmm.ode.engine.shooting.search import Solution
from symlmm.types import Array

_CHECKS = np.arange(1, 8) / 8  # where in each piece the constraints are checked
_STEPS_A_PIECE, _STEPS_IN_ALL = 20_000, 200_000
_UNSTABLE = 100  # a gap that grows by more than this rules out a replay in one go


@dataclass(frozen=True, kw_only=True)
class Replay:
    """By piece. What could not be integrated counts as infinite."""

    cost_errors: Array  # what the steps' errors change the optimal cost by
    state_errors: Array  # as shares of the states' sizes
    violations: Array  # between the knots, as shares of the constraints' sizes
    worst: float  # the largest of those in the user's units


def by_pieces(solution: Solution, rtol: float, with_equations: bool) -> Replay:
    program, scaled = solution.program, solution.scaled
    problem, knots, count = program.problem, program.mesh.basis.knots, program.count
    along = np.arange(len(problem.terminal_constraints), len(problem.constraints))
    between = (knots[:-1, None] + np.diff(knots)[:, None] * _CHECKS).ravel()
    numbers, times = np.tile(along, len(between)), np.repeat(between, len(along))
    outputs = np.concatenate([program.samples.outputs, numbers + 1 + len(problem.measured)])
    order = np.argsort(times := np.concatenate([program.samples.times, times]), kind="stable")
    samples = Samples(outputs=outputs[order], times=times[order])
    exact = solution.copy_on(_controlled(solution, rtol, _STEPS_A_PIECE), samples)
    exact.attempt(Task.VALUES)
    program.reach(solution.ending.point, Task.VALUES)
    program.weigh(1.0, solution.ending.multipliers)
    ours, back = program.pieces, np.argsort(order)
    same, checked = np.split(exact.samples[back], [len(ours.samples)])
    moved = np.bincount(ours.owners, (same - ours.samples) * ours.sample_weights, count + 1)
    errors = exact.ends - ours.ends
    is_equation = np.array([relation.is_Equality for relation in problem.constraints], bool)
    misses = np.maximum(np.where(is_equation[numbers], abs(checked) * with_equations, checked), 0)
    failed = np.where(exact.statuses[:-1] > 0, np.inf, 0)

    def or_failed(values: Array) -> Array:
        return np.where(np.isfinite(values[:count]), abs(values[:count]) + failed, np.inf)

    return Replay(
        cost_errors=or_failed((errors * ours.end_weights).sum(axis=1) + moved),
        state_errors=or_failed(abs(errors[:, :-1] / scaled.sizes[: program.states]).max(axis=1)),
        violations=or_failed(
            (misses / scaled.constraints[numbers]).reshape(count, -1).max(axis=1, initial=0)
        ),
        worst=float(misses.max(initial=0)),
    )


def drift(solution: Solution, rtol: float) -> float:
    """How far a replay in one go strays, as a share of the states. 0 if the system is unstable."""
    program, sizes = solution.program, solution.scaled.sizes[: solution.program.states]
    program.reach(solution.ending.point, Task.JACOBIANS)
    gap = np.zeros((len(sizes), len(sizes)))
    for block in program.pieces.end_jacobians[1:-1, :-1, : len(sizes)] * sizes / sizes[:, None]:
        gap = block @ gap + np.eye(len(sizes)) / program.count
        if abs(gap).max() > _UNSTABLE:
            return 0.0
    states = in_one_go(solution, rtol)
    starts = solution.ending.point[program.free :].reshape(program.count, -1)
    return np.inf if states is None else float(abs((states.T - starts) / sizes).max())


def in_one_go(solution: Solution, rtol: float) -> Array | None:
    """The states at the knots after the first."""
    program = solution.program
    steps = _STEPS_IN_ALL * 10 // max(program.states, 10) + 30 * program.count
    setup = replace(program.setup, mesh=_controlled(solution, rtol, steps))
    with suppress(IntegrationError), program.sweeps.changed(setup).borrow() as session:
        session.forward(solution.inputs)
        return session.interpolate(program.mesh.basis.knots[1:])[: program.states]
    return None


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
