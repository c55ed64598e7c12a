"""Warnings about a run that has ended without an error."""

import numpy as np

from symlmm.errors import warn
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.session import Session
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import ADJOINTS, Array

_RESOLVED = 100  # how far a state must rise above the default atol
_SAWTEETH = 6


def warn_of_states(problem: StatedProblem, mesh: Mesh, session: Session) -> None:
    states = session.states()
    if mesh.tolerances.is_atol_default:
        _warn_of_small_states(problem, mesh, abs(states).max(axis=1))
    elif not mesh.tolerances.rtol and _ends_in_growing_sawtooth(states):
        warn(
            "The solution ends in a growing sawtooth, so the scheme is unstable at this step. "
            "Use more steps or, if the problem is stiff, BDF."
        )


def _warn_of_small_states(problem: StatedProblem, mesh: Mesh, sizes: Array) -> None:
    for state, size, atol in zip(
        problem.states, sizes.tolist(), mesh.tolerances.atol, strict=False
    ):
        if 0 < size < _RESOLVED * atol:
            warn(
                f"The state {state} stays below {size:.1g}, too small for the default atol of "
                f"{atol:.1g} to control its error. Give atol=."
            )
            return


def _ends_in_growing_sawtooth(states: Array) -> bool:
    changes = np.diff(states[:, -_SAWTEETH - 1 :])
    if changes.shape[1] < _SAWTEETH:
        return False
    alternate = (np.sign(changes[:, 1:]) == -np.sign(changes[:, :-1])).all(axis=1)
    grow = (abs(changes[:, 2:]) > 1.01 * abs(changes[:, :-2])).all(axis=1)
    teeth = abs(changes[alternate & grow, -1])
    return bool(teeth.size and teeth.max() > 0.01 * abs(states).max())


def warn_of_continuous_adjoint(session: Session, rtol: float) -> None:
    """Error control sees only the state, so its grid may miss a fast layer of the costate."""
    sizes = abs(session.inputs) + (session.inputs == 0)
    exact, other = (session.backward(kind) * sizes for kind in ADJOINTS)
    gap = abs(other - exact).max(initial=0)
    if gap > rtol ** (1 / 3) * abs(exact).max(initial=0):
        warn(
            f"The continuous adjoint misses the gradient by {gap / abs(other).max():.1g} "
            "of its size: this grid does not resolve the costate. Use adjoint='discrete'."
        )
