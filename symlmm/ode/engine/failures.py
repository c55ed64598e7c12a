"""Why a sweep failed, in the user's own formulas."""

from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.codegen.expressions import derivative, lower
from symlmm.codegen.jumps import hidden_jumps
from symlmm.formulas import brief
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.engine.kernel import Status
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.trajectory import LAST_NODES, Trajectory
from symlmm.ode.statement.events import Reading
from symlmm.ode.statement.implicit import HIGHER_INDEX
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Mask

_GENERAL = {
    Status.NOT_FINITE: (
        "A value became NaN or infinite at t = {time}. The solution may blow up there, or a "
        "formula leave its domain; if the problem is stiff, use BDF or more steps."
    ),
    Status.NEWTON_FAILED: (
        "Newton's method found no solution for the step from t = {time}. The solution may blow "
        "up there, or a formula leave its domain; if not, use more steps, or BDF with rtol=."
    ),
    Status.BAD_HORIZON: "The parameters make the horizon {horizon:.6g}; it must be positive.",
    Status.STEP_COLLAPSED: (
        "The step size collapsed at t = {exact:.10g}. The solution may blow up or jump there, or a "
        "formula leave its domain; if not, loosen rtol or atol."
    ),
    Status.TOO_MANY_STEPS: (
        "After {steps:,} steps the run has only reached t = {time} of {horizon:.6g}. Raise "
        "max_steps, or loosen rtol or atol. Smooth solutions take fewest steps by BDF5, and stiff "
        "ones with lightly damped oscillations by BDF2."
    ),
    Status.TOO_MANY_SWITCHES: (
        "Up to t = {time}, jumps and events have cut the run too often, in {steps:,} steps. "
        "Shorten the horizon, or replace the fast switching by its mean."
    ),
    Status.SWITCH_NEAR_HISTORY: (
        "A formula switches in time within the steps that join history or adjoint_history, which "
        "must stay equal. Use more steps, or leave the history out."
    ),
}
_BLOWN_UP = 1e30  # a state this many times its usual size, whose formulas then overflow in turn


