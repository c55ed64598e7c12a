"""A problem in its own units, in which a step of length 1 changes the cost by about 1."""

import math
from dataclasses import replace

import numpy as np

from symlmm.optimize import sizes
from symlmm.optimize.problem import Problem
from symlmm.types import Array

_SHORTEST_HORIZON = 1 / 20  # of the present one: near 0, no control has a gradient to get away by
_OUTGROWN = 10.0


class Scaling:
    """Measured at one point of the `original`. The drivers work on `problem`.

    A scalar with a positive lower bound counts by its logarithm, so that rate constants many powers
    of ten apart look alike.

    travels    how far each entry is from the guess, or had to move there to matter; but no more
               than its value, since a guess may be absurd
    round_off  that of each entry; both are in the new units
    """

    def __init__(self, original: Problem, point: Array, before: "Scaling | None" = None) -> None:
        self.original, self._origin = original, point
        starts = [part.start for part in original.slices]
        blocks = list(zip(original.blocks, starts, strict=True))
        is_log = np.array(
            [b.is_scalar and (original.lower[k] > 0 or b.is_horizon) for b, k in blocks]
        )
        self._is_log = original.spread(is_log) > 0
        is_horizon = original.spread([block.is_horizon for block in original.blocks]) > 0
        self._lower = np.where(
            is_horizon, np.maximum(original.lower, _SHORTEST_HORIZON * point), original.lower
        )
        self._scale, self._offset = np.ones(len(point)), np.zeros(len(point))
        self.cost, self._units = 1.0, np.ones(1)
        self.sizes = sizes.measure(self._scaled(), self.inward(point), np.where(is_log, 1, np.inf))
        self._scale = original.spread(self.sizes.blocks)
        self.cost = _power_of_two(self.sizes.cost)
        if original.constraints:
            self._units = self.sizes.constraints[original.constraints.owners]
        self._offset = np.where(self._is_log, 0, point)
        self.problem = self._scaled()
        self._first: tuple[Array, Array] = before._first if before else (point, self._scale)
        travels = np.maximum(abs(self.inward(self._first[0])), self._first[1] / self._scale)
        values = np.where(self._is_log, 1, abs(point)) / self._scale
        self.travels, self.round_off = np.minimum(travels, values), sizes.round_off(values)

    def inward(self, point: Array) -> Array:
        values = point - self._offset
        with np.errstate(divide="ignore"):
            values[self._is_log] = np.log(point[self._is_log] / self._origin[self._is_log])
        return values / self._scale

    def outward(self, point: Array) -> Array:
        values = point * self._scale
        logs = np.minimum(values[self._is_log], 500)
        values += self._offset
        values[self._is_log] = self._origin[self._is_log] * np.exp(logs)
        lower, upper = self._limits  # they are to be met exactly
        values = np.where(
            point <= lower, self._lower, np.where(point >= upper, self.original.upper, values)
        )
        return self.original.project(values)

    def multipliers(self, scaled: Array) -> Array:
        return scaled * self.cost / self._units if len(scaled) else scaled

    def is_outgrown_by(self, other: "Scaling") -> bool:
        growth = other.sizes.blocks / self.sizes.blocks
        if self.original.constraints:
            growth = np.append(growth, [1, math.sqrt(other.cost / self.cost)])
        return bool(growth.max() > _OUTGROWN * growth.min())

    def _by_point(self, point: Array, gradient: Array) -> Array:
        return gradient * self._scale * np.where(self._is_log, point, 1)

    def _scaled(self) -> Problem:
        original, rows, smooth = self.original, self.original.constraints, self.original.smooth
        self._limits = self.inward(self._lower), self.inward(original.upper)

        def evaluate(scaled: Array) -> tuple[float, Array]:
            cost, gradient = original.evaluate(point := self.outward(scaled))
            with np.errstate(over="ignore"):
                return cost / self.cost, self._by_point(point, gradient) / self.cost

        if rows:
            values, pullback, spans, slopes = rows.values, rows.pullback, rows.spans, rows.slopes
            rows = replace(
                rows,
                values=lambda scaled: values(self.outward(scaled)) / self._units,
                pullback=lambda scaled, weights: self._by_point(
                    point := self.outward(scaled), pullback(point, weights / self._units)
                ),
                spans=lambda scaled: spans(self.outward(scaled)),
                slopes=slopes
                and (
                    lambda scaled: (
                        self._by_point(point := self.outward(scaled), slopes(point))
                        / self._units[:, None]
                    )
                ),
            )
        return replace(
            original,
            evaluate=evaluate,
            start=self.inward(self._origin),
            lower=self._limits[0],
            upper=self._limits[1],
            constraints=rows,
            smooth=smooth and (lambda scaled: self.inward(smooth(self.outward(scaled)))),
            revise=None,
        )


def _power_of_two(value: float) -> float:
    """So that scaling the cost rounds nothing."""
    return 2.0 ** round(math.log2(min(max(value, 1e-300), 1e300)))
