"""Which bounds and constraints hold a point, and what they leave of the gradient."""

from dataclasses import dataclass

import numpy as np

from symlmm.optimize.problem import Problem
from symlmm.optimize.verdict import FEASIBLE
from symlmm.types import Array, Mask


@dataclass(frozen=True, kw_only=True)
class ActiveSet:
    multipliers: Array  # by row of the constraints
    gradient: Array  # of the Lagrangian, with the bounds left out
    is_held: Mask  # which entries lie at a bound
    normals: Array  # orthonormal rows that span the binding constraints, within the other entries

    def along(self, vector: Array) -> Array:
        """The part that leaves what binds as it is."""
        free = np.where(self.is_held, 0.0, vector)
        return free - (self.normals @ free) @ self.normals if len(self.normals) else free


def active_set(
    problem: Problem, point: Array, gradient: Array, margin: float = FEASIBLE
) -> ActiveSet:
    """A bound within this `margin` counts as reached."""
    at_lower, at_upper = point <= problem.lower + margin, point >= problem.upper - margin
    is_held, constraints = at_lower | at_upper, problem.constraints
    if constraints is None:
        nothing = np.empty((0, len(point)))
        return ActiveSet(
            multipliers=np.empty(0), gradient=gradient, is_held=is_held, normals=nothing
        )
    from scipy.optimize import nnls

    equations = constraints.equalities
    is_active = constraints.values(point) >= -FEASIBLE
    is_active[:equations] = True
    rows, unit = constraints.jacobian(point, np.flatnonzero(is_active)), np.eye(len(point))
    pushes = np.vstack([-rows[:equations], rows, -unit[at_lower], unit[at_upper], 0 * point])
    shares, _ = nnls(pushes.T, -gradient, maxiter=50 * len(pushes))
    found = shares[equations : equations + len(rows)].copy()
    found[:equations] -= shares[:equations]
    multipliers = np.zeros(len(is_active))
    multipliers[is_active] = found
    binding = rows[(found != 0) | (np.arange(len(rows)) < equations)] * ~is_held
    _, values, directions = np.linalg.svd(binding, full_matrices=False)
    return ActiveSet(
        multipliers=multipliers,
        gradient=gradient + found @ rows,
        is_held=is_held,
        normals=directions[values > 1e-9 * values.max(initial=0)],
    )
