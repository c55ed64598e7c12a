"""The best step of a fit whose model is taken to be linear."""

import numpy as np

from symlmm.optimize.fitting.problem import Misfit
from symlmm.types import Array

DAMPING = 1e-7
_ROUNDS = 120


def best_step(misfit: Misfit, jacobian: Array, limits: Array) -> tuple[Array, float]:
    """Within the limits; and what it gains. The `jacobian` is the misfit's, in any units."""
    residuals = misfit.residuals(misfit.logs)
    if misfit.is_pointed is None:
        change = jacobian @ (step := bounded_step(jacobian, residuals, limits))
        return step, abs(float(change @ (residuals + change / 2)))  # a failure must not pass for 0
    is_pointed, roots = np.pad(misfit.is_pointed, (0, len(misfit.logs))), np.ones(len(residuals))
    roots[: len(misfit.misses)] = misfit.roots
    jacobian, residuals = jacobian * roots[:, None], residuals * roots

    def cost(misses: Array) -> float:
        return float(np.where(is_pointed, abs(misses), misses**2 / 2).sum())

    # Squares bound the sizes from above. They are blunt at first, so that no miss sticks at 0.
    best, least, misses = np.zeros(jacobian.shape[1]), cost(residuals), residuals
    for floor in (abs(residuals[is_pointed]).mean() + 1e-100) * np.geomspace(0.1, 1e-11, _ROUNDS):
        weights = np.where(is_pointed, np.maximum(abs(misses), floor) ** -0.5, 1)
        step = bounded_step(jacobian * weights[:, None], residuals * weights, limits, 1e-14)
        if cost(misses := residuals + jacobian @ step) < least:
            best, least = step, cost(misses)
    return best, cost(residuals) - least


def bounded_step(matrix: Array, residuals: Array, limits: Array, cutoff: float = DAMPING) -> Array:
    from scipy.optimize import lsq_linear

    unit = np.linalg.norm(residuals) or 1
    found = np.linalg.lstsq(matrix / unit, -residuals / unit, rcond=cutoff)[0]
    if ((limits[0] <= found) & (found <= limits[1])).all():
        return found
    most = 20 * len(found)  # its own limit ends it early, at a step that may be worse than none
    return lsq_linear(matrix / unit, -residuals / unit, limits, "bvls", 1e-14, max_iter=most).x
