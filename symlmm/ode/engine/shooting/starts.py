"""The first solution: from the guess, or else from others that it suggests."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symlmm.data.spline import broken_line
from symlmm.errors import IntegrationError
from symlmm.ode.engine.mesh import Phases
from symlmm.ode.engine.shooting import phases
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.engine.shooting.plan import FIRST_INTERVALS, Plan, first_plan
from symlmm.ode.engine.shooting.search import Search, Solution

Found = tuple[Plan, Solution]

_ROUGH_INTERVALS = 25
_LONGER, _MOST_LENGTHENINGS = 4, 8


def solved(search: Search, plan: Plan, guess: Guess, is_wary: bool = False) -> Found:
    """With implicit steps if explicit ones fail, and with more if those cannot even be taken."""
    try:
        solution = search.on(plan.mesh, guess, is_wary)
        if not plan.is_explicit or _is_final(search, solution):
            return plan, solution
    except IntegrationError:
        if not plan.is_explicit:
            plan = replace(plan, steps=np.maximum(4 * plan.steps, 32))
            return plan, search.on(plan.mesh, guess, is_wary)
    return solved(search, plan.implicit, guess, is_wary)


def on_plan(search: Search, plan: Plan, guess: Guess, moves_knots: bool) -> Found:
    """The first start that leads to a minimum, or else the one that came nearest."""
    found, failures = [], []
    for each, start, is_wary in _starts(search, plan, guess, moves_knots):
        try:
            found.append(solved(search, each, start, is_wary))
        except IntegrationError as failure:
            failures.append(failure)
            continue
        if _is_final(search, found[-1][1]):
            return found[-1]
    if not found:
        raise IntegrationError(
            f"The guess cannot be evaluated. {failures[0]} All formulas must be defined at the "
            "guess of the states and controls."
        )
    return min(found, key=_violation)


def _is_final(search: Search, solution: Solution) -> bool:
    """Whether no other start with this horizon is to be tried."""
    return solution.findings.is_minimum or solution.has_collapsed or bool(search.stopped)


def _violation(found: Found) -> float:
    return found[1].scaled.violation(found[1].ending.point)


def _starts(
    search: Search, plan: Plan, guess: Guess, moves_knots: bool
) -> Iterator[tuple[Plan, Guess, bool]]:
    is_idle = guess.stands_still(
        search.problem
    )  # and so tells less of the way to a goal than a run
    if is_idle and (simulated := search.simulated(guess, plan.implicit.mesh)):
        yield plan, simulated, False
    yield plan, guess, False
    plan = plan.implicit
    if guess.warmth:
        yield plan, (guess := replace(guess, warmth=None)), False
    yield plan, guess, True
    finer = replace(plan, steps=4 * plan.steps)
    if simulated := search.simulated(guess, finer.mesh):
        yield finer, simulated, False
    yield plan.split(np.full(len(plan.steps), 4)) if moves_knots else finer, guess, True
    # Half of the largest feed may flood a reactor, so that no change of it has any effect.
    other = guess.within_bounds(search.problem, 0.25)
    if other and moves_knots and (run := search.simulated(other, finer.mesh)):
        yield finer, run, False


def first(search: Search, guess: Guess, plan: Plan | None = None) -> Found:
    """On this plan, or on a first one of its own. A horizon that collapses is tried longer."""
    found = []
    for _ in range(_MOST_LENGTHENINGS):
        if plan:
            found.append(on_plan(search, plan, _roughly(search, plan, guess), moves_knots=False))
        else:
            found.append((_in_phases if search.problem.clock else _on_cuts)(search, guess))
        if search.stopped or found[-1][1].findings.is_minimum:
            return found[-1]
        if not (found[-1][1].has_collapsed and (longer := guess.longer(search.problem, _LONGER))):
            break
        guess = longer
    return min(found, key=_violation)


def _roughly(search: Search, plan: Plan, guess: Guess) -> Guess:
    """A way to a goal may take many iterations, which are cheaper on a coarse mesh."""
    problem, count = search.problem, len(plan.steps)
    if (
        guess.warmth
        or problem.is_linear
        or not problem.terminal_count
        or count < 3 * _ROUGH_INTERVALS
    ):
        return guess
    knots = plan.basis.knots[np.linspace(0, count, _ROUGH_INTERVALS + 1).round().astype(int)]
    rough = Plan(basis=broken_line(knots, knots[:0]), steps=np.ones(_ROUGH_INTERVALS, np.intp))
    with suppress(IntegrationError):
        if (solution := solved(search, rough, guess)[1]).findings.is_minimum:
            return solution.as_guess
    return guess


def _on_cuts(search: Search, guess: Guess) -> Found:
    """Where they are few, switches and events are knots."""
    cuts = phases.fixed_cuts(search.sweeps, guess.parameters(search.problem))
    cuts = cuts[(np.diff(cuts, prepend=0) > 1e-6) & (cuts < 1 - 1e-6)]
    plan = first_plan(search.problem, cuts[: len(cuts) * (len(cuts) <= FIRST_INTERVALS)])
    if warmth := guess.warmth:
        plan = replace(plan.implicit if warmth.is_stiff else plan, tight=warmth.tight)
    return on_plan(search, plan, guess, True)


def _in_phases(search: Search, guess: Guess) -> Found:
    """A solution holds only for one order of the switches and events. Where it leads to another,
    the search goes on with that."""
    seen, tried, found = set(), list[Found](), list[Found]()
    while not search.stopped:
        try:
            order = phases.phases_at(search.sweeps, guess.parameters(search.problem), is_guess=True)
            if order.identity in seen:
                break
            seen.add(order.identity)
            tried.append(_in_order(search, order, guess))
        except IntegrationError:
            if not tried:
                raise
            break
        solution = tried[-1][1]
        guess = in_real_time(solution)
        if not solution.findings.is_minimum:
            guess = replace(guess, warmth=None)
        elif is_in_order(solution):
            found.append(tried[-1])
            guess = _past_vanished(solution, guess)
    if search.stopped or not found:
        return tried[-1]
    return min(found, key=lambda each: each[1].cost)


def _past_vanished(solution: Solution, guess: Guess) -> Guess:
    """With the least change of the parameters that swaps the ends of phases without length."""
    program, problem = solution.program, solution.program.problem
    times = program.phase_times(solution.ending.point)
    if not (is_gone := np.diff(times) < phases.VANISHED * times[-1]).any():
        return guess
    program.plain.gradient(solution.ending.point)
    links = program.constraint_of - len(problem.constraints)
    is_link = (links >= 0) & (links % 2 == 0)  # those at the ends
    slopes = program.pieces.sample_jacobians[is_link][:, -len(problem.free) - 2 :]
    free = slice(program.setup.control_count, program.setup.free_count)
    sizes = solution.scaled.variables[free]
    ends = np.vstack([0 * sizes, -slopes[:, :-2] * sizes / slopes[:, -1:]])  # how they move
    wanted = np.full(is_gone.sum(), -10 * phases.VANISHED * times[-1])
    change = np.linalg.lstsq(np.nan_to_num(np.diff(ends, axis=0)[is_gone]), wanted, rcond=1e-9)[0]
    inputs = guess.inputs.copy()
    inputs[free] = np.clip(inputs[free] + change * sizes, *program.limits[:, free])
    return replace(guess, inputs=inputs)


def _in_order(search: Search, order: Phases, guess: Guess) -> Found:
    start = guess.retimed(order.ends, order.times / order.times[-1])
    if guess.warmth:  # whose further multipliers were those of other phases
        pushes = guess.warmth.pushes[: len(search.problem.constraints)]
        start = replace(start, warmth=replace(guess.warmth, pushes=pushes))
    return on_plan(search, first_plan(search.problem, order.ends[1:-1], order), start, True)


def is_in_order(solution: Solution) -> bool:
    """Whether its phases, if any, are those that its parameters give."""
    program = solution.program
    if not program.mesh.phases:
        return True
    parameters = solution.inputs[program.setup.control_count :]
    times = program.phase_times(solution.ending.point)
    try:
        return phases.is_true_order(program.sweeps, program.mesh.phases, times, parameters)
    except IntegrationError:  # an at() has left the horizon
        return False


def in_real_time(solution: Solution) -> Guess:
    """As a guess for another order of the phases."""
    guess, order = solution.as_guess, solution.program.mesh.phases
    assert order and guess.phase_times is not None
    times = guess.phase_times
    return replace(guess, phase_times=None).retimed(times / times[-1], order.ends)
