"""The arguments of `compile`, and their checks."""

from dataclasses import dataclass

import numpy as np

from symlmm import arguments
from symlmm.data.spline import Spline
from symlmm.errors import InputError
from symlmm.native import machine
from symlmm.native.team import Communicator, Team
from symlmm.relaxation.engine.schedules.discretization import MAX_STEPS, Discretization
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization, fewest_steps
from symlmm.relaxation.statement.grid import Grid, Inflow
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.reflection import require_still_at_wall
from symlmm.relaxation.statement.scheme import Relaxed
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme

MAX_HISTORY = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """As the user gave them. They are checked once all ranks can hear of an error."""

    scheme: Scheme | str | None
    grid: Grid
    horizon: float
    epsilon: float
    steps: int | None
    threads: int | None
    memory_limit: float | None
    comm: Communicator | None
    limiter: bool | None
    controls: Spline | None

    def discretization(self, model: StatedModel) -> Discretization:
        _check_grid(model, self.grid)
        if not isinstance(self.limiter, bool | np.bool_ | None):
            raise InputError(f"limiter must be True or False, not {self.limiter!r}.")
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
        scheme = self._scheme(model, horizon, epsilon, steps)
        if self.limiter and scheme.has_bdf_form:
            raise InputError(
                "The limiter is for the schemes 'relaxed' and 'trapezoidal'; BDF takes "
                "limiter=False."
            )
        if model.water and self.limiter is not None and not self.limiter:
            raise InputError("shallow_water needs its limiter at shorelines; leave out limiter=.")
        kind = RelaxedDiscretization if isinstance(scheme, Relaxed) else Discretization
        return kind(
            model,
            scheme,
            self.grid,
            horizon=horizon,
            epsilon=epsilon,
            steps=steps,
            is_limited=not scheme.has_bdf_form if self.limiter is None else bool(self.limiter),
            spline=self.controls or Spline(),
        )

    def _scheme(
        self, model: StatedModel, horizon: float, epsilon: float, steps: int | None
    ) -> Scheme:
        """Where none is named, the trapezoidal rule serves if the relaxed scheme cannot."""
        is_named = isinstance(self.scheme, str) and self.scheme.strip().lower() == Relaxed()
        if is_named or isinstance(self.scheme, Relaxed | None):
            obstacle = _obstacle(model, self.grid, horizon, epsilon, steps)
            if obstacle is None:
                return Relaxed()
            if is_named:
                raise InputError(f"The scheme 'relaxed' {obstacle}.")
            scheme, advice = as_scheme("trapezoidal"), f", which {obstacle}"
        else:
            scheme, advice = as_scheme(self.scheme), "; name no other"
        if feature := _relaxed_feature(model, self.grid):
            raise InputError(f"{feature} needs a BalanceLaw's scheme 'relaxed'{advice}.")
        _check_multistep(scheme)
        return scheme

    def bytes_allowed(self, team: Team) -> float:
        if self.memory_limit is None:
            return team.memory / 2 / team.size
        return min(arguments.positive(self.memory_limit, "memory_limit"), 0.9 * team.memory)

    def thread_count(self, team: Team) -> int:
        return machine.thread_count(1 if self.threads is None and team.size > 1 else self.threads)


def _obstacle(
    model: StatedModel, grid: Grid, horizon: float, epsilon: float, steps: int | None
) -> str | None:
    """Why the relaxed scheme cannot run."""
    if not isinstance(model, StatedLaw):
        return "is for a BalanceLaw"
    if epsilon > 0:
        return "has no relaxation time: leave epsilon at 0"
    for side in (side for pair in grid.sides for side in pair if isinstance(side, Inflow)):
        if side.values.keys() == set(model.populations):
            return "takes no Inflow of populations: name conserved variables"
    if steps is not None and steps < (fewest := fewest_steps(model, grid, horizon)):
        return f"needs at least {fewest:,} steps here, not {steps:,}: leave out steps="
    return None


def _relaxed_feature(model: StatedModel, grid: Grid) -> str | None:
    """What no other scheme has."""
    if model.water:
        return "shallow_water"
    if model.diffusion:
        return "diffusion="
    if isinstance(model, StatedLaw) and model.points:
        return "A point source"
    return "The side 'open'" if any("open" in pair for pair in grid.sides) else None


def _check_grid(model: StatedModel, grid: Grid) -> None:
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


def _check_multistep(scheme: Scheme) -> None:
    scheme.require_convergent()
    is_implicit_enough = scheme.steps == 1 and scheme.b[0] >= scheme.b[1] > 0
    if not is_implicit_enough and (not scheme.has_bdf_form or scheme.b[0] < 0):
        raise InputError(
            "Relaxation needs 'trapezoidal', or a scheme of BDF form, b = (positive, 0, …, 0), "
            "such as 'bdf2'. Others take the stiff source (E − f)/ε at old levels, and blow up as "
            "ε → 0."
        )
    arguments.integer(scheme.steps, "The scheme's number of steps", 1, MAX_HISTORY)
