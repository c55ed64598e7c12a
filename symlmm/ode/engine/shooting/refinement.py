"""Meshes that are refined where the error is, until a solution on them can be trusted."""

from dataclasses import replace

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.shooting import replay
from symlmm.ode.engine.shooting.plan import STARTING_STEPS, Plan
from symlmm.ode.engine.shooting.search import Search, Solution
from symlmm.ode.engine.shooting.starts import solved
from symlmm.optimize.verdict import FEASIBLE, MeshError
from symlmm.types import Indices

_MOST_INTERVALS, _MOST_ROUNDS = 6000, 40
# The error is what a split gains. Halves would gain nothing where a control jumps in mid-interval.
_PARTS = 3
_FEW_INTERVALS = 400  # below this, a piece is split before it takes more steps than its first ones
_MOST_EXPLICIT_STEPS = 16  # in a piece. One that needs more is likely to be stiff

_FAR_OFF = 30  # tolerances: noise excuses this much, and more only in a cost that may be 0
_NOISY = (
    "The cost is known only to a relative {:.0e}, since it is small beside what the variables "
    "could do to it. Loosen the tolerance, or bound them more tightly."
)


class Refinement:
    """With `moves_knots` false, only the steps are refined."""

    def __init__(self, search: Search, tolerance: float, moves_knots: bool) -> None:
        self._search, self._tolerance, self._moves_knots = search, tolerance, moves_knots
        self._rtol = float(np.clip(tolerance * 1e-4, 1e-12, 1e-8))

    def __call__(self, plan: Plan, solution: Solution) -> Solution:
        coarse: tuple[Plan, Solution] | None = None  # if `plan` is that, split evenly
        for _ in range(_MOST_ROUNDS):
            if not solution.findings.is_minimum:
                return _with(solution, mesh=MeshError(intervals=len(plan.steps), error=np.inf))
            size, noise = self._size_of(solution), solution.findings.gap
            allowed = max(self._tolerance * size, 10 * noise, 1e-13 * solution.scaled.cost_size)
            found = replay.by_pieces(solution, self._rtol, with_equations=self._moves_knots)
            unknown = np.inf if self._moves_knots else 0
            change = abs(solution.cost - coarse[1].cost) if coarse else unknown
            error = float(change + found.cost_errors.sum() + noise)
            mesh = MeshError(intervals=len(plan.steps), error=error / size, violation=found.worst)
            last = solution
            if better := self._against_errors(plan, solution, found, allowed):
                plan, coarse = better, None
            elif error <= allowed:
                if error > _FAR_OFF * self._tolerance * size and abs(solution.cost) > 10 * noise:
                    return _with(last, mesh=mesh, unresolved=_NOISY.format(error / size))
                return _with(last, mesh=mesh)
            elif coarse:
                plan = coarse[0].split(_where_controls_differ(coarse[1], solution, error / allowed))
                coarse = None
            else:
                plan, coarse = plan.split(np.full(len(plan.steps), _PARTS)), (plan, solution)
            if (
                len(plan.steps) > _MOST_INTERVALS
                or plan.steps.sum() > 200 * _MOST_INTERVALS
                or np.diff(plan.basis.knots).min() < 1e-11
            ):
                break
            try:
                plan, solution = solved(self._search, plan, solution.as_guess)
            except IntegrationError as failure:
                return _with(last, mesh=mesh, unresolved=f"A finer mesh fails. {failure}")
        cause = (
            f"A path constraint is still violated by {found.worst:.2g} between the nodes; give a "
            "guess that keeps it."
            if found.violations.max() > self._tolerance
            else "The control may chatter or be unbounded; loosen the tolerance, bound the "
            "controls, or add a small cost on them."
        )
        unresolved = f"{mesh.intervals:,} intervals do not reach the tolerance. {cause}"
        return _with(last, mesh=mesh, unresolved=unresolved)

    def _size_of(self, solution: Solution) -> float:
        """Of the cost. One that cancels, or that vanishes at the optimum, has no relative error."""
        parts = abs(solution.program.pieces.ends[:, -1]).sum()
        first = min(abs(self._search.history[0]), solution.scaled.cost_size)
        return float(max(abs(solution.cost), 1e-3 * parts, 1e-6 * first, 1e-300))

    def _against_errors(
        self, plan: Plan, solution: Solution, found: replay.Replay, allowed: float
    ) -> Plan | None:
        """A plan against what the replay shows, if that is too much."""
        tolerance, count = self._tolerance, len(plan.steps)
        shares = np.minimum(
            np.maximum(4 * found.cost_errors / allowed, found.state_errors / (10 * tolerance)), 1e12
        )
        misses = np.minimum(found.violations / max(tolerance, 1e-5 * (not self._moves_knots)), 1e12)
        implied = (solution.scaled.misses() * solution.program.is_idle).max() / FEASIBLE
        if shares.sum() <= 1 and misses.max() <= 1:
            strays = found.drift / max(10 * tolerance, 1e4 * self._rtol)
            strays = max(
                strays, min(implied, 10 * found.drift / FEASIBLE)
            )  # such goals hold as the steps do
            if strays <= 1 or found.state_errors.max() < 100 * self._rtol:
                return None
            shares = found.state_errors / found.state_errors.sum() * min(strays, 1e3)
        excess = np.where(
            shares.sum() > 1, np.where(shares > shares.max() / 1e6, 2 * count * shares, 0), 0
        )
        steps = plan.steps * np.where(
            excess > 1, np.clip(np.ceil(excess ** (0.25 if plan.is_explicit else 0.2)), 2, 4), 1
        ).astype(int)
        parts = np.where(misses > 1, np.clip(np.ceil(1.3 * np.sqrt(misses)), 2, 4), 1).astype(int)
        near = solution.program.problem.terminal_count + np.flatnonzero(found.is_near.any(axis=0))
        tight = None if plan.tight is None else plan.tight | {*near.tolist()}
        if tight != plan.tight:  # the nodes that there are already may be enough
            parts = (parts + 1) // 2
        if not self._moves_knots:  # constraints hold at the nodes
            steps = np.maximum(steps, plan.steps * parts)
        outgrown = (plan.steps <= STARTING_STEPS) & (steps > STARTING_STEPS)
        if plan.is_explicit and steps.max() > _MOST_EXPLICIT_STEPS:
            return replace(plan.implicit, steps=np.minimum(plan.implicit.steps, STARTING_STEPS))
        if self._moves_knots and count < _FEW_INTERVALS:
            parts = np.maximum(parts, np.where(outgrown, steps // plan.steps, 1))
            steps = np.where(outgrown, plan.steps, steps)
        elif not plan.is_explicit:
            steps = np.where(outgrown, 4 * steps, steps)
        if misses.max() > 1:  # held at the knots alone, a state zigzags along its limit
            steps = np.maximum(steps, 2 * found.is_near.any(axis=1))
        plan = replace(plan, steps=steps, tight=tight)
        return plan.split(parts) if self._moves_knots else plan


def _with(solution: Solution, mesh: MeshError, unresolved: str | None = None) -> Solution:
    return replace(solution, findings=replace(solution.findings, mesh=mesh, unresolved=unresolved))


def _where_controls_differ(coarse: Solution, fine: Solution, excess: float) -> Indices:
    """Into how many parts to split each coarse interval, if a split gained `excess` tolerances."""
    program = fine.program
    basis, controls = program.mesh.basis, len(program.problem.controls)
    before = coarse.as_guess.inputs_on(program.problem, basis)
    changes = (fine.inputs - before)[: controls * basis.size].reshape(controls, basis.size)
    sizes = fine.scaled.sizes[program.states : program.states + controls, None]
    squares = ((changes / sizes) ** 2).sum(axis=0)
    shares = (
        ((squares[basis.first] + squares[basis.first + 1]) * np.diff(basis.knots))
        .reshape(-1, _PARTS)
        .sum(axis=1)
    )
    if not shares.any():
        return np.full(len(shares), 2)
    # The smallest shares, up to a quarter of the tolerance, are left alone.
    order = np.argsort(shares)
    left = np.empty(len(shares))
    left[order] = np.cumsum(shares[order]) / shares.sum() * excess
    return np.where(left < 0.25, 1, np.where(shares / shares.sum() * excess > 1, 4, 2))
