"""What an ODE solver returns."""

from typing import TYPE_CHECKING

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.ode.engine.session import Session
from symlmm.ode.interface import figures
from symlmm.optimize.outcome import Optimum, Outcome
from symlmm.results import Result
from symlmm.schemes.stability import is_weakly_stable
from symlmm.types import AdjointName, Array, Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ControlRun(Result[Array]):
    """`run[x]` is a state or a control at the times `run.t`.

    `run.cost` is the cost, and `run.steps` the number of steps taken.
    """

    def __init__(self, session: Session, fractions: Array) -> None:
        problem = session.setup.problem
        keys = (*problem.states, *problem.controls)
        super().__init__(BySymbol(zip(keys, session.interpolate(fractions), strict=True)))
        self.t: Array = fractions * session.run.horizon
        self.cost, self.steps, self._problem = session.run.cost, session.run.steps, problem

    def plot(self) -> "Figure":
        """A matplotlib figure of the states and controls."""
        return figures.run(self._problem, self.t, self)


class ControlGradient(Result[Numbers]):
    """`grad.cost`, and `grad[key]`, its derivative by a control's coefficients or by a parameter.

    At the nodes `grad.t`, `grad.multipliers[x]` holds the scheme's raw multipliers, which tend to
    λ/Σb, and `grad.costate[x]` the costate λ recovered from them. For the continuous adjoint both
    are λ.
    """

    def __init__(self, values: BySymbol[Numbers], session: Session, adjoint: AdjointName) -> None:
        super().__init__(values)
        problem = session.setup.problem
        self.cost, self.t = session.run.cost, session.shown_nodes() * session.run.horizon
        self.multipliers = BySymbol(zip(problem.states, session.multipliers(), strict=True))
        self.costate = costate(session, adjoint)


def costate(session: Session, adjoint: AdjointName, seeds: Array | None = None) -> BySymbol[Array]:
    """After an adjoint sweep, in which the samples had these `seeds` as weights."""
    problem, scheme = session.setup.problem, session.setup.scheme
    rows = session.costate(adjoint)
    # A weakly stable scheme never damps the end layer, so only the continuous adjoint gives λ.
    if adjoint == "discrete" and is_weakly_stable(scheme.alpha[::-1]):
        rows = np.full_like(rows, np.nan)
        if not problem.measurements and (seeds is None or not problem.path_constraints):
            session.backward("continuous", samples=seeds, unwanted=len(problem.parameters))
            rows = session.costate("continuous")
    return BySymbol(zip(problem.states, rows, strict=False))


class ControlOptimum(Optimum[ControlRun]):
    """Also holds `costate[x]` at `run.t`, with the share of the active constraints, and `fitted`.

    `fitted[k]` is the model's value at each time of measurement k.
    """

    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol[Numbers],
        *,
        run: ControlRun,
        costate: BySymbol[Array],
        fitted: list[Array],
        curves: list[Array],
    ) -> None:
        super().__init__(outcome, values, run)
        self.costate, self.fitted, self._curves = costate, fitted, curves

    def plot(self) -> "Figure":
        """A matplotlib figure of the states, controls and costates, the cost, and any fit."""
        return figures.optimum(
            self.run._problem, self.run.t, self.run, self.costate, self._curves, self.history
        )
