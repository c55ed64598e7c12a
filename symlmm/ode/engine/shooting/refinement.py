"""Meshes that are refined where the error is, until a solution on them can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from symlmm.data.spline import Basis, spline_basis
from symlmm.errors import IntegrationError
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.shooting import replay
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.engine.shooting.search import Search, Solution
from symlmm.optimize.verdict import MeshError
from symlmm.types import Array, Indices

FIRST_INTERVALS = 40
_MOST_INTERVALS, _MOST_ROUNDS = 6000, 40
_STARTING_STEPS = 4  # BDF5 takes these by Radau's rule. Only many more of its own do better
# The error is what a split gains. Halves would gain nothing where a control jumps in mid-interval.
_PARTS = 3
_FEW_INTERVALS = 400  # below this, a piece is split before it takes more steps than those


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Equal steps between knots."""

    basis: Basis
    steps: Indices

    @classmethod
    def linear(cls, knots: Array, steps: Indices | int) -> "Plan":
        return cls(basis=spline_basis(knots, 1), steps=np.full(len(knots) - 1, steps))

    @property
    def mesh(self) -> Mesh:
        ends = np.cumsum([0, *self.steps])
        nodes = np.interp(np.arange(ends[-1] + 1), ends, self.basis.knots)
        return Mesh(
            nodes=nodes, basis=self.basis, restarts=True, variable=True, capacity=int(ends[-1])
        )

    def split(self, parts: Indices) -> "Plan":
        ends = np.cumsum([0, *parts])
        knots = np.interp(np.arange(ends[-1] + 1), ends, self.basis.knots)
        steps = np.where(
            self.steps > _STARTING_STEPS,
            np.maximum(self.steps // parts, 2 * _STARTING_STEPS),
            self.steps,
        )
        return Plan.linear(knots, np.repeat(steps, parts))


class Refinement:
    """With `moves_knots` false, only the steps are refined."""

    def __init__(self, search: Search, tolerance: float, moves_knots: bool) -> None:
        self._search, self._tolerance, self._moves_knots = search, tolerance, moves_knots
        self._rtol = float(np.clip(tolerance * 1e-4, 1e-12, 1e-8))

    def __call__(self, plan: Plan, guess: Guess) -> Solution:
        plan, solution = self._first(plan, guess)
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
                return _with(last, mesh=mesh)
            elif coarse:
                plan, coarse = (
                    coarse[0].split(_where_controls_differ(coarse[1], solution, error / allowed)),
                    None,
                )
            else:
                plan, coarse = plan.split(np.full(len(plan.steps), _PARTS)), (plan, solution)
            if (
                len(plan.steps) > _MOST_INTERVALS
                or plan.steps.sum() > 200 * _MOST_INTERVALS
                or np.diff(plan.basis.knots).min() < 1e-11
            ):
                break
            try:
                plan, solution = self._solved(plan, solution.as_guess(), solution)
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

    def _first(self, plan: Plan, guess: Guess) -> tuple[Plan, Solution]:
        """The first start that leads to a minimum, or else the one that came nearest."""
        found, failures = [], []
        for mesh, start, is_wary in self._starts(plan, guess):
            try:
                found.append(self._solved(mesh, start, None, is_wary))
            except IntegrationError as failure:
                failures.append(failure)
                continue
            if found[-1][1].findings.is_minimum or self._search.stopped:
                return found[-1]
        if not found:
            raise IntegrationError(
                f"The guess cannot be evaluated. {failures[0]} Give a guess of the states or "
                "controls at which all formulas are defined."
            )
        return min(found, key=lambda pair: pair[1].scaled.violation(pair[1].ending.point))

    def _starts(self, plan: Plan, guess: Guess) -> Iterator[tuple[Plan, Guess, bool]]:
        yield plan, guess, False
        yield plan, guess, True
        finer = replace(plan, steps=4 * plan.steps)
        if simulated := guess.simulated(self._search.sweeps, finer.mesh):
            yield finer, simulated, False
        yield plan.split(np.full(len(plan.steps), 4)) if self._moves_knots else finer, guess, True
        # Half of the largest feed may flood a reactor, so that no change of it has any effect.
        other = guess.within_bounds(self._search.sweeps.setup.problem, 0.25)
        if (
            other
            and self._moves_knots
            and (run := other.simulated(self._search.sweeps, finer.mesh))
        ):
            yield finer, run, False

    def _solved(
        self, plan: Plan, guess: Guess, before: Solution | None, is_wary: bool = False
    ) -> tuple[Plan, Solution]:
        """With more steps, if those of the plan cannot even be taken."""
        try:
            return plan, self._search.on(plan.mesh, guess, before, is_wary)
        except IntegrationError:
            plan = replace(plan, steps=np.maximum(4 * plan.steps, 32))
            return plan, self._search.on(plan.mesh, guess, before, is_wary)

    def _against_errors(
        self, plan: Plan, solution: Solution, found: replay.Replay, allowed: float
    ) -> Plan | None:
        """A plan against what the replay shows, if that is too much."""
        tolerance, count = self._tolerance, len(plan.steps)
        shares = np.minimum(
            np.maximum(4 * found.cost_errors / allowed, found.state_errors / (10 * tolerance)), 1e12
        )
        misses = np.minimum(found.violations / max(tolerance, 1e-5 * (not self._moves_knots)), 1e12)
        if shares.sum() <= 1 and misses.max() <= 1:
            strays = replay.drift(solution, self._rtol) / max(10 * tolerance, 1e4 * self._rtol)
            if strays <= 1 or found.state_errors.max() < 100 * self._rtol:
                return None
            shares = found.state_errors / found.state_errors.sum() * min(strays, 1e3)
        excess = np.where(
            shares.sum() > 1, np.where(shares > shares.max() / 1e6, 2 * count * shares, 0), 0
        )
        steps = plan.steps * np.where(excess > 1, np.clip(np.ceil(excess**0.2), 2, 4), 1).astype(
            int
        )
        parts = np.where(misses > 1, np.clip(np.ceil(1.3 * np.sqrt(misses)), 2, 4), 1).astype(int)
        if not self._moves_knots:  # constraints hold at the nodes
            steps = np.maximum(steps, plan.steps * parts)
        outgrown = (plan.steps <= _STARTING_STEPS) & (steps > _STARTING_STEPS)
        if self._moves_knots and count < _FEW_INTERVALS:
            parts = np.maximum(parts, np.where(outgrown, steps // plan.steps, 1))
            steps = np.where(outgrown, plan.steps, steps)
        else:
            steps = np.where(outgrown, 4 * steps, steps)
        plan = replace(plan, steps=steps)
        return plan.split(parts) if self._moves_knots else plan


def _with(solution: Solution, mesh: MeshError, unresolved: str | None = None) -> Solution:
    return replace(solution, findings=replace(solution.findings, mesh=mesh, unresolved=unresolved))


def _where_controls_differ(coarse: Solution, fine: Solution, excess: float) -> Indices:
    """Into how many parts to split each coarse interval, if a split gained `excess` tolerances."""
    program = fine.program
    basis, controls = program.mesh.basis, len(program.problem.controls)
    before = coarse.as_guess().inputs_on(program.problem, basis)
    changes = (fine.inputs - before)[: controls * basis.size].reshape(controls, basis.size)
    sizes = fine.scaled.sizes[program.states : program.states + controls, None]
    squares = ((changes / sizes) ** 2).sum(axis=0)
    shares = ((squares[:-1] + squares[1:]) * np.diff(basis.knots)).reshape(-1, _PARTS).sum(axis=1)
    if not shares.any():
        return np.full(len(shares), 2)
    # The smallest shares, up to a quarter of the tolerance, are left alone.
    order = np.argsort(shares)
    left = np.empty(len(shares))
    left[order] = np.cumsum(shares[order]) / shares.sum() * excess
    return np.where(left < 0.25, 1, np.where(shares / shares.sum() * excess > 1, 4, 2))
