"""A fit as its driver sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.optimize.sizes import needed, round_off
from symlmm.types import Array, Indices, Mask, Numbers


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """The cost is ½ Σ misses² + Σ logs. `slopes` hold the sigmas fixed."""

    misses: Array  # (model − value)/σ
    slopes: Array  # [miss, parameter]
    spread: float  # the norm of (value − the values' mean)/σ
    level: float  # that of value/σ, which tells only the round-off
    estimated: Indices  # the misses whose σ is a formula
    logs: Array  # of those
    log_slopes: Array

    def within(self, counts: Mask) -> "Misfit":
        """With only these misses."""
        own = counts[self.estimated]
        return replace(
            self,
            misses=self.misses * counts,
            slopes=self.slopes * counts[:, None],
            estimated=self.estimated[own],
            logs=self.logs[own],
            log_slopes=self.log_slopes[own],
        )

    @cached_property
    def cost(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.misses @ self.misses / 2 + self.logs.sum())

    def residuals(self, centres: Array) -> Array:
        """Their squares bound the cost from above, and touch it where the logs are `centres`."""
        return np.concatenate([self.misses, self.logs - centres + 1])

    @cached_property
    def jacobian(self) -> Array:
        rows = np.vstack([self.slopes, self.log_slopes])
        rows[self.estimated] -= self.misses[self.estimated, None] * self.log_slopes
        return rows

    @cached_property
    def sizes(self) -> Array:
        """The change of each parameter that moves the model as much as the data vary or are missed.

        It is infinite for one that has no effect.
        """
        with np.errstate(all="ignore"):
            moved = max(self.spread, float(np.linalg.norm(self.misses))) or 1.0
            sizes = needed(np.linalg.norm(self.jacobian, axis=0)[:, None], moved)
        return np.where(sizes > 0, sizes, np.inf)

    @property
    def gradient(self) -> Array:
        return self.residuals(self.logs) @ self.jacobian


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`evaluate` is told whether it has to be careful, and may raise an IntegrationError."""

    evaluate: Callable[[Array, bool], Misfit]
    times: Array  # of the misses
    count: int  # of those whose weight is not 0
    lower: Array
    upper: Array
    accuracy: float  # of the model's values, as a share of their spread
    knows_sigma: bool  # or else the residuals tell the noise
    describe: Callable[[Array], BySymbol[Numbers]]

    def error(self, misfit: Misfit) -> float:
        """The norm of what the steps and round-off may add to the misses."""
        return self.accuracy * misfit.spread + 10 * float(round_off(misfit.level))

    def until(self, share: float) -> "Fit":
        """With only the earliest misses, this share of them."""
        counts = self.times <= np.quantile(self.times, share)
        return replace(self, evaluate=lambda *given: self.evaluate(*given).within(counts))
