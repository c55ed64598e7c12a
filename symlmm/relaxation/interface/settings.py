"""The arguments of `compile`, and their checks."""

from dataclasses import dataclass

import numpy as np

from symlmm import arguments
from symlmm.data.spline import Spline
from symlmm.errors import InputError
from symlmm.native import machine
from symlmm.native.team import Communicator, Team
from symlmm.relaxation.engine.schedules.discretization import MAX_STEPS, Discretization
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.reflection import require_still_at_wall
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme

MAX_HISTORY = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """As the user gave them. They are checked once all ranks can hear of an error."""

    scheme: Scheme | str
    grid: Grid
    horizon: float
    epsilon: float
    steps: int | None
    threads: int | None
    memory_limit: float | None
    comm: Communicator | None
    limiter: bool
    controls: Spline | None

    def discretization(self, model: StatedModel) -> Discretization:
        scheme = as_scheme(self.scheme)
        _check(model, scheme, self.grid)
        if not isinstance(self.limiter, bool | np.bool_):
            raise InputError(f"limiter must be True or False, not {self.limiter!r}.")
        if self.limiter and scheme.has_bdf_form:
            raise InputError(
                "The limiter is for the scheme 'trapezoidal'; BDF takes limiter=False."
            )
        if not isinstance(self.controls, Spline | None):
            raise InputError(
                f"Here controls must be a symlmm.Spline, not {self.controls!r:.60}. The symbols "
                "belong in the model's controls=."
            )
        horizon = arguments.positive(self.horizon, "horizon")
        epsilon = arguments.number(self.epsilon, "epsilon")
        if epsilon < 0:
            raise InputError(
                f"epsilon is a relaxation time and cannot be negative, as {self.epsilon} is."
            )
        steps = None if self.steps is None else arguments.integer(self.steps, "steps", 1, MAX_STEPS)
        return Discretization(
            model,
            scheme,
            self.grid,
            horizon=horizon,
            epsilon=epsilon,
            steps=steps,
            is_limited=bool(self.limiter),
            spline=self.controls or Spline(),
        )

    def bytes_allowed(self, team: Team) -> float:
        if self.memory_limit is None:
            return team.memory / 2 / team.size
        return min(arguments.positive(self.memory_limit, "memory_limit"), 0.9 * team.memory)

    def thread_count(self, team: Team) -> int:
        return machine.thread_count(1 if self.threads is None and team.size > 1 else self.threads)


def _check(model: StatedModel, scheme: Scheme, grid: Grid) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a symlmm.Grid, not {type(grid).__name__}.")
    if grid.dimension != model.dimension:
        raise InputError(
            f"The grid has {grid.dimension} dimension(s) and the model {model.dimension}. "
            "A plane needs a pair of fluxes for each variable, or velocities that are pairs."
        )
    for axis, sides in enumerate(grid.sides):
        for side, place in zip(sides, (grid.lower[axis], grid.upper[axis]), strict=True):
            if side == "wall" and model.steady:
                require_still_at_wall(model, axis, place)
    scheme.require_convergent()
    is_implicit_enough = scheme.steps == 1 and scheme.b[0] >= scheme.b[1] > 0
    if not is_implicit_enough and (not scheme.has_bdf_form or scheme.b[0] < 0):
        raise InputError(
            "Relaxation needs 'trapezoidal', or a scheme of BDF form, b = (positive, 0, …, 0), "
            "such as 'bdf2'. Others take the stiff source (E − f)/ε at old levels, and blow up as "
            "ε → 0."
        )
    arguments.integer(scheme.steps, "The scheme's number of steps", 1, MAX_HISTORY)
