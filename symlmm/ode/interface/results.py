"""What an ODE solver returns."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from symlmm.arguments import BySymbol
from symlmm.data.spline import Basis
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.shooting.guess import Guess, courses
from symlmm.ode.interface import figures
from symlmm.ode.interface.receding import Origin, remembering, shifted
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.conditions import Conditions
from symlmm.optimize.fitting.optimum import FittedOptimum
from symlmm.optimize.outcome import Outcome
from symlmm.results import Result
from symlmm.schemes.stability import is_weakly_stable
from symlmm.types import AdjointName, Array, Indices, Inputs, Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ControlRun(Result[Array]):
    """`run[x]` is a state, a control or an algebraic variable at the times `run.t`.

    `run.cost` is the cost, and `run.steps` the number of steps taken. `run.event_times` holds the
    times at which events took place, and `run.event_numbers` their places in the list of events.
    """

    def __init__(
        self,
        problem: StatedProblem,
        rows: Iterable[Array],
        shares: Array,
        horizon: float,
        cost: float,
        steps: int,
        events: tuple[Array, Indices],
    ) -> None:
        super().__init__(BySymbol(zip(problem.shown, rows, strict=True)))
        self.t: Array = problem.start + shares * horizon
        self.event_times: Array = (
            problem.start + np.where(events[0] > 1e-25, events[0], 0) * horizon
        )
        self.event_numbers = events[1]
        self.cost, self.steps, self._problem, self._shares = cost, steps, problem, shares

    def plot(self) -> "Figure":
        """A matplotlib figure of the states and controls."""
        return figures.run(self._problem, self.t, self)


def run_of(session: Session, shares: Array) -> ControlRun:
    run, rows = session.run, session.interpolate(shares)
    return ControlRun(
        session.setup.problem, rows, shares, run.horizon, run.cost, run.steps, session.events()
    )


class ControlGradient(Result[Numbers]):
    """`grad.cost`, and `grad[key]`, its derivative by a control's coefficients or by a parameter.

    At the nodes `grad.t`, `grad.multipliers[x]` holds the scheme's raw multipliers, which tend to
    λ/Σb, and `grad.costate[x]` the costate λ recovered from them. For the continuous adjoint both
    are λ. With experiments, they are the first one's.
    """

    def __init__(
        self, values: BySymbol[Numbers], cost: float, session: Session, adjoint: AdjointName
    ) -> None:
        super().__init__(values)
        problem = session.setup.problem
        self.cost, self.t = cost, problem.start + session.shown_nodes() * session.run.horizon
        self.multipliers = BySymbol(zip(problem.states, session.multipliers(), strict=True))
        self.costate = costate(session, adjoint)


class ControlSensitivities(Result[BySymbol[Array]]):
    """`found[x][key]` is a state's derivative by a parameter, or by a control's coefficients."""

    def __init__(self, session: Session, shares: Array) -> None:
        setup, problem = session.setup, session.setup.problem
        super().__init__(values := BySymbol[BySymbol[Array]]())
        self.t: Array = problem.start + shares * session.run.horizon
        for x, rows in zip(
            (*problem.states, *problem.algebraic), session.sensitivities(shares), strict=True
        ):
            *controls, rest = np.split(
                rows, setup.mesh.basis.size * (1 + np.arange(len(problem.controls))), axis=1
            )
            keys = (*problem.controls, *problem.parameters)
            values[x] = BySymbol(zip(keys, (*controls, *rest.T), strict=True))
            for key in problem.hidden:
                values[x].pop(key)


def costate(session: Session, adjoint: AdjointName, seeds: Array | None = None) -> BySymbol[Array]:
    """After an adjoint sweep, in which the samples had these `seeds` as weights."""
    problem, scheme = session.setup.problem, session.setup.scheme
    rows = session.costate(adjoint)
    # A weakly stable scheme never damps the end layer, so only the continuous adjoint gives λ.
    if adjoint == "discrete" and is_weakly_stable(scheme.alpha[::-1]):
        rows = np.full_like(rows, np.nan)
        if (
            not problem.measurements
            and not problem.events
            and (seeds is None or len(problem.constraints) == problem.terminal_count)
        ):
            session.backward("continuous", samples=seeds, unwanted=len(problem.parameters))
            rows = session.costate("continuous")
    return BySymbol(zip(problem.states, rows, strict=False))


class Solver(Protocol):
    """A `ControlSolver`, which this module must not import."""

    problem: StatedProblem
    coefficient_count: int

    def simulate(
        self, inputs: Inputs | None = None, *, times: ArrayLike | None = None
    ) -> ControlRun: ...
    def gradient(
        self, inputs: Inputs | None = None, *, adjoint: AdjointName = "discrete"
    ) -> ControlGradient: ...
    def optimize(self, inputs: Inputs | None = None) -> "ControlOptimum": ...


class ControlOptimum(FittedOptimum[ControlRun]):
    """Also holds:

    costate      by state, at `run.t`, with the share of the active constraints
    multipliers  by constraint: a number for a terminal one, and else one for each of `run.t`;
                 summed over the experiments
    fitted       for each measurement, the model's value at its times
    error        the cost's estimated relative error, if the mesh was refined for it; or NaN
    solver       the solver whose inputs these are
    runs         one for each experiment, of which `run` is the first
    """

    _why_no_estimates = (
        "Error bars need a plain fit by optimize(): measurements and free parameters, with no "
        "controls, constraints, other costs or history. Bounds are allowed. After solve(), go on "
        "with problem.compile().optimize(best)."
    )

    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol[Numbers],
        *,
        run: ControlRun,
        costate: BySymbol[Array],
        fitted: list[Array],
        multipliers: BySymbol[Numbers],
        basis: Basis,
        error: float = np.nan,
        origin: Origin | None = None,
    ) -> None:
        if origin is None:
            problem = run._problem
            inputs = np.hstack(
                [
                    values.get(key, problem.parameters.get(key, 0))
                    for key in (*problem.controls, *problem.parameters)
                ]
            )
            states = courses(
                problem.states, run._shares, np.array([run[x] for x in problem.states])
            )
            origin = Origin(problem, Guess(basis=basis, inputs=inputs, states=states))
        super().__init__(outcome, remembering(values, origin, basis), run)
        self._origin, self._basis = origin, basis
        self.costate, self.fitted = costate, fitted
        self._runs: Callable[[], Sequence[ControlRun]] | None = None
        self.multipliers, self.error = multipliers, error
        self._solver: Callable[[], Solver]  # compiled when it is first asked for

    @cached_property
    def solver(self) -> "Solver":
        return self._solver()

    @cached_property
    def runs(self) -> Sequence[ControlRun]:
        return self._runs() if self._runs and self.run._problem.experiments else [self.run]

    def shifted(self, time: float) -> BySymbol[Numbers]:
        """A start for the same problem this much later, as a receding horizon needs it.

        It is a dict, so `best.shifted(dt) | {x0: measured}` sets a parameter. It carries the states
        and multipliers along. A parameter that is a state's initial value gets that state's
        predicted value, and a free horizon gets shorter.
        """
        return shifted(self._origin, self._basis, time)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"runs": self.runs, "_runs": None}

    def plot(self) -> "Figure":
        """A matplotlib figure of the states, controls and costates, the cost, and any fit."""
        problem = self.run._problem
        groups = [each.measurements for each in problem.experiments] or [problem.measurements]
        defaults = np.array([self.get(key, value) for key, value in problem.parameters.items()])
        fits, fitted = [], iter(self.fitted)
        for group, run, own in zip(
            groups,
            self.runs,
            Conditions(problem.parameters, problem.overrides).applied(defaults),
            strict=False,
        ):
            values = {**dict(zip(problem.parameters, own, strict=True)), **run, problem.time: run.t}
            for series in group:  # between the nodes, a dose may have come and gone
                curve = problem.evaluated(series.expression, values) + 0 * run.t
                order = np.argsort(times := np.append(run.t, series.times), kind="stable")
                fits.append((series, times[order], np.append(curve, next(fitted))[order]))
        errors = self.stderr if self._has_estimates else BySymbol()
        bars = {key: (float(self[key]), float(error)) for key, error in errors.items()}
        return figures.optimum(
            problem, self.run.t, self.run, self.costate, fits, self.history, bars
        )
