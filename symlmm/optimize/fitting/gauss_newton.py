"""Least squares for very many unknowns: Levenberg and Marquardt's method without a Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.optimize.fitting.metric import Metric
from symlmm.optimize.fitting.problem import Misfit
from symlmm.optimize.fitting.subspace import Subspace
from symlmm.optimize.options import Journal, Options, journal_for
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.verdict import STALLED_GAP, End, Findings, Stop, end_of
from symlmm.types import Array, Numbers

_MOST_DIRECTIONS, _MOST_REFUSALS, _MOST_IDLE = 400, 12, 3
_SHORTFALL = 0.05  # of the best gain: what an inexact step may miss
_MET = 1e-7  # of the data's spread: no larger miss counts as none, whatever the tolerance
_VAGUE = 1e-6  # the metric of a block without roughness, as a share of what the data tell of it


class Quadratic(Protocol):
    """A fit at one point. Only the cost is known without further sweeps."""

    misfit: Misfit

    @property
    def gradient(self) -> Array: ...
    def product(self, direction: Array) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class LargeFit:
    """`at` may raise an IntegrationError. The search's own arrays take at most `room` bytes."""

    at: Callable[[Array], Quadratic]
    lower: Array
    upper: Array
    metric: Callable[[], Metric]
    room: float
    describe: Callable[[Array], BySymbol[Numbers]]


def gauss_newton(fit: LargeFit, start: Array, options: Options) -> Outcome:
    """Ctrl-C ends it too, with the best point so far."""
    with journal_for(options) as journal:
        search = _Search(fit, start, journal)
        findings, stop = end_of(search.run)
    return Outcome(
        point=search.point,
        cost=search.here.misfit.cost,
        history=np.array(journal.costs),
        findings=findings,
        stop=stop,
        evaluations=search.evaluations,
    )


class _Search:
    def __init__(self, fit: LargeFit, start: Array, journal: Journal) -> None:
        self._fit, self._journal, self._metric = fit, journal, fit.metric()
        self.point, self.evaluations = np.clip(start, fit.lower, fit.upper), 1
        self.here = fit.at(self.point)
        self._failure: IntegrationError | None = None
        self._most = int(np.clip(fit.room / (8 * 8 * len(start)), 5, _MOST_DIRECTIONS))
        journal.costs.append(self.here.misfit.cost)

    def _product(self, direction: Array) -> Array:
        self.evaluations += 1
        return self.here.product(direction)

    def _scale_metric(self) -> None:
        """Where the cost does not say how smooth a block is, the data give its unit."""
        metric = self._metric
        smoothed = metric.times(self.here.gradient, -1)
        for k, (block, part) in enumerate(zip(metric.blocks, metric.slices, strict=True)):
            if not block.is_in_cost:
                direction = np.zeros(len(smoothed))
                direction[part] = (
                    smoothed[part] / most if (most := abs(smoothed[part]).max()) else 1
                )
                curvature = direction @ self._product(direction)
                metric.factors[k] = _VAGUE * curvature / (direction @ metric.times(direction)) or 1

    def run(self) -> End:
        fit, tolerance = self._fit, self._journal.options.tolerance
        self._scale_metric()
        memory, damping, idle = np.empty((0, len(self.point))), np.nan, 0
        while True:
            misfit, gradient = self.here.misfit, self.here.gradient
            free = ~np.where(gradient > 0, self.point <= fit.lower, self.point >= fit.upper)
            space = Subspace(gradient, self._product, self._metric, free, memory, self._most)
            if np.isnan(damping):
                damping = space.step(0.0, 1e9)[2] / 10
            squares = float(misfit.misses @ misfit.misses) / 2
            met = min(10 * tolerance, _MET) * misfit.spread  # for a cost that tends to 0
            allowed = max(tolerance * squares, met**2 / 2)
            noise, gain = STALLED_GAP * squares, space.step(damping, _SHORTFALL)[1]
            if gain <= allowed or squares <= allowed or idle >= _MOST_IDLE:
                noise *= idle >= _MOST_IDLE
                gap = (
                    squares if squares <= allowed else min(space.gap(max(allowed, noise)), squares)
                )
                is_level = not gradient.any() and squares > allowed
                findings = Findings(
                    gap=gap, allowed=allowed, noise=noise, is_level=is_level, remark=self._advice
                )
                if findings.is_minimum:
                    return findings, None
                if idle >= 3 * _MOST_IDLE:
                    raise self._advised(Stop.stalled("no step lowers the cost", gap, self._failure))
                damping /= 100
            if limit := self._journal.limit():
                raise self._advised(limit)
            damping = self._advance(space, damping)
            is_idle = misfit.cost - self.here.misfit.cost <= max(
                allowed, STALLED_GAP * squares / 10
            )
            memory, idle = space.memory(), idle + 1 if is_idle else 0

    def _advance(self, space: Subspace, damping: float) -> float:
        """Takes the first step that lowers the cost, and returns the damping for the next."""
        fit, cost, rooms = self._fit, self.here.misfit.cost, None
        for _ in range(_MOST_REFUSALS):
            step, gain, curvature = space.step(damping, _SHORTFALL, rooms)
            point = np.clip(self.point + step, fit.lower, fit.upper)
            if there := self._if_lower(point):
                self.point, self.here = point, there
                if stop := self._journal.record(there.misfit.cost, self._described):
                    raise stop
                kept = (cost - there.misfit.cost) / gain
                return damping * (0.1 if kept > 0.7 else 0.5 if kept > 0.3 else 2)
            # Cutting a step off at the bounds reaches many at once, but it leaves a kink.
            if rooms is None and not np.array_equal(point, self.point + step):
                rooms = np.array([fit.lower, fit.upper]) - self.point
            else:
                damping = max(5 * damping, curvature / 2)
        return damping

    def _described(self) -> tuple[BySymbol[Numbers], float]:
        return self._fit.describe(self.point), 0.0

    def _if_lower(self, point: Array) -> Quadratic | None:
        self.evaluations += 1
        try:
            there = self._fit.at(point)
            is_lower = there.misfit.cost < self.here.misfit.cost
            return there if is_lower and np.isfinite(there.gradient).all() else None
        except IntegrationError as error:
            self._failure = error
            return None

    @property
    def _advice(self) -> str:
        is_bare = any(block.shape and not block.is_in_cost for block in self._metric.blocks)
        return "Data seldom decide a whole field or control: give it a roughness." * is_bare

    def _advised(self, stop: Stop) -> Stop:
        return Stop(f"{stop.reason} {self._advice}".rstrip())
