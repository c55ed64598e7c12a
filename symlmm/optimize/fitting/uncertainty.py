"""The parameters' covariance at an optimum, from Fisher's information."""

from dataclasses import dataclass

import numpy as np

from symlmm.optimize.fitting.problem import Fit, Misfit
from symlmm.types import Array, Mask

_SINGULAR = (
    1e-7  # a singular value, or a parameter's effect, that is no more than the model's error
)
_INVOLVED = 1e-4  # a parameter's share in such a direction
_ON_BOUND = 1e-3  # standard errors from it


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Rows and columns are infinite for what the data cannot identify, and NaN on a bound."""

    covariance: Array
    variance: float  # of a miss: 1 with known sigmas
    freedom: int  # the number of data, less that of the parameters that they fix
    squares: float  # the sum of the misses' squares


def _information(misfit: Misfit) -> Array:
    """Its square root."""
    return np.vstack([misfit.slopes, np.sqrt(2) * misfit.log_slopes])


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' norms, and the singular values and right vectors of the unit columns."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    square = np.vstack([matrix / norms, np.zeros((max(len(norms) - len(matrix), 0), len(norms)))])
    _, values, vectors = np.linalg.svd(square, full_matrices=False)
    return norms, values, vectors


def _without_noise(misfit: Misfit, point: Array) -> Array:
    """A column of round-off would look independent of all others."""
    matrix = _information(misfit)
    effects = np.linalg.norm(matrix, axis=0) * abs(point)
    return matrix * ((effects > 1e-13 * misfit.size) | (point == 0))


def unidentified(misfit: Misfit, point: Array, among: Mask | None = None) -> Mask:
    among = np.ones(len(point), bool) if among is None else among
    found = np.zeros(len(point), bool)
    if among.any():
        _, values, vectors = _decomposed(_without_noise(misfit, point)[:, among])
        found[among] = np.linalg.norm(vectors[values < _SINGULAR], axis=0) > _INVOLVED
    return found


def uncertainty(fit: Fit, point: Array) -> Uncertainty:
    misfit = fit.evaluate(point, True)
    matrix, misses = _without_noise(misfit, point), misfit.misses
    noise = 1 if fit.knows_sigma else np.linalg.norm(misses) / np.sqrt(fit.count or 1)
    room = np.minimum(point - fit.lower, fit.upper - point)
    # Beside a bound at 0, only the parameter's effect can tell what is near.
    is_slight = np.linalg.norm(matrix, axis=0) * abs(point) < _ON_BOUND * noise
    is_near = (room <= 1e-6 * abs(point)) | (
        (room == abs(point)) & is_slight & (misfit.gradient * point > 0)
    )
    inside, covariance, rank = ~is_near, np.full((len(point), len(point)), np.nan), 0
    if inside.any():
        norms, values, vectors = _decomposed(matrix[:, inside])
        rank = int((values >= _SINGULAR).sum())
        root = vectors[:rank] / values[:rank, None] / norms
        covariance[np.ix_(inside, inside)] = root.T @ root
    freedom = fit.count - rank
    variance = 1.0 if fit.knows_sigma else misses @ misses / freedom if freedom > 0 else np.inf
    # Data without noise are still met only as well as the model is solved.
    variance = max(variance, (fit.accuracy * misfit.size) ** 2 / (fit.count or 1))
    is_free = unidentified(misfit, point, inside) | (inside & (variance == np.inf))
    covariance *= variance if variance < np.inf else 1
    covariance[np.ix_(is_free, inside)] = covariance[np.ix_(inside, is_free)] = np.inf
    return Uncertainty(
        covariance=covariance,
        variance=float(variance),
        freedom=freedom,
        squares=float(misses @ misses),
    )
