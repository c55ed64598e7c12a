"""A solution of multiple shooting, as the optimum of the problem that the user stated."""

from dataclasses import replace

import numpy as np
import sympy as sp

from symlmm.arguments import BySymbol
from symlmm.formulas import brief
from symlmm.ode.engine.derivation.triggers import located_jumps
from symlmm.ode.engine.marks import marks_of
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.shooting.guess import Course, through
from symlmm.ode.engine.shooting.search import Search, Solution
from symlmm.ode.engine.shooting.sizes import swamped
from symlmm.ode.engine.shooting.starts import in_real_time, is_in_order
from symlmm.ode.interface.receding import Origin
from symlmm.ode.interface.results import ControlOptimum, ControlRun
from symlmm.ode.statement.events import Reading
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.outcome import Complaint, Outcome
from symlmm.optimize.verdict import FEASIBLE, SMOOTH, Stop
from symlmm.types import Array, Indices, Numbers

_IMPLIED = 1e-4  # of its size: a goal that the others imply holds only as well as the steps do


def optimum_of(
    problem: StatedProblem, search: Search, solution: Solution, complaint: Complaint | None = None
) -> tuple[ControlOptimum, Setup]:
    """And the setup of its mesh."""
    program, real = solution.program, _real_shares(solution)
    mesh = _in_real_time(program.mesh, real, is_explicit=not located_jumps(problem))
    setup = Setup(problem=problem, scheme=program.setup.scheme, mesh=mesh)
    guess = in_real_time(solution) if program.mesh.phases else solution.as_guess
    guess = guess.restated(program.problem, problem)
    outcome = _outcome(search, solution, guess.inputs[: setup.free_count])
    costates, shares = solution.trace[program.states : 2 * program.states], real(program.times)
    if not (known := np.isfinite(costates).all(axis=0)).all() and known.any():
        costates = np.array([np.interp(shares, shares[known], row[known]) for row in costates])
    measured = program.pieces.samples[np.argsort(program.order)][1:]
    ends = np.cumsum([len(m.times) for m in problem.measurements], dtype=int)
    best = ControlOptimum(
        outcome.checked(complaint) if complaint else outcome,
        setup.by_symbol(guess.inputs),
        run=_run(problem, solution, guess.inputs, shares),
        costate=BySymbol(zip(problem.states, costates, strict=True)),
        fitted=np.split(measured, ends)[:-1],
        multipliers=_multipliers(problem, solution),
        error=solution.findings.mesh.error if solution.findings.mesh else np.nan,
        origin=Origin(problem, guess),
        basis=mesh.basis,
    )
    return best, setup


def _real_shares(solution: Solution) -> Course:
    """Of the horizon, for shares of the mesh."""
    program = solution.program
    if not (phases := program.mesh.phases):
        return np.asarray
    times = program.phase_times(solution.ending.point)
    return through(phases.ends, times / times[-1])


def _in_real_time(mesh: Mesh, real: Course, is_explicit: bool) -> Mesh:
    assert mesh.nodes is not None
    basis = replace(mesh.basis, knots=real(mesh.basis.knots), sites=real(mesh.basis.sites))
    is_explicit &= mesh.is_explicit
    return replace(
        mesh,
        nodes=real(mesh.nodes),
        basis=basis,
        phases=None,
        tight=None,
        is_explicit=is_explicit,
    )


def _run(problem: StatedProblem, solution: Solution, inputs: Array, shares: Array) -> ControlRun:
    program, basis = solution.program, solution.program.mesh.basis
    rows, parameters = np.split(inputs, [len(problem.controls) * basis.size])
    states, _, algebraic = np.split(solution.trace, [program.states, 2 * program.states])
    controls = basis.values(rows.reshape(-1, basis.size).T, program.times).T
    length, events = problem.length(parameters), _events(problem, parameters)
    run = ControlRun(
        problem,
        [*states.copy(), *controls, *algebraic],
        shares,
        length,
        solution.cost,
        program.mesh.capacity,
        events,
    )
    for key in problem.functionals:
        if (
            program.problem._rates[key] != problem._rates[key]
        ):  # it has summed a slack, which may be loose
            values = {
                **run,
                **dict(zip(problem.parameters, parameters, strict=True)),
                problem.time: run.t,
            }
            values |= {
                rate: np.gradient(run[u], run.t) for rate, u in problem.control_rates.items()
            }
            rates = problem.evaluated(problem._rates[key], values)
            run[key][1:] = np.cumsum((rates[1:] + rates[:-1]) / 2 * np.diff(run.t))
    return run


def _events(problem: StatedProblem, parameters: Array) -> tuple[Array, Indices]:
    if not problem.events:
        return np.empty(0), np.empty(0, np.intp)
    marks = marks_of(problem)
    offsets = np.array([*(problem.number(formula, parameters) for formula in marks.formulas), 0])
    shares = (marks.times + offsets[marks.formula]) / problem.length(parameters)
    stated = sum(not isinstance(event, Reading) for event in problem.events)
    kept = np.flatnonzero(
        (abs(shares - 0.5) < 0.5 + 1e-12) & (marks.event >= 0) & (marks.event < stated)
    )
    kept = kept[np.argsort(shares[kept], kind="stable")]
    return shares[kept], marks.event[kept]


