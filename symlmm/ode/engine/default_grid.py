"""Nobody chose the default steps for the problem at hand, so each run on them is checked."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.mesh import Tolerances, default_capacity
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.schemes.families import bdf
from symlmm.types import Array, Mask

_RTOL = 1e-8
_REPLACED, _WARNED = 1e-3, 3e-2  # differences from the other grid, as shares of a range


class DefaultGrid:
    """Where the user gave a grid, this finds no fault."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._setup = sweeps, sweeps.setup
        setup, mesh = sweeps.setup, sweeps.setup.mesh
        self._is_checked = (
            mesh.is_default and setup.history is None and setup.adjoint_history is None
        )
        self.is_replaceable = self._is_checked and setup.scheme == bdf(4)

    @cached_property
    def replacement(self) -> Sweeps:
        """With error control, and its results at the same nodes."""
        setup, mesh = self._setup, self._setup.mesh
        tolerances = Tolerances(rtol=_RTOL, atol=(0.0,) * (len(setup.problem.states) + 1))
        controlled = replace(
            mesh,
            nodes=None,
            shown=mesh.nodes,
            variable=True,
            capacity=default_capacity(len(setup.problem.states)),
            tolerances=tolerances,
            required_nodes=mesh.basis.knots,
        )
        return Sweeps.compiled(replace(setup, mesh=controlled))

    @property
    def safest(self) -> Sweeps:
        """For runs that are too many to check one by one."""
        return self.replacement if self.is_replaceable else self._sweeps

    @cached_property
    def _other(self) -> Sweeps:
        """Fewer steps, in a ratio that keeps a periodic forcing from looking alike on both."""
        mesh, knots = self._setup.mesh, self._setup.mesh.basis.knots
        each = mesh.capacity // (len(knots) - 1)
        fewer = next(n for n in range(round(0.64 * each), 2 * each) if np.gcd(n, 30 * each) == 1)
        count = (fewer if each > 3 else 2 * each + 1) * (len(knots) - 1)
        nodes = np.interp(np.linspace(0, len(knots) - 1, count + 1), np.arange(len(knots)), knots)
        return self._sweeps.changed(
            replace(self._setup, mesh=replace(mesh, nodes=nodes, capacity=count))
        )

    def complaint_at(self, inputs: Array) -> str | None:
        if not self._is_checked:
            return None
        with self._sweeps.borrow() as session:
            session.forward(inputs)
            return self.complaint(session)

    def complaint(self, session: Session, with_gradient: bool = False) -> str | None:
        """After a forward sweep on the default steps."""
        if not self._is_checked or session.setup.mesh.variable:
            return None
        try:
            with self._other.borrow() as other:
                other.forward(session.inputs)
                differences = _differences(session, other, with_gradient)
        except IntegrationError:
            differences = {"the run": 1.0}
        name = max(differences, key=differences.__getitem__)
        if differences[name] <= (_REPLACED if self.is_replaceable else _WARNED):
            return None
        return (
            f"The default {self._setup.mesh.capacity} equal steps do not resolve this run: other "
            f"steps change {name} by {min(differences[name], 1):.1%} of its range. Compile with "
            "more steps=, or for BDF with rtol= and enough max_steps=."
        )


def _differences(ours: Session, other: Session, with_gradient: bool) -> dict[str, float]:
    """As shares of each quantity's range."""
    states, times = ours.setup.problem.states, ours.shown_nodes()
    first, second = (session.interpolate(times)[: len(states)] for session in (ours, other))
    ranges, gaps = np.ptp(first, axis=1), abs(first - second).max(axis=1)
    shares = np.where(
        _are_noise(first), 0, gaps / (ranges + 1e-9 * abs(first).max(axis=1) + 1e-300)
    )
    found = {str(states[shares.argmax()]): float(shares.max())}
    costs = ours.running_cost(), other.running_cost()
    found["the running cost"] = abs(costs[0][-1] - costs[1][-1]) / (abs(costs[0]).max() + 1e-300)
    if with_gradient and not ranges.all():  # a state at rest tells nothing of its own speed
        unwanted = len(ours.setup.problem.parameters)
        slopes = [np.nan_to_num(session.backward(unwanted=unwanted)) for session in (ours, other)]
        sizes = np.where(ours.inputs == 0, 1, abs(ours.inputs))
        gap, size = (
            abs(part * sizes).max(initial=0) for part in (slopes[0] - slopes[1], slopes[0])
        )
        found["the gradient"] = gap / (size + 1e-300)
    return found


def _are_noise(states: Array) -> Mask:
    """Which states are only the round-off of others, as one that symmetry keeps at 0."""
    is_tiny = np.ptp(states, axis=1) < 1e-12 * abs(states).max()
    changes = np.diff(states, axis=1)
    return is_tiny & (abs(np.diff(changes, axis=1)).sum(axis=1) > 0.2 * abs(changes).sum(axis=1))
