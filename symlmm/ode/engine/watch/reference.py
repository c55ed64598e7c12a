"""Default steps that cannot vary are checked against a run with error control."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.mesh import controlled_in_place_of
from symlmm.ode.engine.runs import Runs
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.schemes.families import bdf
from symlmm.types import Array

_ALLOWED = 3e-2  # of a quantity's range


class Reference:
    """It finds no fault with steps that the user or error control chose."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._setup = sweeps, sweeps.setup
        self._is_needed = self._setup.mesh.is_default and self._setup.mesh.nodes is not None

    @cached_property
    def _controlled(self) -> Sweeps:
        setup = self._setup
        mesh = controlled_in_place_of(setup.mesh, bdf(4), len(setup.problem.states))
        return Sweeps.compiled(replace(setup, scheme=bdf(4), mesh=replace(mesh, restarts=True)))

    def complaint_at(self, inputs: Array) -> str | None:
        if not self._is_needed:
            return None
        with Runs(self._sweeps, 0) as runs:
            runs.forward(inputs)
            return next(filter(None, map(self.complaint, runs.sessions)), None)

    def complaint(self, session: Session, with_gradient: bool = False) -> str | None:
        """After a forward sweep."""
        if not self._is_needed:
            return None
        number = session.setup.experiment
        controlled = self._controlled if number is None else self._controlled.each[number]
        steps = f"{session.setup.place}The default {self._setup.mesh.capacity} equal steps"
        remedy = "Compile with more steps=, or with BDF, which has error control."
        try:
            with controlled.borrow() as exact:
                exact.forward(session.inputs, with_gradient, session.start)
                errors = errors_of(session, exact, with_gradient)
        except IntegrationError as failure:
            return f"{steps} cannot be checked, since error control fails. {failure}"
        name = max(errors, key=errors.__getitem__)
        if errors[name] <= _ALLOWED:
            return None
        share = f"{min(errors[name], 1):.1%} of its range"
        return f"{steps} do not resolve this run: {name} is off by {share}. {remedy}"


def errors_of(ours: Session, exact: Session, with_gradient: bool) -> dict[str, float]:
    """As shares of each quantity's range."""
    states, times = ours.setup.problem.states, ours.shown_nodes()
    first, second = (session.interpolate(times)[: len(states)] for session in (ours, exact))
    ranges, gaps = np.ptp(exact.states(), axis=1), abs(first - second).max(axis=1)
    shares = gaps / (ranges + exact.tolerances() / _ALLOWED**2)
    found = {str(states[shares.argmax()]): float(shares.max())}
    costs = ours.running_cost(), exact.running_cost()
    found["the running cost"] = abs(costs[0][-1] - costs[1][-1]) / (np.ptp(costs[1]) + 1e-300)
    if with_gradient and not ranges.all():  # a state at rest tells nothing of its own speed
        unwanted = len(ours.setup.problem.parameters)
        slopes = [np.nan_to_num(session.backward(unwanted=unwanted)) for session in (ours, exact)]
        sizes = np.where(ours.inputs == 0, 1, abs(ours.inputs))
        gap, size = (
            abs(part * sizes).max(initial=0) for part in (slopes[0] - slopes[1], slopes[1])
        )
        found["the gradient"] = gap / (size + 1e-300)
    return found
