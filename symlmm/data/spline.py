"""Controls as piecewise polynomials in the fraction of the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from symlmm import arguments
from symlmm.errors import InputError, warn
from symlmm.types import Array, Function, Indices

MAX_INTERVALS = 100_000
_PROBES = 1000
_WORST_FIT = 0.6  # a spline that misses more of a function than this share is another control


@dataclass(frozen=True)
class Spline:
    """Controls as B-splines, with `intervals` + `degree` coefficients each.

    The intervals are equal, or lie between `knots`: shares of the horizon, from 0 to 1.
    Degree 0 is piecewise constant. A spline lies between its least and greatest coefficient, so
    bounds hold at all times. Give each interval several steps: with few, an optimizer can exploit
    the scheme's error.
    """

    intervals: int = 20
    degree: int = 3
    knots: Sequence[float] | Array | None = field(default=None, kw_only=True)

    @property
    def shares(self) -> Array:
        return np.linspace(0, 1, self.intervals + 1) if self.knots is None else np.array(self.knots)

    def __post_init__(self) -> None:
        if self.knots is not None:
            knots = arguments.vector(self.knots, "knots")
            if (
                len(knots) < 2
                or knots[0] != 0
                or abs(knots[-1] - 1) > 1e-13
                or np.diff(knots).min() < 1e-12
            ):
                raise InputError(
                    "knots are shares of the horizon: they must start at 0, rise, and end at 1."
                )
            if self.intervals not in (Spline.intervals, len(knots) - 1):
                raise InputError("Give either intervals or knots: each sets the other.")
            object.__setattr__(self, "knots", (*knots[:-1].tolist(), 1.0))
            object.__setattr__(self, "intervals", len(knots) - 1)
        for name, low, high in (("intervals", 1, MAX_INTERVALS), ("degree", 0, 5)):
            object.__setattr__(self, name, arguments.integer(getattr(self, name), name, low, high))


@dataclass(frozen=True, kw_only=True)
class Basis:
    """On piece k a control is Σ c[first[k] + i] polynomials[k, i, j] ξ^j, with ξ from 0 to 1."""

    knots: Array
    first: Indices
    polynomials: Array
    sites: Array  # where a function is sampled
    degree: int = 0  # of the spline through those samples; 0 if they are the coefficients

    @property
    def size(self) -> int:
        return len(self.sites)

    @property
    def integrals(self) -> Array:
        """Of each coefficient's function."""
        powers = np.arange(self.polynomials.shape[1])
        pieces = (self.polynomials / (powers + 1)).sum(axis=2) * np.diff(self.knots)[:, None]
        return np.asarray(
            np.bincount((self.first[:, None] + powers).ravel(), pieces.ravel()), float
        )

    @property
    def breaks(self) -> Array:
        """The knots at which a broken line may jump."""
        return self.knots[1:-1][np.diff(self.first) > 1]

    def interpolate(self, samples: Array) -> Array:
        """The coefficients that give these values at the sites."""
        if self.degree < 2:
            return samples
        from scipy.interpolate import make_interp_spline

        padded = np.pad(self.knots, self.degree, mode="edge")
        return make_interp_spline(self.sites, samples, self.degree, padded).c

    def fitted(self, function: Function, name: str, horizon: float, start: float = 0.0) -> Array:
        """The coefficients for a user's function of time, where the knots are shares of this."""
        coefficients = self.interpolate(
            arguments.sample(function, name, start + self.sites * horizon)
        )
        spline = self.values(coefficients, times := self.probes())
        wanted = arguments.sample(function, name, start + times * horizon)
        if abs(spline - wanted).sum() > _WORST_FIT * abs(wanted).sum():
            warn(
                f"{name} changes too fast for its {len(self.first)} spline intervals, which miss "
                "most of it. Compile with more: controls=symlmm.Spline(intervals, degree)."
            )
        return coefficients

    def values(self, coefficients: Array, times: Array, order: int = 0) -> Array:
        """Or their derivatives of this order."""
        pieces = np.clip(
            np.searchsorted(self.knots, times, side="right") - 1, 0, len(self.first) - 1
        )
        widths = np.diff(self.knots)[pieces, None]
        xi = (times - self.knots[pieces])[:, None] / widths
        degrees = np.arange(self.polynomials.shape[1])
        powers = xi ** np.maximum(degrees - order, 0)
        for k in range(order):
            powers *= (degrees - k) / widths
        local = coefficients[self.first[pieces, None] + degrees]
        return np.einsum("ki...,kij,kj->k...", local, self.polynomials[pieces], powers)

    def probes(self) -> Array:
        """Some thousand times, spread over all pieces."""
        count = max(_PROBES // len(self.first), 1)
        xi = (np.arange(count) + 0.5) / count
        return (self.knots[:-1, None] + np.diff(self.knots)[:, None] * xi).ravel()


def spline_basis(knots: Array, degree: int) -> Basis:
    pieces = np.arange(len(knots) - 1)
    if degree == 0:
        constants, middles = np.ones((len(pieces), 1, 1)), (knots[:-1] + knots[1:]) / 2
        return Basis(knots=knots, first=pieces, polynomials=constants, sites=middles)
    padded = np.pad(knots, degree, mode="edge")
    polynomials = _b_splines(padded, degree)
    sites = np.lib.stride_tricks.sliding_window_view(padded[1:-1], degree).mean(axis=1)
    return Basis(knots=knots, first=pieces, polynomials=polynomials, sites=sites, degree=degree)


def broken_line(knots: Array, breaks: Array) -> Basis:
    """A linear spline that may jump at the knots among the `breaks`."""
    is_break = np.zeros(len(knots), bool)
    is_break[knots.searchsorted(breaks)] = True
    first = (np.arange(len(knots)) + is_break.cumsum())[:-1]
    sites = (
        np.insert(knots, np.flatnonzero(is_break), breaks * (1 - 1e-13)) if len(breaks) else knots
    )
    polynomials = np.tile([[1.0, -1.0], [0.0, 1.0]], (len(first), 1, 1))
    return Basis(knots=knots, first=first, polynomials=polynomials, sites=sites, degree=1)


def _b_splines(padded: Array, degree: int) -> Array:
    """[piece, spline, power], by de Boor's recurrence; SciPy's takes half a second to import."""
    at = np.arange(degree, len(padded) - degree - 1)[:, None]
    splines = np.ones((len(at), 1, 1))
    for k in range(1, degree + 1):
        left, right = (padded[at + 1 + np.arange(k) - back] for back in (k, 0))
        start, slope = (
            (rise / (right - left))[..., None]
            for rise in (padded[at] - left, padded[at + 1] - padded[at])
        )
        lower, splines = splines, np.zeros((len(at), k + 1, k + 1))
        splines[:, :-1, :-1] += (1 - start) * lower
        splines[:, :-1, 1:] -= slope * lower
        splines[:, 1:, :-1] += start * lower
        splines[:, 1:, 1:] += slope * lower
    return splines


def nodal_basis(nodes: Array, width: int) -> Basis:
    """One value a node. Between nodes, where a start needs it, `width` are interpolated."""
    pieces, points = np.arange(len(nodes) - 1), min(width, len(nodes))
    first = np.clip(pieces - (points - 1) // 2, 0, len(nodes) - points)
    local = (nodes[first[:, None] + np.arange(points)] - nodes[:-1, None]) / np.diff(nodes)[:, None]
    inverse = np.linalg.inv(local[..., None] ** np.arange(points))
    polynomials = np.ascontiguousarray(inverse.swapaxes(1, 2))
    return Basis(knots=nodes, first=first, polynomials=polynomials, sites=nodes)