def _outcome(search: Search, solution: Solution, point: Array) -> Outcome:
    program, findings = solution.program, solution.findings
    violation, violated = _worst(solution)
    implied = (solution.scaled.misses() * program.is_idle).max()
    findings = replace(
        findings,
        violated=violated,
        violation=max(findings.violation, implied * (implied > _IMPLIED)),
    )
    stop = search.stopped if search.stopped and search.stopped.by_user else solution.stop
    if implied > _IMPLIED and solution.findings.is_minimum:
        stop = Stop("the terminal equations contradict what the dynamics conserve.")
    if findings.is_minimum and not is_in_order(solution):
        order = "The switches and events have changed their order; solve again from this result."
        findings = replace(findings, unresolved=order)
    if (x := swamped(program, solution.ending.point, solution.scaled.sizes)) is not None:
        offset = f"{x} varies too little beside its own value. Make {x} less a constant the state."
        findings = replace(findings, unresolved=offset)
    if program.eased.any():
        excess, k = program.eased.max() / 2, program.eased.argmax()
        remark = f"The start misses {program.problem.constraints[k]} by {excess:.2g}."
        findings, violation = replace(findings, remark=remark), max(violation, excess)
    if program.problem.kinks and not stop.by_user:
        kink = f"The kink in {brief(program.problem.kinks[0])} may be the cause; smooth it."
        stop = Stop(f"{stop.reason.removesuffix(SMOOTH).rstrip()} {kink}")
        findings = replace(
            findings, unresolved=findings.unresolved and f"{findings.unresolved} {kink}"
        )
    return Outcome(
        point=point,
        cost=solution.cost,
        history=np.array(search.history),
        findings=findings,
        stop=stop,
        evaluations=search.evaluations,
        violation=max(violation, findings.mesh.violation if findings.mesh else 0),
    )


def _worst(solution: Solution) -> tuple[float, str]:
    """The violation, and a sentence that names the constraint if it matters."""
    program, scaled = solution.program, solution.scaled
    constraints, states = program.problem.constraints, program.problem.states
    rows = program.plain.rows(solution.ending.point)
    jumps = abs(rows[: program.gaps]).reshape(program.count, -1).sum(axis=0)
    misses, shares = program.misses(), scaled.misses()
    k, j = shares.argmax(), (jump_shares := jumps / scaled.sizes[: len(states)]).argmax()
    if max(shares[k], jump_shares[j] / program.count) <= FEASIBLE:
        return float(misses.max()), ""
    if shares[k] > jump_shares[j]:
        own = program.constraint_of[k]
        name = constraints[own] if own < len(constraints) else "on the order of the phases"
        when = f"{_real_shares(solution)(program.samples.times)[k]:.0%} of the horizon"
        return misses[k], f"The constraint {name} at {when} is violated by {misses[k]:.2g}."
    pulls = abs(_sums(solution).sum(axis=1)) * scaled.constraints[: len(constraints)]
    names = {str(constraints[i]): 0 for i in np.flatnonzero(pulls > 0.1 * pulls.max(initial=0))}
    cause = f", in order to meet {' and '.join(names)}" * bool(names)
    return jumps[j], f"{states[j]} jumps by {jumps[j]:.2g} in all between the pieces{cause}."


def _sums(solution: Solution) -> Array:
    """Of the multipliers, as [constraint, time]."""
    program, ending, times = solution.program, solution.ending, solution.program.times
    constraints, owners = program.problem.constraints, program.constraint_of[program.is_row]
    sums, is_own = np.zeros((len(constraints), len(times))), owners < len(constraints)
    places = times.searchsorted(program.samples.times[program.is_row])
    np.add.at(sums, (owners[is_own], places[is_own]), ending.multipliers[program.gaps :][is_own])
    on_states, knots = program.states_in(ending.bound_multipliers), program.mesh.basis.knots
    for row, constraint in zip(sums, constraints, strict=True):
        if constraint.state is not None:
            pushes = on_states[:, program.problem.states.index(constraint.state)]
            is_upper = isinstance(constraint.stated, sp.Le)
            row[times.searchsorted(knots[1:])] += np.maximum(pushes if is_upper else -pushes, 0)
    return sums


def _multipliers(problem: StatedProblem, solution: Solution) -> BySymbol[Numbers]:
    """A number for a terminal constraint, and one for each time for any other."""
    found, stated = BySymbol[Numbers](), {each.stated for each in problem.constraints}
    for constraint, row in zip(solution.program.problem.constraints, _sums(solution), strict=True):
        if (key := constraint.stated) in stated:
            found[key] = found.get(key, 0) + (float(row[-1]) if constraint.is_terminal else row)
    return found
