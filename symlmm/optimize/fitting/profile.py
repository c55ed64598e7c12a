"""The profile likelihood: the least cost for each value of one parameter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from symlmm import drawing
from symlmm.errors import IntegrationError, warn
from symlmm.optimize.fitting.least_squares import least_squares
from symlmm.optimize.fitting.problem import Fit
from symlmm.optimize.fitting.uncertainty import Uncertainty
from symlmm.optimize.options import Options
from symlmm.types import Array, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FITS, _MOST_DECADES = 200, 14  # on each side
_FAR, _FARTHEST = (
    1e4,
    1e10,
)  # first steps: from where a level profile counts as open, and where it ends
_SHARPEST = 1e-5  # of the way from the estimate: how closely a cliff is located
_STRIDE = 0.2  # the aim for each step, in the root of the cost's rise over the threshold's


@dataclass(frozen=True, kw_only=True)
class Profile:
    """`costs` is the least cost at each of the parameter's `values`.

    `interval` is where that stays below the `threshold`. It ends on a bound, or at infinity, if
    the data set no limit on that side. An end that could not be found is NaN, with a warning.
    """

    parameter: Variable
    values: Array
    costs: Array
    threshold: float
    interval: tuple[float, float]

    def plot(self) -> Figure:
        """A matplotlib figure of the profile, with the threshold and the interval."""
        figure, ((axes,),) = drawing.panels(1, 1)
        axes.plot(self.values, self.costs, ".-")
        axes.axhline(self.threshold, color="black", linestyle="--", linewidth=1)
        ends = self.values[[0, -1]]
        axes.axvspan(
            *np.where(np.isnan(self.interval), ends, np.clip(self.interval, *ends)), alpha=0.15
        )
        is_wide = self.values[-1] > 30 * self.values[0] > 0
        title = "from {:.4g} to {:.4g}".format(*self.interval)
        axes.set(xlabel=drawing.label(self.parameter), ylabel="least cost", title=title)
        axes.set_xscale("log" if is_wide else "linear")
        if not is_wide:
            axes.locator_params(axis="x", nbins=5)
        return figure


def profile(
    fit: Fit, best: Array, key: Variable, k: int, known: Uncertainty, level: float
) -> Profile:
    from scipy.special import chdtri, fdtri

    quantile = chdtri(1, 1 - level) if fit.knows_sigma else fdtri(1, max(known.freedom, 1), level)
    least, rise = fit.evaluate(best, True).cost, known.variance * quantile / 2
    first = _STRIDE * np.sqrt(known.covariance[k, k] * quantile)
    is_vague = False
    if not _is_quadratic(fit, best, k, first, known, least, rise):
        first = min(first if np.isfinite(first) else np.inf, abs(best[k]) / 4 or np.inf)
        is_vague = known.covariance[k, k] > best[k] ** 2
    points, ends = [(best[k], least)], []
    for side, limit in ((-1, fit.lower[k]), (1, fit.upper[k])):
        step = side * (first if first < np.inf else 1e-3)
        found = [(best[k], least), *_walk(fit, best, k, step, least, rise, is_vague)]
        values, costs = np.transpose(found)
        roots = np.sqrt(np.maximum(costs - least, 0) / rise)
        ends.append(_end(values, roots, limit, max(abs(step), abs(best[k]))))
        if np.isnan(ends[-1]):
            warn(
                f"The {'lower' if side < 0 else 'upper'} end of {key}'s interval was not found: "
                f"the model cannot be fitted beyond {key} = {values[-1]:.6g}, where the cost is "
                "still low. If it has no meaning there, make that a bound."
            )
        points += found[1:]
    values, costs = np.transpose(sorted(points))
    if costs.min() < least - 0.01 * rise:
        warn(
            f"The profile finds a lower cost at {key} = {values[costs.argmin()]:.6g}. Fit again "
            "from there."
        )
    return Profile(
        parameter=key,
        values=values,
        costs=costs,
        threshold=least + rise,
        interval=(ends[0], ends[1]),
    )


def _end(values: Array, roots: Array, limit: float, scale: float) -> float:
    """Where the roots reach 1, or else the `limit`, if they have got there or levelled off."""
    if beyond := int((roots >= 1).argmax()):
        pair = slice(beyond - 1, beyond + 1)
        return float(np.interp(1, roots[pair], values[pair]))
    distances = abs(values - values[0])
    rise = roots[-1] - np.interp(distances[-1] / 10, distances, roots)
    is_open = np.isinf(limit) and distances[-1] > _FAR * scale and rise < (1 - roots[-1]) / 100
    return float(limit) if values[-1] == limit or is_open else np.nan


def _is_quadratic(
    fit: Fit, best: Array, k: int, step: float, known: Uncertainty, least: float, rise: float
) -> bool:
    """Whether a first step to either side costs what the covariance says."""
    if not 0 < step < np.inf:
        return False
    along = np.nan_to_num(known.covariance[k] / known.covariance[k, k], posinf=0) * step
    try:
        points = (np.clip(best + side * along, fit.lower, fit.upper) for side in (-1, 1))
        rises = [(fit.evaluate(point, True).cost - least) / rise for point in points]
    except IntegrationError:
        return False
    return all(0.5 < share / _STRIDE**2 < 2 for share in rises)


def _walk(
    fit: Fit, point: Array, k: int, step: float, least: float, rise: float, is_vague: bool
) -> Iterator[tuple[float, float]]:
    """Each fit starts from the last, and the steps aim at even strides.

    A vague estimate may lie far out on a plateau. It nears 0 by decades, so as to meet the edge.
    """
    options = Options(
        method="least_squares", iterations=200, tolerance=1e-6, callback=None, progress=False
    )
    is_own, height = np.arange(len(point)) == k, 0.0
    decades, across = _MOST_DECADES * (is_vague and step * point[k] < 0), step
    best, scale = point, max(abs(step), abs(point[k]))
    for _ in range(_MOST_FITS):
        distance, limit = abs(point[k] - best[k]), (fit.lower if step < 0 else fit.upper)[k]
        if distance > _FARTHEST * scale:
            if np.isinf(limit):
                return
            step = min(limit - point[k], 1e3 * distance * np.sign(step), key=abs)
        if is_nearing := decades > 0 and abs(step) > 0.9 * abs(point[k]):
            step = -0.9 * point[k]
        value = float(np.clip(point[k] + step, fit.lower[k], fit.upper[k]))
        if value == point[k] or height > 1.2:
            return
        held = replace(
            fit, lower=np.where(is_own, value, fit.lower), upper=np.where(is_own, value, fit.upper)
        )
        is_least = abs(step) <= _SHARPEST * (abs(point[k]) if decades else distance)
        try:
            # Near 0 the others may have run off to infinity, so beyond it they start afresh.
            outcome = least_squares(held, point if value * point[k] > 0 else best, options)
        except IntegrationError:
            if is_least:
                return
            step /= 4
            continue
        if outcome.by_user:
            raise KeyboardInterrupt
        reached = np.sqrt(max(outcome.cost - least, 0) / rise)
        is_edge = is_vague and height < 1 <= reached and abs(step) > abs(point[k]) / 5
        # An edge is far from straight, and no step is short enough for a cliff.
        if reached - height > (0.25 if is_edge else 3) * _STRIDE and not is_least:
            step /= 3
            continue
        step *= np.clip(_STRIDE / max(reached - height, 1e-9), 0.5, 2.5)
        point, height, decades = outcome.point, reached, decades - is_nearing
        if is_nearing and not decades:
            step = across
        yield value, outcome.cost
