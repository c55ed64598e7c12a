"""Optimal control by multiple shooting: on a solver's mesh, or on one that is refined."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from symlmm.codegen.jumps import warn_of_jumps
from symlmm.data.table import Kind
from symlmm.errors import InputError, IntegrationError
from symlmm.formulas import brief
from symlmm.ode.engine.derivation.cuts import CONTINUOUS, moving_limits, moving_switch, unseen_jumps
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.shooting import starts
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.engine.shooting.plan import EXPLICIT_STEPS, FIRST_INTERVALS, Plan, first_plan
from symlmm.ode.engine.shooting.refinement import Refinement
from symlmm.ode.engine.shooting.search import Search, Solution
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.inputs import read_guess
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solving.report import optimum_of
from symlmm.ode.statement.problem import StatedProblem
from symlmm.ode.statement.variants import Slacks, in_phases
from symlmm.optimize.drivers import uno
from symlmm.optimize.options import Options, journal_for
from symlmm.optimize.outcome import Complaint
from symlmm.schemes.families import bdf
from symlmm.types import Inputs

_DEFAULT_GRID_ERROR, _MOST_STATES = 1e-5, 30


def _refusal(problem: StatedProblem, tables: tuple[Kind, ...] | None) -> str | None:
    """What second derivatives cannot take, and the way out. A free parameter may move the corners
    of these kinds of `tables`; with None, it may move any switch."""
    if problem.has_estimated_sigma:
        return "an estimated sigma. Use compile() and optimize(), whose result has a covariance."
    if problem.settling or problem.priors or any(m.noise != "normal" for m in problem.measurements):
        return "steady states, priors or Laplace's noise. Use compile() and optimize()."
    for event in problem.events:
        if event.when is not None:
            return (
                f"an event at the condition {brief(event.when)}. Use compile() and optimize(), "
                "whose default method follows it. Or, if you know how often it takes place, give "
                "it free times, and require the condition at each by at()."
            )
    if tables is not None and (key := moving_switch(problem, tables)) is not None:
        other = "" if problem.measurements else "solve(), or "
        return (
            f"a switch or an event in time that the free {key} moves, nor with such a table's "
            f"corner. Use {other}compile() and optimize(method='slsqp'), or smooth the switch."
        )
    return None


def require_second_derivatives(
    problem: StatedProblem, what: str, tables: tuple[Kind, ...] | None = CONTINUOUS
) -> None:
    if refusal := _refusal(problem, tables):
        raise InputError(f"{what} cannot be combined with {refusal}")


def require_shooting(
    problem: StatedProblem, what: str, tables: tuple[Kind, ...] | None = CONTINUOUS
) -> None:
    if problem.experiments:
        raise InputError(
            f"{what} cannot be combined with experiments. Use compile() and optimize(), with its "
            "default method."
        )
    require_second_derivatives(problem, what, tables)
    uno.require(what)


def suits(setup: Setup) -> bool:
    """Whether it can take this problem, and is the quicker way to meet constraints.

    It needs smooth formulas, and its blocks are dense in the states. It restarts at each knot,
    which would leave nothing of the scheme under nodal controls.
    """
    problem, mesh = setup.problem, setup.mesh
    is_nodal = mesh.nodes is not None and len(mesh.basis.knots) == len(mesh.nodes)
    is_refused = setup.has_history or problem.experiments or _refusal(problem, CONTINUOUS)
    return (
        bool(problem.controls)
        and uno.is_installed()
        and not (is_refused or is_nodal or problem.kinks or len(problem.states) > _MOST_STATES)
    )


class Shooting:
    """What `solve` keeps of a problem: a kernel for each variant that it has needed."""

    def __init__(self, problem: StatedProblem) -> None:
        if problem.measurements:  # whose times would have to be ends of phases too
            require_shooting(
                problem, "solve() with measurements" if moving_switch(problem) else "solve()"
            )
        require_shooting(problem, "solve()", tables=None)
        self._problem, self._plan = problem, first_plan(problem, np.empty(0))
        moves = moving_switch(problem) is not None or moving_limits(problem)
        self._has_phases = bool(moves) and not problem.measurements
        followed = moving_limits(problem) if self._has_phases else []
        self._jumps = [j for j in unseen_jumps(problem, locates_jumps=False) if j not in followed]
        self._sweeps: dict[tuple[int, ...], Sweeps] = {}

    def _sweeps_for(self, guess: Guess) -> Sweeps:
        problem = self._problem
        values = dict(zip(problem.parameters, guess.parameters(problem).tolist(), strict=True))
        slacks = Slacks(problem, values) if problem.kinks else None
        if (signs := tuple(slacks.signs if slacks else ())) not in self._sweeps:
            variant = slacks.applied() if slacks else problem
            setup = Setup(
                problem=in_phases(variant) if self._has_phases else variant,
                scheme=bdf(5),
                mesh=self._plan.mesh,
                has_derivatives=True,
                is_for_shooting=True,
            )
            self._sweeps[signs] = Sweeps.compiled(setup)
        return self._sweeps[signs]

    def solve(
        self, given: Inputs | None, options: Options, threads: int
    ) -> tuple[ControlOptimum, Setup]:
        """And the setup of the last mesh."""
        guess = read_guess(self._problem, self._plan.basis, given, fills_in=True)
        warn_of_jumps(self._jumps)
        sweeps = self._sweeps_for(guess)

        def refined(search: Search, start: Guess) -> Solution:
            return Refinement(search, options.tolerance, True)(*starts.first(search, start))

        tight = replace(options, tolerance=options.tolerance * 1e-2)
        return optimum_of(
            self._problem, *_searched(sweeps, self._problem, guess, tight, threads, refined)
        )


def optimize(
    sweeps: Sweeps, guess: Guess, options: Options, threads: int, complaint: Complaint
) -> ControlOptimum:
    """Steps that the user left to us are refined. The spline stays."""
    problem, mesh = sweeps.setup.problem, sweeps.setup.mesh

    def refined(search: Search, start: Guess) -> Solution:
        count = len(mesh.basis.first)
        steps = np.full(count, EXPLICIT_STEPS * -(-FIRST_INTERVALS // count))
        tight = frozenset[int]() if count >= FIRST_INTERVALS else None
        plan = Plan(basis=mesh.basis, steps=steps, tight=tight, is_explicit=True)
        if warmth := start.warmth:
            plan = replace(plan.implicit if warmth.is_stiff else plan, tight=warmth.tight)
        tolerance = _DEFAULT_GRID_ERROR if mesh.is_default else 10 * mesh.tolerances.rtol
        return Refinement(search, max(tolerance, 1e-9), False)(*starts.first(search, start, plan))

    def on_mesh(search: Search, start: Guess) -> Solution:
        try:
            return search.on(mesh, start)
        except IntegrationError:
            if not (simulated := search.simulated(start, mesh)):
                raise
            return search.on(mesh, simulated)

    strategy = refined if mesh.nodes is None else on_mesh
    found = _searched(sweeps.with_derivatives, problem, guess, options, threads, strategy)
    return optimum_of(problem, *found, None if mesh.nodes is None else complaint)[0]


def _searched(
    sweeps: Sweeps,
    stated: StatedProblem,
    guess: Guess,
    options: Options,
    threads: int,
    strategy: Callable[[Search, Guess], Solution],
) -> tuple[Search, Solution]:
    variant = sweeps.setup.problem
    kinds = len((*variant.states, *variant.controls, *variant.free)) + bool(variant.clock)
    if guess.warmth and len(guess.warmth.sizes) != kinds:
        guess = replace(guess, warmth=None)
    with journal_for(options) as journal:
        search = Search(sweeps, journal, threads, guess.is_receding)
        return search, strategy(search, guess.restated(stated, variant))
