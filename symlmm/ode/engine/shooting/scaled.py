"""The program in units in which every variable, row and the cost have about size 1."""

import numpy as np

from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.shooting.pieces import Pieces
from symlmm.ode.engine.shooting.sizes import kinds_of, measured
from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.optimize.drivers.uno import Ending
from symlmm.types import Array, Indices

_COST_WEIGHT = 100  # beside the barrier, which has a term for each bound at each knot
_FAR = 2  # sizes from 0: such a quantity counts from its first value
_STEEPER = 10  # than at a sample: the most that a constraint's size may be taken from elsewhere


class Scaled:
    """Measured at a point. `before` holds the scales of an earlier one, if there was any."""

    def __init__(
        self, program: Transcription, point: Array, before: "Scaled | None" = None
    ) -> None:
        self.program, problem = program, program.problem
        program.reach(point, Task.JACOBIANS)
        kinds = kinds_of(program)
        self.sizes: Array
        firsts, self.sizes = measured(program, point, before.sizes if before else None)
        self.variables, starts = self.sizes[kinds], firsts[kinds]
        is_offset = abs(starts - program.origins) > _FAR * self.variables
        self._origins = np.where(is_offset, starts, program.origins)
        slopes = self.slopes(program.pieces)
        self.constraints = np.zeros(len(problem.constraints))
        is_constraint = program.constraint_of >= 0
        np.maximum.at(self.constraints, program.constraint_of[is_constraint], slopes[is_constraint])
        self.constraints[self.constraints == 0] = 1
        self._of_samples = self.constraint_sizes(program.pieces, program.constraint_of)
        on_rows = self._of_samples[program.is_row]
        self.row_sizes = np.concatenate([self.variables[program.free :], on_rows])
        self.jacobian_pattern, self.hessian_pattern = (
            program.jacobian_pattern,
            program.hessian_pattern,
        )
        first, second = self.hessian_pattern
        squares = self.variables[first] * self.variables[second]
        bending = abs(program.hessian(point, 1.0, 0 * self.row_sizes) * squares).sum() / 2
        slope = abs(program.gradient(point)) @ self.variables
        self.cost_size = float(slope + bending * (1e-4 if before else 1)) or 1.0
        self.unit = self.cost_size / _COST_WEIGHT
        self.limits, self.row_limits = self.inward(program.limits), program.row_limits
        self._of_jacobian = (
            self.variables[self.jacobian_pattern[1]] / self.row_sizes[self.jacobian_pattern[0]]
        )
        self._of_hessian = squares

    def slopes(self, pieces: Pieces) -> Array:
        """How much each sample changes with a unit of the variable that it depends on most."""
        units = self.variables[self.program.columns[-1]]
        return abs(pieces.sample_jacobians * units).max(axis=1, initial=0)

    def constraint_sizes(self, pieces: Pieces, constraints: Indices) -> Array:
        """For samples of these constraints. One may be far steeper where it does not matter."""
        whole = np.append(self.constraints, 1)[np.maximum(constraints, -1)]
        local = _STEEPER * np.fmax(self.slopes(pieces), abs(pieces.samples))
        return np.where(local > 0, np.minimum(local, whole), whole)

    def inward(self, point: Array) -> Array:
        return (point - self._origins) / self.variables

    def outward(self, point: Array) -> Array:
        return point * self.variables + self._origins

    def cost(self, point: Array) -> float:
        return self.program.cost(self.outward(point)) / self.unit

    def rows(self, point: Array) -> Array:
        return self.program.rows(self.outward(point)) / self.row_sizes

    def gradient(self, point: Array) -> Array:
        return self.program.gradient(self.outward(point)) * (self.variables / self.unit)

    def jacobian(self, point: Array) -> Array:
        return self.program.jacobian(self.outward(point)) * self._of_jacobian

    def hessian(self, point: Array, weight: float, multipliers: Array) -> Array:
        given = weight / self.unit, multipliers / self.row_sizes
        return self.program.hessian(self.outward(point), *given) * self._of_hessian

    def unscaled(self, ending: Ending) -> Ending:
        return Ending(
            point=np.clip(self.outward(ending.point), *self.program.limits),
            multipliers=ending.multipliers * self.unit / self.row_sizes,
            bound_multipliers=ending.bound_multipliers * self.unit / self.variables,
            reason=ending.reason,
            failure=ending.failure,
        )

    def misses(self) -> Array:
        """Of each sample of a constraint, at the program's last point."""
        return self.program.misses() / self._of_samples

    def violation(self, point: Array) -> float:
        """Of the worst row, at a point in the user's units."""
        rows = self.program.rows(point) / self.row_sizes
        return float(np.maximum(rows, np.where(self.row_limits[0] == 0, -rows, 0)).max())

    def gap(self, ending: Ending) -> float:
        """What the cost could gain at first order within a unit of each variable."""
        program, point, pushes = self.program, ending.point, ending.bound_multipliers
        rows, columns = self.jacobian_pattern
        held = np.bincount(
            columns, program.jacobian(point) * ending.multipliers[rows], program.size
        )
        residual = abs(program.gradient(point) + held + pushes) @ self.variables
        room = abs(np.where(pushes > 0, program.limits[1], program.limits[0]) - point)
        slack = (
            abs(pushes) @ np.minimum(room, self.variables)
            + abs(ending.multipliers * program.rows(point)).sum()
        )
        return float(residual + slack)
