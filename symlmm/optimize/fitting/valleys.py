"""The long, curved and nearly level valleys of a fit whose data hardly see some combinations.

A straight step along one runs up its side, so it is led back to the floor before it is judged.
And the curvature that Gauss and Newton leave out is the larger part there, so that their model
promises gains that do not exist.
"""

from collections.abc import Callable, Iterator

import numpy as np

from symlmm.optimize.fitting.linear import best_step, bounded_step
from symlmm.optimize.fitting.problem import Evaluated, Fit
from symlmm.types import Array

_REACH = np.log(10)  # of a step whose gain counts
_PROBE = 1e-2  # of a unit, or of what moves the model by a typical miss
_SHARES, _MOST_CORRECTIONS = (1, 0.3, 0.1, 0.03, 0.01), 5


class Valley:
    """Near one point. A step is in the parameters' logarithms, or for one near 0 in its size."""

    def __init__(
        self, fit: Fit, here: Evaluated, sizes: Array, attempt: Callable[[Array], Evaluated | None]
    ) -> None:
        self._here, self._sizes, self._attempt = here, sizes, attempt
        origin, ends = here.point, np.array([fit.lower, fit.upper])
        self._is_log = (abs(origin) >= 1e-3 * sizes) | (fit.is_logarithmic & (origin > 0))
        with np.errstate(all="ignore"):
            logs = np.sort(np.log(np.maximum(ends / origin, 0)), axis=0)
        limits = np.where(self._is_log, logs, (ends - origin) / sizes).clip(-_REACH, _REACH)
        self._moves = limits[0] < limits[1]
        self._limits = limits[:, self._moves]
        self._typical = float(np.sqrt(np.mean(here.misfit.misses**2)))

    def _at(self, step: Array) -> Evaluated | None:
        (z := np.zeros(len(self._moves)))[self._moves] = step
        origin = self._here.point
        return self._attempt(np.where(self._is_log, origin * np.exp(z), origin + self._sizes * z))

    def _slopes(self, at: Evaluated) -> Array:
        return (at.misfit.jacobian * np.where(self._is_log, at.point, self._sizes))[:, self._moves]

    def gauss_newton(self) -> tuple[Array, float]:
        """Its step, and what that is to gain."""
        return best_step(self._here.misfit, self._slopes(self._here), self._limits)

    def lower_along(self, step: Array) -> Evaluated | None:
        for share in _SHARES:
            best = min(self._corrected(share * step), key=_cost, default=self._here)
            if _cost(best) < _cost(self._here):
                return best
        return None

    def _corrected(self, step: Array) -> Iterator[Evaluated]:
        """Only across the valley, and for as long as that pays."""
        last = np.inf
        for _ in range(_MOST_CORRECTIONS):
            if not (trial := self._at(step)) or _cost(trial) > last:
                return
            yield trial
            last, misfit, room = _cost(trial), trial.misfit, self._limits - step
            matrix = np.vstack([self._slopes(trial), self._typical * np.eye(len(step))])
            misses = np.pad(misfit.residuals(misfit.logs), (0, len(step)))
            step = (step + bounded_step(matrix, misses, room, 1e-14)).clip(*self._limits)

    def _hessian(self) -> Array | None:
        """What Gauss and Newton leave out comes from differences of the Jacobian."""
        misfit, typical = self._here.misfit, self._typical
        slopes, residuals = (
            self._slopes(self._here)[: len(misfit.misses)],
            misfit.residuals(misfit.logs),
        )
        is_free = abs(self._limits).min(axis=0) > _PROBE
        values, vectors = np.linalg.eigh(slopes[:, is_free].T @ slopes[:, is_free])
        directions, rest = np.zeros((len(values), len(is_free))), np.zeros((len(values),) * 2)
        directions[:, is_free] = vectors.T
        for k, length in enumerate(_PROBE * typical / np.sqrt(abs(values) + typical**2)):
            ahead, behind = (self._at(side * length * directions[k]) for side in (1, -1))
            if not (ahead and behind):
                return None
            change = residuals @ (self._slopes(ahead) - self._slopes(behind)) / (2 * length)
            rest[k, k:] = rest[k:, k] = directions[k:] @ change  # the longer probe is less noisy
        return slopes.T @ slopes + directions.T @ rest @ directions

    def newton(self) -> tuple[Array, float] | None:
        """Likewise, if it can be found."""
        misfit, limits = self._here.misfit, self._limits
        if misfit.is_pointed is not None or (hessian := self._hessian()) is None:
            return None
        gradient = misfit.residuals(misfit.logs) @ self._slopes(self._here)
        room = np.where(gradient > 0, -limits[0], limits[1])
        moves = room > _PROBE  # the others go to the bound that they are pressed to
        step, gain = -np.sign(gradient) * room, float(abs(gradient * room)[~moves].sum())
        if moves.any():
            curvatures, axes = np.linalg.eigh(hessian[np.ix_(moves, moves)])
            slopes = gradient[moves] @ axes
            # Where it does not curve upwards, a step goes as far as it may.
            roots = np.sqrt(np.maximum(curvatures, abs(slopes) / _REACH) + 1e-100)
            matrix, misses = roots[:, None] * axes.T, slopes / roots
            step[moves] = bounded_step(matrix, misses, limits[:, moves], 1e-14)
            change = matrix @ step[moves]
            gain += abs(float(change @ (misses + change / 2)))
        return step, gain


def _cost(trial: Evaluated) -> float:
    return trial.misfit.cost
