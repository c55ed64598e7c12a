"""Warnings about a run that has ended without an error."""

from dataclasses import replace

import numpy as np

from symlmm.errors import IntegrationError, warn
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import ADJOINTS, Array, Mask

_SAWTEETH = 6
_ROUGH = 0.01  # an error of this share of a state's range is worth a warning


def warn_of_states(session: Session) -> None:
    if session.run.doubtful:
        warn(
            "Error control could not hold rtol for the gradient, or for a very small state, within "
            "max_steps, and has ignored it. Raise max_steps, loosen rtol, or give atol=."
        )
    elif not session.setup.mesh.tolerances.rtol and _ends_in_growing_sawtooth(session.states()):
        warn(
            "The solution ends in a growing sawtooth, so the scheme is unstable at this step. "
            "Use more steps or, if the problem is stiff, BDF."
        )


class DefaultGridCheck:
    """Nobody chose the default steps for this problem, so they are compared with other ones."""

    def __init__(self, sweeps: Sweeps) -> None:
        setup, nodes = sweeps.setup, sweeps.setup.mesh.nodes
        self._others: list[Sweeps] = []
        has_history = setup.history is not None or setup.adjoint_history is not None
        if nodes is None or not setup.mesh.is_default or has_history:
            return
        finer = np.interp(np.arange(2 * len(nodes) - 1) / 2, np.arange(len(nodes)), nodes)
        # Half the steps settle most cases cheaply. If they differ, twice the steps decide.
        for other in (nodes[::2], finer):
            if np.isin(setup.mesh.basis.knots, other).all():
                mesh = replace(setup.mesh, nodes=other, capacity=len(other) - 1)
                self._others.append(sweeps.changed(replace(setup, mesh=mesh)))
        self._times = nodes[2 * setup.scheme.steps :: 2]  # a stiff start is over by then

    def complaint(self, session: Session) -> str | None:
        """After a forward sweep."""
        if not self._others:
            return None
        states = session.setup.problem.states
        ours = session.interpolate(self._times)[: len(states)]
        sizes = np.ptp(session.states(), axis=1) + 1e-9 * abs(ours).max(axis=1)
        for sweeps in self._others:
            try:
                with sweeps.borrow() as other:
                    other.forward(session.inputs)
                    gaps = abs(other.interpolate(self._times)[: len(states)] - ours).max(axis=1)
            except IntegrationError:
                gaps = sizes
            shares = np.where(_are_noise(session, sizes), 0, gaps / (sizes + 1e-300))
            if shares.max() <= _ROUGH:
                return None
        return (
            f"The default {session.setup.mesh.capacity} equal steps do not resolve this run: twice "
            f"as many change {states[shares.argmax()]} by {min(shares.max(), 1):.0%} of its range. "
            "Compile with rtol=1e-8, or with more steps=."
        )


def _are_noise(session: Session, sizes: Array) -> Mask:
    """Which states are only the round-off of others, as one that symmetry keeps at 0."""
    states = session.states()
    is_tiny = sizes < 1e-12 * abs(states).max()
    changes = np.diff(states, axis=1)
    return is_tiny & (abs(np.diff(changes, axis=1)).sum(axis=1) > 0.2 * abs(changes).sum(axis=1))


def _ends_in_growing_sawtooth(states: Array) -> bool:
    changes = np.diff(states[:, -_SAWTEETH - 1 :])
    if changes.shape[1] < _SAWTEETH:
        return False
    alternate = (np.sign(changes[:, 1:]) == -np.sign(changes[:, :-1])).all(axis=1)
    grow = (abs(changes[:, 2:]) > 1.01 * abs(changes[:, :-2])).all(axis=1)
    teeth = abs(changes[alternate & grow, -1])
    return bool(teeth.size and teeth.max() > 0.01 * abs(states).max())


def warn_of_continuous_adjoint(session: Session, rtol: float) -> None:
    """Error control does not see the costate, so its grid may miss a fast layer of it."""
    sizes = abs(session.inputs) + (session.inputs == 0)
    exact, other = (session.backward(kind) * sizes for kind in ADJOINTS)
    gap = abs(other - exact).max(initial=0)
    if gap > rtol ** (1 / 3) * abs(exact).max(initial=0):
        warn(
            f"The continuous adjoint misses the gradient by {gap / abs(other).max():.1g} "
            "of its size: this grid does not resolve the costate. Use adjoint='discrete'."
        )
