"""Priors as a cost with its gradient, and as further misses of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import derivative, lower
from symlmm.codegen.numeric import evaluate
from symlmm.data.prior import FAMILIES, A, B, Prior, X
from symlmm.errors import InputError
from symlmm.optimize.fitting.problem import Misfit
from symlmm.types import Array, Bounds, Variable

_NEAR_MODE = 1e-10  # a rise of the cost below which round-off swamps its root's slope


@cache
def _formulas(kind: str, of_log: bool) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The cost, and its two derivatives."""
    cost = lower(FAMILIES[kind].cost, {X: sp.log(X) if of_log else X})
    return cost, (slope := derivative(cost, X)), derivative(slope, X)


class Priors:
    """Their `places` are among the `parameters`, and those of all arrays are the same."""

    def __init__(
        self, priors: Mapping[Variable, Prior], parameters: Sequence[Variable], bounds: Bounds
    ) -> None:
        self.keys, self._priors = [*priors], [*priors.values()]
        self.places = np.array([parameters.index(key) for key in priors], np.intp)
        self._numbers = (
            np.array([(*each.parameters, 0.0)[:2] for each in self._priors]).reshape(-1, 2).T
        )
        kinds = [(each.kind, each.of_log) for each in self._priors]
        self._groups = {kind: np.array([own == kind for own in kinds]) for kind in kinds}
        limits = np.array([bounds[key] for key in priors], dtype=float).reshape(-1, 2)
        self._constants = np.array([*map(_constant, self.keys, self._priors, limits)])
        modes = np.array([*map(_mode, self._priors)])
        self._modes = np.clip(modes, *limits.T)
        self._is_inside = (limits[:, 0] < modes) & (modes < limits[:, 1])
        self.is_pointed = self._is_inside & np.array(
            [FAMILIES[kind].is_pointed for kind, _ in kinds], bool
        )
        self._least = self._at(self._modes, 0)

    def __bool__(self) -> bool:
        return bool(self.keys)

    def _at(self, values: Array, order: int) -> Array:
        found = np.empty(len(values))
        for kind, own in self._groups.items():
            known = {X: values[own], A: self._numbers[0, own], B: self._numbers[1, own]}
            found[own] = evaluate(_formulas(*kind)[order], known)
        return found

    def costs(self, parameters: Array) -> Array:
        """−log of each one's density; infinite where that is 0."""
        values = parameters[self.places]
        low, high = np.reshape([each._support for each in self._priors], (-1, 2)).T
        return np.where(
            (low <= values) & (values <= high), self._at(values, 0) + self._constants, np.inf
        )

    def slopes(self, parameters: Array) -> Array:
        return self._at(parameters[self.places], 1)

    def misses(self, parameters: Array) -> tuple[Array, Array, float]:
        """With their slopes, and a constant. The cost is that plus half their squares or, where
        they are pointed, their sizes."""
        values = parameters[self.places]
        # A cost that is least on a bound is lifted, so that its root stays smooth there.
        floors = self._least - ~self._is_inside
        rises, slopes = np.maximum(self._at(values, 0) - floors, 0), self._at(values, 1)
        beside = self._at(values + 1e-9 * abs(values) + 1e-300, 1)  # on a kink the slope reads 0
        sides = np.where(self._is_inside & (values < self._modes), -1, 1)
        roots = np.sqrt(2 * rises)
        with np.errstate(all="ignore"):
            smooth = np.where(
                rises < _NEAR_MODE, np.sqrt(self._at(self._modes, 2)), slopes / roots * sides
            )
        misses = sides * np.where(self.is_pointed, rises, roots)
        return (
            misses,
            np.where(self.is_pointed, abs(np.where(slopes == 0, beside, slopes)), smooth),
            float((floors + self._constants).sum()),
        )


def with_priors(misfit: Misfit, priors: Priors, point: Array) -> Misfit:
    (misses, slopes, constant), plain = priors.misses(point), misfit.plain
    rows = np.zeros((len(misses), len(point)))
    rows[np.arange(len(misses)), priors.places] = slopes
    whole = replace(
        plain,
        misses=np.append(plain.misses, misses),
        derive=lambda: (np.vstack([plain.slopes, rows]), plain.log_slopes),
        constant=plain.constant + constant,
    )
    own = np.zeros(len(plain.misses), bool) if misfit.is_pointed is None else misfit.is_pointed
    return Misfit.reweighted(whole, np.append(own, priors.is_pointed))


def _in_own_terms(prior: Prior, values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values) if prior.of_log else values


def _mode(prior: Prior) -> float:
    mode = float(FAMILIES[prior.kind].mode.subs(zip((A, B), prior.parameters, strict=False)))
    return float(np.exp(min(mode, 700))) if prior.of_log else mode


def _constant(key: Variable, prior: Prior, limits: Array) -> float:
    whole = FAMILIES[prior.kind].constant.subs(
        zip((A, B), map(sp.Rational, prior.parameters), strict=False)
    )
    if tuple(limits) == prior._support:
        return float(whole)
    ends, law = _in_own_terms(prior, limits), prior._distribution
    with np.errstate(all="ignore"):
        share = np.ptp(law.cdf(ends) if law.cdf(ends[0]) < 0.5 else law.sf(ends))
    if not share > 0 and limits[0] < limits[1]:
        raise InputError(f"The prior of {key}, {prior}, leaves nothing within its bounds.")
    return float(whole) + float(np.log(share or 1))


def drawn(prior: Prior, limits: Array, shares: Array) -> Array:
    """Its quantiles within these limits."""
    law = prior._distribution
    low, high = law.cdf(_in_own_terms(prior, np.maximum(limits, prior._support[0])))
    values = law.ppf(low + (high - low) * shares)
    return np.clip(np.exp(values) if prior.of_log else values, *limits)
