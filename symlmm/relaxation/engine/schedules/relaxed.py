"""The steps of the relaxed scheme: all alike, and as long as the law's bounds allow."""

from dataclasses import replace

import numpy as np

from symlmm.relaxation.engine.schedules.discretization import Discretization, whole_steps
from symlmm.relaxation.engine.schedules.timeline import Segment, Stage, Step, Term
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.law import StatedLaw

COURANT = 0.9  # nearer to 1, odd and even cells part
_REACH = 2
# Waves up to this many times `speed` leave the step stable, and up to that many its adjoint.
_SAFE, _SAFE_FOR_ADJOINT = COURANT**-0.5, 1.025


def fewest_steps(law: StatedLaw, grid: Grid, horizon: float) -> int:
    width = min(grid.spacing)
    return whole_steps(horizon * (float(law.speed) + 2 * law.diffusivity / width) / width / COURANT)


class RelaxedTimeline:
    """Step n starts from level n, so the last one moves nothing."""

    fraction, shortest_last_block = 1.0, 1

    def __init__(self, steps: int) -> None:
        self.regular: Step = (stage := Stage((Term(0, 1.0, 1.0),), 1),)
        closing = (replace(stage, closes=True),)
        self.forward = self.discrete = self.continuous = [
            Segment(first=0, last=steps - 1, stages=self.regular, row=0, rows=1),
            Segment(first=steps, last=steps, stages=closing, row=steps, rows=1),
        ]


class RelaxedDiscretization(Discretization):
    """Its levels hold the conserved variables, which stay in their cells."""

    model: StatedLaw

    def _schedule(self, steps: int | None) -> None:
        self.steps = steps or fewest_steps(self.model, self.grid, self.horizon)
        self.dt, self.timeline = self.horizon / self.steps, RelaxedTimeline(self.steps)
        self.shifts = np.zeros((len(self.model.conserved), self.grid.dimension))
        self.slowness, self.is_aligned = [], True
        self.ghosts = self.regular_reach = _REACH

    def safe_headroom(self, with_adjoint: bool) -> float:
        return min(float(self.model.headroom), _SAFE_FOR_ADJOINT if with_adjoint else _SAFE)

    def distance(self, lag: float) -> int:
        return _REACH