def of_run(status: Status, run: Trajectory) -> str:
    time, steps = run.time(-1), len(run.nodes) - 1
    if status == Status.PILED_UP:
        return (
            f"The event at {brief(run.problem.events[run.piled].when)} piles up at t = {time}: it "
            "takes place ever faster, as a ball bounces when it comes to rest. End the horizon "
            "before that, or add a state that switches the motion off once it is slow."
        )
    if run.stage and status in (Status.UNSTEADY, Status.TOO_MANY_STEPS, Status.TOO_MANY_SWITCHES):
        return _unsteady(run)
    if status == Status.BAD_TIME:
        return _outside(run)
    general = _GENERAL[status].format(
        time=time,
        horizon=run.problem.start + run.horizon,
        steps=steps,
        exact=run.problem.start + run.nodes[-1] * run.horizon,
    )
    if status in (Status.BAD_HORIZON, Status.SWITCH_NEAR_HISTORY, Status.TOO_MANY_SWITCHES):
        return general
    with np.errstate(all="ignore"):
        for state, values in zip(run.problem.states, run.states, strict=True):
            if not np.isfinite(values[0]):
                formula = brief(run.problem.initial[state])
                return f"The initial value of {state}, {formula}, is NaN or infinite."
        sizes = abs(run.states)
        if (sizes[:, -1] > _BLOWN_UP * sizes[:, : steps // 2 + 1].max(axis=1)).any() and steps > 1:
            return general
        ahead = run.continued()
        if run.problem.implicit and (singular := _singularity(ahead, steps)):
            return singular
        undefined = _culprit(ahead, _rates(run.problem), lambda at, f: ~np.isfinite(at.of(f)))
        if undefined:
            return (
                f"{undefined} becomes NaN or infinite. If the true solution stays inside "
                "that formula's domain, use more steps or BDF with rtol=, or guard it with Max."
            )
        if run.problem.algebraic and not steps:
            names = arguments.listing(run.problem.algebraic)
            return (
                f"The algebraic equations cannot be solved for {names} at the start, or are "
                f"singular there. Give a better guess of {names} in initial."
            )
        return _chatter(run, ahead) or general


def _unsteady(run: Trajectory) -> str:
    late = run.states[:, run.nodes >= run.nodes[-1] / 2]
    shares = np.ptp(late, axis=1) / (abs(run.states).max(axis=1) + 1e-300)
    k, changes = shares.argmax(), np.diff(late[shares.argmax()])
    if shares[k] < 1e-7:
        return (
            "The state all but rests, yet it does not settle: either it creeps ever more slowly, "
            "or the least disturbance would move it away."
        )
    how = "oscillates" if changes.min(initial=0) < 0 < changes.max(initial=0) else "drifts"
    return (
        f"There is no steady state within reach: {run.problem.states[k]} still {how} at "
        f"t = {run.time(-1)}, after {len(run.nodes) - 1:,} steps."
    )


def _outside(run: Trajectory) -> str:
    problem, faults = run.problem, []
    for event in problem.events:
        if isinstance(event, Reading):
            time = float(problem.evaluated(event.times[0], run.known))
            faults.append((abs(time - problem.start - run.horizon / 2), time, str(*event.set)))
    _, time, name = max(faults)
    return (
        f"The parameters put {name} at t = {time:.10g}, outside the horizon from "
        f"{problem.start:.10g} to {problem.start + run.horizon:.10g}. Give them bounds."
    )


def _singularity(ahead: Trajectory, steps: int) -> str | None:
    """Whether the implicit equations lose their solution where a run has ended."""
    problem, (found, slopes) = ahead.problem, ahead.solution
    if not np.isfinite(slopes[0]).all():
        return None
    signs = np.nan_to_num(np.linalg.slogdet(np.nan_to_num(slopes))[0])
    is_clear = signs[0] and abs(slopes[0] * np.linalg.inv(slopes[0]).T).sum() < 1e7
    if is_clear and (signs == signs[0]).all() and np.isfinite([*found.values()]).all():
        return None
    pairs = list(zip(problem.states, ahead.states[:, 0], strict=True))[:8]
    place = f"t = {ahead.time(0)}, where {', '.join(f'{x} = {y:.4g}' for x, y in pairs)}"
    if not problem.algebraic:
        return (
            f"The mass matrix is singular at {place}. Choose coordinates in which it is not, and "
            "state any equation without derivatives in algebraic=."
        )
    names = arguments.listing(problem.algebraic)
    both = " with the mass matrix" * (problem.mass_matrix is not None)
    start = f"The algebraic equations{both} cannot be solved for {names} at {place}"
    if steps:
        return f"{start}: they turn singular there, and the solution ends or branches."
    if is_clear or not np.isfinite(slopes).all() or ahead.lowered.implicit.sizes:  # type: ignore[union-attr]
        return (
            f"{start}. Give a better guess of {names} in initial. If the equations are singular "
            f"for any guess: {HIGHER_INDEX}"
        )
    return f"{start}, since they are singular. {HIGHER_INDEX}"


def of_gradient(unwanted: int, run: Trajectory) -> str:
    model, problem = run.lowered, run.problem
    inputs = {*model.y, *model.u, *model.p[: len(model.p) - unwanted], *problem.parts.named}
    inputs |= {model.names[z] for z in problem.implicit.unknowns}

    def has_no_derivative(at: Trajectory, formula: sp.Expr) -> Mask:
        lowered = lower(formula, run.names)
        slopes = [at.value(derivative(lowered, x)) for x in lowered.free_symbols & inputs]
        return ~np.isfinite(sum(slopes, np.zeros(len(at.nodes))))

    pairs = zip(problem.states, problem.starts, strict=True)
    starts = {f"the initial value of {x}": value for x, value in pairs}
    outputs = {f"the output {value}": value for value in problem.outputs[1:]}
    with np.errstate(all="ignore"):
        for where, formulas in (
            (run.at([0]), starts),
            (run.at([-1]), {"terminal_cost": problem.outputs[0]}),
            (run.at(slice(1, None)), _rates(problem) | outputs),
            (run.at([0]), _rates(problem) | outputs),
        ):
            if found := _culprit(where, formulas, has_no_derivative):
                return (
                    f"The gradient is NaN or infinite. {found} has no finite derivative. Keep its "
                    "argument away from that value, by a small constant for example."
                )
    return "The gradient is NaN or infinite: the problem is too sensitive over this horizon."


def of_sigma(setup: Setup, samples: Array) -> str:
    """Of a run whose samples are finite, though its cost is not."""
    partners = setup.samples()[4].astype(np.intp)
    times = [
        (series, time)
        for series in setup.measurements
        for time in series.times
        if np.isinf(time) == (setup.stage == "after")
    ]
    for (series, time), partner in zip(times, partners, strict=False):
        if partner >= 0 and samples[partner] <= 0:
            sigma = series._estimated_sigma
            advice = "Bound its parameters, or guess them, so that it is above 0."
            if not setup.problem.variables(sigma) <= setup.problem.parameters.keys():
                advice = "Add a floor to it, as in a + b*abs(x), or leave that measurement out."
            return (
                f"The measurement of {brief(series.expression)} at t = {time:.10g} has a sigma "
                f"that is not positive: {brief(sigma)} is {samples[partner]:.3g} there. {advice}"
            )
    return "The misfit overflows; try another guess."


def _rates(problem: StatedProblem) -> dict[str, sp.Expr]:
    rates = {f"the formulas' {name.name}": part for name, part in problem.parts.named.items()}
    pairs = zip(problem.states, problem.reduced, strict=True)
    rates |= {f"the dynamics of {x}": rate for x, rate in pairs}
    rates |= dict(
        zip(
            map("the equation of {}".format, problem.implicit.unknowns),
            problem.implicit.equations,
            strict=True,
        )
    )
    return rates | {"running_cost": problem.rates[-1]}


def _culprit(
    run: Trajectory, formulas: dict[str, sp.Expr], is_bad: Callable[[Trajectory, sp.Expr], Mask]
) -> str | None:
    """The start of a sentence on the smallest part of a formula that goes wrong first."""
    firsts = {
        name: int(bad.argmax()) for name, f in formulas.items() if (bad := is_bad(run, f)).any()
    }
    if not firsts:
        return None
    name = min(firsts, key=firsts.__getitem__)
    there, part = run.at([firsts[name]]), formulas[name]
    while not isinstance(part, sp.Piecewise) and part not in run.names:
        if not (inner := [piece for piece in part.args if is_bad(there, piece).any()]):
            break
        part = inner[0]
    return f"At t = {there.time(0)}, in {name}, {part}"


def _chatter(run: Trajectory, ahead: Trajectory) -> str | None:
    """Whether the run ends on a jump towards which the flow points from both sides."""
    problem, last = run.problem, run.at([-1])
    for jump in hidden_jumps(problem.reduced, problem.states):
        for level, sides in () if problem.parts.behind([jump]) else _seams(jump):
            lowered = lower(level, run.lowered.names)
            levels = np.append(
                run.at(slice(-LAST_NODES, None)).value(lowered), ahead.value(lowered)
            )
            slopes = [last.value(derivative(lowered, y)) for y in run.lowered.y]
            below, above = (
                last.value(derivative(lowered, TIME)) / run.horizon
                + sum(
                    s * last.of(rate.xreplace(side))
                    for s, rate in zip(slopes, problem.reduced, strict=True)
                )
                for side in sides
            )
            if levels.min() <= 0 <= levels.max() and below >= 0 >= above and below > above:
                return (
                    f"From t = {run.time(-1)} the run chatters on the jump in "
                    f"{jump}: each side drives it back to the other, so no step is short enough. "
                    "Smooth the jump, as with tanh(x/δ) for sign(x) and a small δ, or state what "
                    "happens while the solution sticks there."
                )
    return None


def _seams(jump: sp.Basic) -> Iterator[tuple[sp.Expr, list[dict[sp.Basic, sp.Basic]]]]:
    """Each level that is 0 on the jump, and what replaces it below and above."""
    if isinstance(jump, sp.sign | sp.Heaviside):
        yield jump.args[0], [{jump: jump.func(side)} for side in (-1, 1)]
    for seam in jump.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge):
        yield seam.gts - seam.lts, [{seam: sp.false}, {seam: sp.true}]
