"""What an ODE solver returns."""

from typing import Any

import numpy as np

from symlmm.adjoint.derivation import CONTINUOUS
from symlmm.arguments import Array, BySymbol
from symlmm.ode import figures
from symlmm.ode.problem import ControlProblem
from symlmm.ode.sweeps import Session
from symlmm.optimize.outcome import Optimum, Outcome
from symlmm.results import Result
from symlmm.schemes.scheme import Scheme
from symlmm.schemes.stability import is_weakly_stable


class Run(Result):
    """`run[x]` is a state or a control at the times `run.t`.

    `run.cost` is the cost, and `run.steps` the number of steps taken.
    """

    def __init__(self, problem: ControlProblem, session: Session, fractions: Array) -> None:
        keys = (*problem.states, *problem.controls)
        super().__init__(BySymbol(zip(keys, session.interpolate(fractions), strict=True)))
        self.t: Array = fractions * session.run.horizon
        self.cost, self.steps, self._problem = session.run.cost, session.run.steps, problem

    def plot(self) -> Any:
        """A matplotlib figure of the states and controls."""
        return figures.run(self, self._problem)


class Gradient(Result):
    """`grad.cost`, and `grad[key]`, its derivative by a control's coefficients or by a parameter.

    At the nodes `grad.t`, `grad.multipliers[x]` holds the scheme's raw multipliers, which tend to
    λ/Σb, and `grad.costate[x]` the costate λ recovered from them. For the continuous adjoint both
    are λ.
    """

    def __init__(
        self,
        values: BySymbol,
        problem: ControlProblem,
        scheme: Scheme,
        session: Session,
        adjoint: int,
    ) -> None:
        super().__init__(values)
        self.cost, self.t = session.run.cost, session.nodes() * session.run.horizon
        self.multipliers = BySymbol(zip(problem.states, session.multipliers(), strict=True))
        self.costate = costate(problem, scheme, session, adjoint)


def costate(
    problem: ControlProblem,
    scheme: Scheme,
    session: Session,
    adjoint: int,
    seeds: Array | None = None,
) -> BySymbol:
    """After an adjoint sweep, in which the samples had these `seeds` as weights."""
    rows = session.costate(adjoint)
    # A weakly stable scheme never damps the end layer, so only the continuous adjoint gives λ.
    if not adjoint and is_weakly_stable(scheme.alpha[::-1]):
        rows = np.full_like(rows, np.nan)
        if not problem.measurements and (seeds is None or not problem.path_constraints):
            session.backward(CONTINUOUS, samples=seeds)
            rows = session.costate(CONTINUOUS)
    return BySymbol(zip(problem.states, rows, strict=False))


class ControlOptimum(Optimum):
    """Also holds `costate[x]` at `run.t`, with the share of the active constraints, and `fitted`.

    `fitted[k]` is the model's value at each time of measurement k.
    """

    run: Run

    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol,
        run: Run,
        costate: BySymbol,
        fitted: list[Array],
        curves: list[Array],
    ) -> None:
        super().__init__(outcome, values, run)
        self.costate, self.fitted, self._curves = costate, fitted, curves

    def plot(self) -> Any:
        """A matplotlib figure of the states, controls and costates, the cost, and any fit."""
        return figures.optimum(self, self.run._problem, self._curves)
