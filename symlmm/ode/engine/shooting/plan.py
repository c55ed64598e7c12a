"""The knots and steps of one mesh."""

from dataclasses import dataclass, field, replace

import numpy as np

from symlmm.data.spline import Basis, broken_line
from symlmm.ode.engine.mesh import Mesh, Phases
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Indices

FIRST_INTERVALS = 40
STARTING_STEPS = 4  # BDF5 takes these by Radau's rule. Only many more of its own do better
EXPLICIT_STEPS = 2  # are about as exact as one by that rule
_FEWEST_IN_A_PHASE = 4


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Equal steps between knots."""

    basis: Basis
    steps: Indices
    breaks: Array = field(default_factory=lambda: np.empty(0))  # knots at which a control may jump
    phases: Phases | None = None
    tight: frozenset[int] | None = None
    is_explicit: bool = False

    @property
    def mesh(self) -> Mesh:
        ends = np.append(0, self.steps.cumsum())
        return Mesh(
            tight=self.tight,
            nodes=np.interp(np.arange(ends[-1] + 1), ends, self.basis.knots),
            basis=self.basis,
            restarts=True,
            variable=True,
            capacity=int(ends[-1]),
            phases=self.phases,
            is_explicit=self.is_explicit,
        )

    @property
    def implicit(self) -> "Plan":
        if not self.is_explicit:
            return self
        return replace(self, steps=-(-self.steps // EXPLICIT_STEPS), is_explicit=False)

    def split(self, parts: Indices) -> "Plan":
        ends = np.append(0, parts.cumsum())
        knots = np.interp(np.arange(ends[-1] + 1), ends, self.basis.knots)
        fewer = np.maximum(self.steps // parts, 2 * STARTING_STEPS)
        steps = np.where(self.steps > STARTING_STEPS, np.minimum(fewer, self.steps), self.steps)
        return replace(self, basis=broken_line(knots, self.breaks), steps=np.repeat(steps, parts))


def first_plan(
    problem: StatedProblem,
    cuts: Array,
    phases: Phases | None = None,
) -> Plan:
    """The `cuts` are knots, as are the times of measurements where they are few."""
    ends = np.concatenate([[0], cuts, [1]])
    fewest = _FEWEST_IN_A_PHASE if len(cuts) < FIRST_INTERVALS / _FEWEST_IN_A_PHASE else 1
    counts = np.maximum((FIRST_INTERVALS * np.diff(ends)).round(), fewest if phases else 1)
    places = np.append(0, counts.cumsum())
    knots = np.interp(np.arange(places[-1] + 1), places, ends)
    times = np.unique([s for series in problem.measurements for s in problem.shares(series.times)])
    if 0 < len(times) <= 5 * FIRST_INTERVALS:
        is_apart = (np.diff(times, prepend=0) > 1e-6) & (
            abs(times[:, None] - ends).min(axis=1) > 1e-6
        )
        times = times[is_apart]
        apart = abs(knots[:, None] - times).min(axis=1, initial=1) > 0.3 / FIRST_INTERVALS
        knots = np.union1d([*ends, *knots[apart]], times)
    breaks = cuts[:0] if problem.control_rates else cuts  # a jump would escape a limit on the rate
    return Plan(
        basis=broken_line(knots, breaks),
        steps=np.full(len(knots) - 1, EXPLICIT_STEPS),
        tight=frozenset(),
        breaks=breaks,
        phases=phases,
        is_explicit=True,
    )
