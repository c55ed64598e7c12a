"""Optimal control by multiple shooting: on a solver's mesh, or on one that is refined."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import sympy as sp

from symlmm.arguments import BySymbol
from symlmm.data.spline import Spline
from symlmm.data.table import Kind
from symlmm.errors import InputError, IntegrationError
from symlmm.ode.engine.derivation.cuts import CONTINUOUS, moving_switch
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.engine.shooting.refinement import FIRST_INTERVALS, Plan, Refinement
from symlmm.ode.engine.shooting.search import Search, Solution
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.interface.results import ControlOptimum, ControlRun
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.drivers import uno
from symlmm.optimize.options import Options, journal_for
from symlmm.optimize.outcome import Complaint, Outcome
from symlmm.optimize.verdict import FEASIBLE
from symlmm.schemes.families import bdf
from symlmm.types import Numbers

_DEFAULT_GRID_ERROR, _MOST_STATES = 1e-5, 30


def require_second_derivatives(
    problem: StatedProblem, what: str, tables: Collection[Kind] = CONTINUOUS
) -> None:
    """A free parameter may move the corners of these kinds of `tables`."""
    if problem.has_estimated_sigma:
        raise InputError(
            f"{what} cannot be combined with an estimated sigma. Use compile() and optimize(), "
            "whose result has a covariance."
        )
    if (key := moving_switch(problem, tables)) is not None:
        raise InputError(
            f"{what} cannot be combined with a switch or an event in time that the free {key} "
            "moves, nor with such a table's corner. Use compile() and optimize(method='slsqp'), "
            "or smooth the switch."
        )


def require_shooting(problem: StatedProblem, what: str) -> None:
    if problem.experiments:
        raise InputError(
            f"{what} cannot be combined with experiments. Use compile() and optimize(), with its "
            "default method."
        )
    require_second_derivatives(problem, what)
    uno.require(what)


def suits(setup: Setup) -> bool:
    """Whether it can take this problem, and is the quicker way to meet constraints.

    It needs smooth formulas, and its blocks are dense in the states. It restarts at each knot,
    which would leave nothing of the scheme under nodal controls.
    """
    problem, mesh = setup.problem, setup.mesh
    is_nodal = mesh.nodes is not None and len(mesh.basis.knots) == len(mesh.nodes)
    is_refused = (
        setup.has_history
        or problem.experiments
        or problem.has_estimated_sigma
        or moving_switch(problem) is not None
    )
    return (
        bool(problem.controls)
        and uno.is_installed()
        and not (is_refused or is_nodal or problem.kinks or len(problem.states) > _MOST_STATES)
    )


def first_plan(problem: StatedProblem) -> Plan:
    """Measurements are knots, where they are few."""
    knots = Spline(FIRST_INTERVALS).shares
    times = np.unique([s for series in problem.measurements for s in problem.shares(series.times)])
    if 0 < len(times) <= 5 * FIRST_INTERVALS:
        times = times[(np.diff(times, prepend=0) > 1e-6) & (times < 1 - 1e-6)]
        apart = abs(knots[:, None] - times).min(axis=1, initial=1) > 0.3 / FIRST_INTERVALS
        knots = np.union1d([0, *knots[apart], 1], times)
    return Plan.linear(knots, 1)


def shooting_sweeps(problem: StatedProblem, plan: Plan) -> Sweeps:
    return Sweeps.compiled(
        Setup(
            problem=problem,
            scheme=bdf(5),
            mesh=plan.mesh,
            has_derivatives=True,
            is_for_shooting=True,
        )
    )


def solve(
    sweeps: Sweeps, plan: Plan, guess: Guess, options: Options, threads: int
) -> tuple[ControlOptimum, Setup]:
    """And the setup of the last mesh."""
    tight = replace(options, tolerance=options.tolerance * 1e-2)
    return _searched(
        sweeps,
        tight,
        threads,
        lambda search: Refinement(search, options.tolerance, True)(plan, guess),
    )


def optimize(
    sweeps: Sweeps, guess: Guess, options: Options, threads: int, complaint: Complaint
) -> ControlOptimum:
    """Steps that the user left to us are refined. The spline stays."""
    mesh = sweeps.setup.mesh
    if mesh.nodes is None:
        plan = Plan(
            basis=mesh.basis,
            steps=np.full(len(mesh.basis.first), max(80 // len(mesh.basis.first), 2)),
        )
        tolerance = _DEFAULT_GRID_ERROR if mesh.is_default else 10 * mesh.tolerances.rtol
        return _searched(
            sweeps.with_derivatives,
            options,
            threads,
            lambda search: Refinement(search, max(tolerance, 1e-9), False)(plan, guess),
        )[0]

    def on_mesh(search: Search) -> Solution:
        try:
            return search.on(mesh, guess)
        except IntegrationError:
            if not (simulated := guess.simulated(search.sweeps, mesh)):
                raise
            return search.on(mesh, simulated)

    return _searched(sweeps.with_derivatives, options, threads, on_mesh, complaint)[0]


def _searched(
    sweeps: Sweeps,
    options: Options,
    threads: int,
    strategy: Callable[[Search], Solution],
    complaint: Complaint = lambda point: None,
) -> tuple[ControlOptimum, Setup]:
    with journal_for(options) as journal:
        solution = strategy(search := Search(sweeps, journal, threads))
    program, mesh = solution.program, solution.findings.mesh
    problem, nodes, setup = program.problem, program.mesh.nodes, program.setup
    assert nodes is not None
    values, (states, costates) = setup.by_symbol(solution.inputs), solution.trace
    controls = [program.mesh.basis.values(np.asarray(values[u]), nodes) for u in problem.controls]
    horizon = sweeps.horizon(solution.inputs[setup.control_count :])
    run = ControlRun(
        problem,
        [*states, *controls],
        nodes,
        horizon,
        solution.cost,
        len(nodes) - 1,
        (np.empty(0), np.empty(0, int)),
    )
    violation, violated = _worst(solution)
    outcome = Outcome(
        point=solution.inputs[: setup.free_count],
        cost=solution.cost,
        history=np.array(search.history),
        findings=replace(solution.findings, violated=violated),
        stop=search.stopped if search.stopped and search.stopped.by_user else solution.stop,
        evaluations=search.evaluations,
        violation=max(violation, mesh.violation if mesh else 0),
    ).checked(complaint)
    known = np.isfinite(costates).all(axis=0)
    known |= not known.any()
    measured = program.pieces.samples[np.argsort(program.order)][1:]
    fitted = np.split(measured, np.cumsum([len(m.times) for m in problem.measurements], dtype=int))[
        :-1
    ]
    best = ControlOptimum(
        outcome,
        values,
        run=run,
        costate=BySymbol(
            (x, np.interp(nodes, nodes[known], row[known]))
            for x, row in zip(problem.states, costates, strict=True)
        ),
        fitted=fitted,
        multipliers=_multipliers(solution),
        error=mesh.error if mesh else np.nan,
    )
    return best, setup


def _worst(solution: Solution) -> tuple[float, str]:
    """The violation, and a sentence that names the constraint if it matters."""
    program, scaled = solution.program, solution.scaled
    constraints, states = program.problem.constraints, program.problem.states
    gaps = abs(program.rows(solution.ending.point)[: program.gaps]).reshape(program.count, -1)
    jumps, misses, shares = gaps.sum(axis=0), program.misses(), scaled.misses()
    k, j = shares.argmax(), (jump_shares := jumps / scaled.sizes[: len(states)]).argmax()
    if max(shares[k], jump_shares[j] / program.count) <= FEASIBLE:
        return float(misses.max()), ""
    if shares[k] > jump_shares[j]:
        name = f"{constraints[program.constraint_of[k]]} at {program.samples.times[k]:.0%}"
        return misses[k], f"The constraint {name} of the horizon is violated by {misses[k]:.2g}."
    found = _multipliers(solution)
    pulls = [abs(np.sum(found[relation.stated])) for relation in constraints] * scaled.constraints
    names = [str(constraints[i]) for i in np.flatnonzero(pulls > 0.1 * pulls.max(initial=0))]
    cause = f", in order to meet {' and '.join(names)}" * bool(names)
    return jumps[j], f"{states[j]} jumps by {jumps[j]:.2g} in all between the pieces{cause}."


def _multipliers(solution: Solution) -> BySymbol[Numbers]:
    """A number for a terminal constraint, and one a node for any other."""
    program, ending, found = solution.program, solution.ending, BySymbol[Numbers]()
    problem, nodes = program.problem, program.mesh.nodes
    assert nodes is not None
    owners, values = program.constraint_of[program.is_row], ending.multipliers[program.gaps :]
    places = np.searchsorted(nodes, program.samples.times[program.is_row])
    on_states = ending.bound_multipliers[program.free :].reshape(program.count, -1)
    for k, relation in enumerate(problem.constraints):
        row = np.bincount(places[owners == k], values[owners == k], len(nodes)).astype(float)
        if relation.state is not None:
            pushes = on_states[:, problem.states.index(relation.state)]
            knots = np.searchsorted(nodes, program.mesh.basis.knots[1:])
            row[knots] += np.maximum(pushes if isinstance(relation.stated, sp.Le) else -pushes, 0)
        found[relation.stated] = float(row[-1]) if relation.is_terminal else row
    return found
