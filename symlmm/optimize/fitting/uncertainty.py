"""The parameters' covariance at an optimum, from Fisher's information."""

from dataclasses import dataclass

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.optimize.fitting.problem import Fit, Misfit
from symlmm.types import Array, Mask

_SINGULAR = 1e-7  # a singular value that is no more than the model's error
_INVOLVED = 1e-4  # a parameter's share in such a direction
_ON_BOUND = 1e-3  # standard errors from it


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Rows and columns are infinite for what the data cannot identify, and NaN on a bound."""

    covariance: Array
    variance: float  # of a miss: 1 with known sigmas
    freedom: int  # the number of data, less that of the parameters that they fix
    squares: float  # the sum of the data's squared misses


def _information(misfit: Misfit) -> Array:
    """Its square root."""
    factors = 2 if misfit.is_pointed is None else 2 - misfit.is_pointed[misfit.estimated, None]
    return np.vstack([misfit.plain.slopes, np.sqrt(factors) * misfit.log_slopes])


def _decomposed(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' norms, and the singular values and right vectors of the unit columns."""
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    square = np.vstack([matrix / norms, np.zeros((max(len(norms) - len(matrix), 0), len(norms)))])
    _, values, vectors = np.linalg.svd(square, full_matrices=False)
    return norms, values, vectors


def has_effect(fit: Fit, point: Array, misfit: Misfit) -> Mask:
    """Whose derivatives are more than noise, which would look independent of all others.

    One that would have to change by many times its value may just lie near 0, so it is tried.
    """
    sizes = misfit.sizes
    found = np.isfinite(sizes) & (fit.lower < fit.upper)
    for k in np.flatnonzero(found & (abs(point) < 1e-9 * sizes)):
        moved, rooms = point.copy(), np.array([fit.lower[k], fit.upper[k]]) - point[k]
        moved[k] += np.clip(1e-4 * sizes[k] * (1 if rooms[1] >= -rooms[0] else -1), *rooms)
        expected = misfit.jacobian[:, k] * (moved[k] - point[k])
        try:
            change = fit.evaluate(moved, True).residuals(misfit.logs) - misfit.residuals(
                misfit.logs
            )
        except IntegrationError:
            change = 0 * expected
        with np.errstate(all="ignore"):
            found[k] = np.linalg.norm(change - expected) < np.linalg.norm(expected) / 2
    return found


def unidentified(misfit: Misfit, effective: Mask, among: Mask) -> Mask:
    found = np.zeros(len(among), bool)
    if among.any():
        _, values, vectors = _decomposed((_information(misfit) * effective)[:, among])
        found[among] = np.linalg.norm(vectors[values < _SINGULAR], axis=0) > _INVOLVED
    return found


def _is_on_bound(fit: Fit, point: Array, misfit: Misfit) -> Mask:
    """Or so near one that the data cannot tell, and drawn across it."""
    noise = 1 if fit.knows_sigma else np.linalg.norm(misfit.misses) / np.sqrt(fit.count or 1)
    effects, gradient = np.linalg.norm(_information(misfit), axis=0), misfit.gradient
    ahead = np.where(gradient > 0, point - fit.lower, fit.upper - point)
    with np.errstate(invalid="ignore"):
        is_drawn = (ahead * effects < _ON_BOUND * noise) & (ahead * effects**2 < abs(gradient))
    return is_drawn | (
        np.minimum(point - fit.lower, fit.upper - point) <= 4 * np.spacing(abs(point))
    )


def _inverted(matrix: Array, among: Mask) -> tuple[Array, int]:
    """The covariance for misses of variance 1, infinite for what is unidentified; and the rank."""
    covariance, rank = np.full((len(among), len(among)), np.nan), 0
    if among.any():
        norms, values, vectors = _decomposed(matrix[:, among])
        rank = int((values >= _SINGULAR).sum())
        root = vectors[:rank] / values[:rank, None] / norms
        own, is_free = root.T @ root, np.linalg.norm(vectors[rank:], axis=0) > _INVOLVED
        own[is_free] = own[:, is_free] = np.inf
        covariance[np.ix_(among, among)] = own
    return covariance, rank


def _holds(misfit: Misfit, matrix: Array, inside: Mask, variance: float) -> Array:
    """A row of information for each bound: how firmly the cost presses its parameter on it."""
    residuals, jacobian = misfit.residuals(misfit.logs), misfit.jacobian * matrix.any(axis=0)
    if inside.any():  # what the search has left of the others' gradients presses on nothing
        units = jacobian[:, inside] / _decomposed(jacobian[:, inside])[0]
        residuals = residuals - units @ np.linalg.lstsq(units, residuals, rcond=_SINGULAR)[0]
    return np.diag(2 * abs(residuals @ jacobian) / np.sqrt(variance or 1))[~inside]


def uncertainty(fit: Fit, point: Array) -> Uncertainty:
    """A parameter on a bound counts as fixed, unless leaving it costs so little that it matters."""
    misfit = fit.evaluate(point, True)
    matrix, misses = _information(misfit) * has_effect(fit, point, misfit), misfit.misses
    inside = ~_is_on_bound(fit, point, misfit)
    covariance, rank = _inverted(matrix, inside)
    freedom = fit.count + len(misses) - len(fit.times) - rank  # a penalty's rows count as data
    squares, data = float(misses @ misses), misses[: len(fit.times)]
    variance = 1.0 if fit.knows_sigma else squares / freedom if freedom > 0 else np.inf
    if misfit.is_pointed is not None and misfit.is_pointed[: len(data)].all():
        variance **= 2  # those squares are the sizes, whose mean is the noise's scale
    # Data without noise are still met only as well as the model is solved.
    variance = max(variance, fit.error(misfit) ** 2 / (fit.count or 1))
    if (may_leave := ~inside & (fit.lower < fit.upper) & matrix.any(axis=0)).any():
        holds = _holds(misfit, matrix, inside, variance)
        loose, _ = _inverted(np.vstack([matrix, holds]), inside | may_leave)
        is_free = np.isinf(np.diag(loose))
        if (is_free & may_leave).any() or (np.diag(loose) > 2 * np.diag(covariance)).any():
            covariance = np.where(np.outer(inside | is_free, inside | is_free), loose, np.nan)
    is_known = np.isfinite(covariance)
    covariance[is_known] = covariance[is_known] * variance if variance < np.inf else np.inf
    return Uncertainty(
        covariance=covariance,
        variance=variance,
        freedom=freedom,
        squares=float(data @ data),
    )
