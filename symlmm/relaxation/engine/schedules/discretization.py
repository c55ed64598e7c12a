"""The step that a model takes on a grid, and how far each stage reaches."""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

from symlmm.data.spline import Basis, Spline, spline_basis
from symlmm.errors import InputError
from symlmm.relaxation.engine.schedules.timeline import (
    Schedules,
    Step,
    Timeline,
    readers_of,
    stencil_nodes,
)
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.model import StatedModel
from symlmm.schemes.scheme import Scheme
from symlmm.types import Array, Indices

MAX_STEPS = 10**9
_ROUND_OFF = 1e-12
_LONGEST_ALIGNED_SHIFT = 8


class Discretization:
    """Everything about a run but its data and its use of the machine."""

    def __init__(
        self,
        model: StatedModel,
        scheme: Scheme,
        grid: Grid,
        *,
        horizon: float,
        epsilon: float,
        steps: int | None,
        is_limited: bool,
        spline: Spline,
    ) -> None:
        self.model, self.scheme, self.grid = model, scheme, grid
        self.horizon, self.epsilon, self.is_limited = horizon, epsilon, is_limited
        self.spline = spline
        self.velocities = np.array(model.velocity_matrix, dtype=float)
        self._schedule(steps)

    @property
    def field_count(self) -> int:
        """Of a level."""
        return len(self.shifts)

    def _schedule(self, steps: int | None) -> None:
        model, scheme, grid, is_limited = self.model, self.scheme, self.grid, self.is_limited
        if model.slowness:
            steps = self._stretch(steps)
        self.slowness = (1 / abs(self.velocities).max(axis=0)).tolist() if model.slowness else []
        rates = self.velocities / grid.spacing
        if steps is None:
            self.dt = _aligned_step(rates)
            length = self.horizon / self.dt
            _require_few_enough(length)
            length = float(_snapped(length)) or length
        else:
            length = steps
            self.dt = self.horizon / length
        self.steps = math.ceil(length)
        self.timeline: Schedules = Timeline(
            scheme, self.steps, length - self.steps + 1 if length > 1 else length, is_limited
        )
        self.shifts = _snapped(rates * self.dt)  # in cells a step, for each population and axis
        self.is_aligned = bool((self.shifts % 1 == 0).all())
        self._half_stencil = len(stencil_nodes(scheme)) // 2
        self.ghosts = max(
            self.distance(term.lag)
            for segment in (*self.timeline.forward, *self.timeline.continuous)
            for stage in (*segment.stages, *self.timeline.regular)
            for term in stage.terms
        )
        self._check_ghosts()
        self.regular_reach = self.distance(1)

    @cached_property
    def basis(self) -> Basis:
        """Of the controls, over shares of the horizon."""
        return spline_basis(self.spline.shares, self.spline.degree)

    def _stretch(self, steps: int | None) -> int:
        """Raise the velocities until every step moves by one cell along each axis."""
        length = self.horizon * (abs(self.velocities) / self.grid.spacing).max()
        fewest = whole_steps(length)
        if steps is None or steps >= fewest:
            steps = steps or fewest
            self.velocities = np.sign(self.velocities) * self.grid.spacing * steps / self.horizon
        return steps

    def _check_ghosts(self) -> None:
        for count, sides in zip(self.grid.shape, self.grid.sides, strict=True):
            if self.ghosts > (4 * count + 64 if "periodic" in sides else count):
                raise InputError(
                    f"One step reaches {self.ghosts:,} cells far, too far for an axis of {count:,} "
                    "cells. Use more steps, or more cells and steps."
                )

    def distance(self, lag: float) -> int:
        """The farthest cell that a term with this lag reads."""
        shifts = min(abs(lag), 1) * abs(self.shifts)  # a longer lag repeats the shift of one step
        reach = np.ceil(shifts) + (self._half_stencil - 1) * (shifts % 1 != 0)
        return math.ceil(abs(lag)) * int(reach.max())

    def margins(self, step: Step) -> tuple[list[int], int]:
        """How much wider than a step's result each of its stages must be, and the level before."""
        depths = [0] * len(step)
        for k in reversed(range(len(step) - 1)):
            readers = readers_of(step[k].slot, step[k + 1 :])
            depths[k] = max(depths[k + 1 + i] + self.distance(term.lag) for i, term in readers)
        # No step counts for less than a regular one, so older levels are that much wider.
        needs = (
            depth + self.distance(term.lag) - term.slot * self.regular_reach
            for stage, depth in zip(step, depths, strict=True)
            for term in stage.terms
            if term.slot < self.scheme.steps
        )
        return depths, max(self.regular_reach, *needs)

    def times(self, levels: Indices) -> Array:
        return np.where(levels == self.steps, self.horizon, levels * self.dt)


def _require_few_enough(steps: float) -> None:
    if not steps <= MAX_STEPS:
        raise InputError(f"This horizon takes {steps:.3g} steps, over the limit of {MAX_STEPS:,}.")


def whole_steps(length: float) -> int:
    _require_few_enough(length)
    return max(math.ceil(_snapped(length)), 1)


def _snapped(values: Array | float) -> Array:
    whole = np.round(values)
    return np.where(abs(values - whole) <= _ROUND_OFF * abs(whole), whole, values)


def _aligned_step(rates: Array) -> float:
    """The shortest step that moves all populations by whole cells, else the fastest by one."""
    fastest = float(abs(rates).max())
    ratios = [
        Fraction(r).limit_denominator(_LONGEST_ALIGNED_SHIFT) for r in rates.ravel() / fastest
    ]
    cells = math.lcm(*(ratio.denominator for ratio in ratios))
    aligned = cells <= _LONGEST_ALIGNED_SHIFT and not (_snapped(rates / fastest * cells) % 1).any()
    return (cells if aligned else 1) / fastest
