"""A fit as its driver sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.native.team import Team
from symlmm.optimize.sizes import needed, round_off, variation
from symlmm.types import Array, Indices, Mask, Numbers


@dataclass(frozen=True, kw_only=True)
class Misfit:
    """The cost is ½ Σ misses² + Σ logs + `constant`.

    Under Laplace's noise a miss is divided by the root of its size, which `roots` holds. Its square
    then has the true cost's slope, and bounds that from above nearby.

    `derive` gives the slopes of both, by the unknowns, with the sigmas held fixed in the first.
    That can take many runs, so it waits until a search accepts the point.
    """

    misses: Array  # (model − value)/σ
    spread: float  # the norm of (value − the values' mean)/σ
    level: float  # that of value/σ, which tells only the round-off
    estimated: Indices  # the misses whose σ is a formula
    logs: Array  # of those
    derive: Callable[[], tuple[Array, Array]]
    constant: float = 0.0
    is_pointed: Mask | None = None  # which misses count by their size, if any do
    roots: Array | float = 1.0

    @classmethod
    def reweighted(cls, plain: "Misfit", is_pointed: Mask) -> "Misfit":
        """From one whose pointed misses are yet as they are."""
        if not is_pointed.any():
            return plain
        sizes = abs(plain.misses[is_pointed])
        roots = np.ones(len(is_pointed))
        roots[is_pointed] = np.sqrt(np.maximum(sizes, 1e-9 * sizes.mean() + 1e-100))
        return replace(
            plain,
            misses=(misses := plain.misses / roots),
            derive=lambda: (plain.slopes / roots[:, None], plain.log_slopes),
            constant=plain.constant + float(sizes.sum() - (misses[is_pointed] ** 2).sum() / 2),
            is_pointed=is_pointed,
            roots=roots,
        )

    @property
    def plain(self) -> "Misfit":
        """What `reweighted` was given."""
        if self.is_pointed is None:
            return self
        misses, own = self.misses * self.roots, self.misses[self.is_pointed]
        return replace(
            self,
            misses=misses,
            derive=lambda: (self.slopes * np.reshape(self.roots, (-1, 1)), self.log_slopes),
            constant=self.constant - float(abs(misses[self.is_pointed]).sum() - own @ own / 2),
            is_pointed=None,
            roots=1.0,
        )

    @cached_property
    def _derived(self) -> tuple[Array, Array]:
        return self.derive()

    @property
    def slopes(self) -> Array:
        return self._derived[0]

    @property
    def log_slopes(self) -> Array:
        return self._derived[1]

    def within(self, counts: Mask) -> "Misfit":
        """With only these misses."""
        if self.is_pointed is not None:
            return Misfit.reweighted(self.plain.within(counts), self.is_pointed & counts)
        own = counts[self.estimated]
        return replace(
            self,
            misses=self.misses * counts,
            estimated=self.estimated[own],
            logs=self.logs[own],
            derive=lambda: (self.slopes * counts[:, None], self.log_slopes[own]),
        )

    @cached_property
    def cost(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.misses @ self.misses / 2 + self.logs.sum() + self.constant)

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


@dataclass(frozen=True)
class Evaluated:
    point: Array
    misfit: Misfit


class Data:
    """Measured values with their weights' roots. Those of one of the `kinds` are of one formula."""

    def __init__(
        self,
        values: Array,
        roots: Array,
        kinds: Array,
        estimated: Indices,
        is_pointed: Mask | None = None,
    ) -> None:
        self._is_pointed = np.zeros(len(values), bool) if is_pointed is None else is_pointed
        self._values, self._roots, self.estimated = values, roots, estimated
        self._deviations = values.copy()
        for own in kinds == np.unique(kinds)[:, None]:
            self._deviations[own] = variation(values[own], roots[own])

    def weights(self, sigmas: Array) -> Array:
        weights = self._roots.copy()
        weights[self.estimated] /= sigmas
        return weights

    def misfit(
        self, fitted: Array, sigmas: Array, derive: Callable[[], tuple[Array, Array]]
    ) -> Misfit:
        """`derive` gives the slopes of the fitted values and of the estimated sigmas."""
        weights = self.weights(sigmas)

        def weighted() -> tuple[Array, Array]:
            slopes, of_sigmas = derive()
            return weights[:, None] * slopes, of_sigmas / sigmas[:, None]

        plain = Misfit(
            misses=weights * (fitted - self._values),
            spread=float(np.linalg.norm(weights * self._deviations)),
            level=float(np.linalg.norm(weights * self._values)),
            estimated=self.estimated,
            logs=np.log(sigmas),
            derive=weighted,
        )
        return Misfit.reweighted(plain, self._is_pointed)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`evaluate` is told whether it has to be careful, and may raise an IntegrationError."""

    evaluate: Callable[[Array, bool], Misfit]
    times: Array  # of the data, whose misses may be followed by those of a penalty
    count: int  # of the data whose weight is not 0
    names: Sequence[str]  # of the unknowns
    is_scalar: Mask  # which of them are no entries of a field or a control
    is_logarithmic: Mask | bool = False  # which of them are searched by their logarithms alone
    lower: Array
    upper: Array
    accuracy: float  # of the model's values, as a share of their spread
    knows_sigma: bool  # or else the residuals tell the noise
    describe: Callable[[Array], BySymbol[Numbers]]
    team: Team = field(default_factory=Team)  # all of whose processes make the same search

    def error(self, misfit: Misfit) -> float:
        """The norm of what the steps and round-off may add to the misses."""
        return self.accuracy * misfit.spread + 10 * float(round_off(misfit.level))

    def until(self, share: float) -> "Fit":
        """With only the earliest misses, this share of them."""
        counts = self.times <= np.quantile(self.times, share)

        def evaluate(point: Array, is_careful: bool) -> Misfit:
            whole = self.evaluate(point, is_careful)
            return whole.within(
                np.pad(counts, (0, len(whole.misses) - len(counts)), constant_values=True)
            )

        return replace(self, evaluate=evaluate)
