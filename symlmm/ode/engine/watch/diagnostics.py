"""Warnings about a run that has ended without an error."""

import numpy as np

from symlmm.errors import warn
from symlmm.ode.engine.session import Session
from symlmm.types import ADJOINTS, Array

_SAWTEETH = 6


def warn_of_states(session: Session) -> None:
    if burial := session.burial():
        warn(burial)
    elif session.run.doubtful:
        warn(
            "Error control could not hold rtol for the gradient, or for a very small state, within "
            "max_steps, and has ignored it. Raise max_steps, loosen rtol, or give atol=."
        )
    elif not session.setup.mesh.tolerances.rtol and _ends_in_growing_sawtooth(session.states()):
        warn(
            "The solution ends in a growing sawtooth, so the scheme is unstable at this step. "
            "Use more steps or, if the problem is stiff, BDF."
        )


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
