"""The program in units in which every variable, row and the cost have about size 1."""

import numpy as np

from symlmm.ode.engine.shooting.pieces import Pieces
from symlmm.ode.engine.shooting.sizes import measured
from symlmm.ode.engine.shooting.transcription import Transcription, View
from symlmm.optimize.drivers.uno import Ending
from symlmm.types import Array, Indices

_COST_WEIGHT = 100  # beside the barrier, which has a term for each bound at each knot
_FAR = 2  # sizes from 0: such a quantity counts from its first value
_STEEPER = 10  # than at a sample: the most that a constraint's size may be taken from elsewhere


class Scaled:
    """Measured at a point. `before` holds the sizes at an earlier one, if there was any."""

    def __init__(self, program: Transcription, point: Array, before: Array | None = None) -> None:
        self.program, kinds = program, program.variables.kinds
        slope = abs(program.plain.gradient(point))
        firsts, self.sizes = measured(program, point, before)
        self.variables, starts = self.sizes[kinds], firsts[kinds]
        is_offset = abs(starts - program.origins) > _FAR * self.variables
        self._origins = np.where(is_offset, starts, program.origins)
        slopes, numbers = self._slopes(program.pieces), program.constraint_of
        self.constraints = np.zeros(max(numbers.max() + 1, len(program.problem.constraints)) + 1)
        np.maximum.at(self.constraints, numbers, slopes)
        self.constraints[self.constraints == 0] = self.constraints[-1] = 1  # the last is for none
        self.of_samples = self.constraint_sizes(program.pieces, numbers, slopes)
        on_rows = self.of_samples[program.is_row]
        self.row_sizes = np.append(self.variables[program.variables.first_state :], on_rows)
        self.jacobian_pattern = program.jacobian_pattern
        first, second = self.hessian_pattern = program.hessian_pattern
        curvatures = program.plain.hessian(point, 1.0, 0 * self.row_sizes)
        bending = abs(curvatures) @ (self.variables[first] * self.variables[second]) / 2
        self.cost_size = (
            float(slope @ self.variables + bending * (1 if before is None else 1e-4)) or 1.0
        )
        self.unit = self.cost_size / _COST_WEIGHT
        self.limits, self.row_limits = self.inward(program.limits), program.row_limits.copy()

    def view(self) -> View:
        return View(self.program, self.variables, self._origins, self.row_sizes, self.unit)

    def _slopes(self, pieces: Pieces) -> Array:
        """How much each sample changes with a unit of the variable that it depends on most."""
        units = self.sizes[self.program.variables.direction_kinds]
        return abs(pieces.sample_jacobians * units).max(axis=1, initial=0)

    def constraint_sizes(
        self, pieces: Pieces, constraints: Indices, slopes: Array | None = None
    ) -> Array:
        """For samples of these constraints. One may be far steeper where it does not matter."""
        local = np.fmax(self._slopes(pieces) if slopes is None else slopes, abs(pieces.samples))
        whole = self.constraints[constraints]
        return np.where(local > 0, np.minimum(_STEEPER * local, whole), whole)

    def inward(self, point: Array) -> Array:
        return (point - self._origins) / self.variables

    def outward(self, point: Array) -> Array:
        return np.clip(point * self.variables + self._origins, *self.program.limits)

    def unscaled(self, ending: Ending) -> Ending:
        return Ending(
            point=self.outward(ending.point),
            multipliers=ending.multipliers * self.unit / self.row_sizes,
            bound_multipliers=ending.bound_multipliers * self.unit / self.variables,
            reason=ending.reason,
            failure=ending.failure,
        )

    def misses(self) -> Array:
        """Of each sample of a constraint, at the program's last point."""
        return self.program.misses() / self.of_samples

    def violation(self, point: Array) -> float:
        """Of the worst row, at a point in the user's units."""
        rows = self.program.plain.rows(point) / self.row_sizes
        return float(np.maximum(rows, np.where(self.row_limits[0] == 0, -rows, 0)).max())

    def gap(self, ending: Ending) -> float:
        """What the cost could gain at first order within a unit of each variable."""
        program, point, pushes = self.program, ending.point, ending.bound_multipliers
        (rows, columns), plain = self.jacobian_pattern, program.plain
        held = np.bincount(columns, plain.jacobian(point) * ending.multipliers[rows], program.size)
        residual = abs(plain.gradient(point) + held + pushes) @ self.variables
        room = abs(np.where(pushes > 0, program.limits[1], program.limits[0]) - point)
        slack = abs(pushes) @ np.minimum(room, self.variables)
        return float(residual + slack + abs(ending.multipliers) @ abs(plain.rows(point)))

    def transitions(self) -> Array:
        """[piece, state, state]: how each passes a change of its start on, in these units."""
        states, sizes = self.program.states, self.sizes[: self.program.states]
        return self.program.pieces.end_jacobians[:-1, :-1, :states] * (sizes / sizes[:, None])
