"""The program in units in which every variable, row and the cost have about size 1."""

import numpy as np

from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.shooting.program import Program
from symlmm.optimize.uno import Ending
from symlmm.types import Array

_COST_WEIGHT = 100  # beside the barrier, which has a term for each bound at each knot
_NEGLIGIBLE = 1e-6  # of the last scale: a quantity that is only the solver's noise


class Scaled:
    """Measured at a point. `before` holds the scales of an earlier one, if there was any."""

    def __init__(self, program: Program, point: Array, before: "Scaled | None" = None) -> None:
        self.program, problem = program, program.problem
        program.reach(point, Task.JACOBIANS)
        # A quantity is a state, a control or a free parameter.
        counts = [program.mesh.basis.size] * len(problem.controls) + [1] * len(problem.free)
        own = np.repeat(program.states + np.arange(len(counts)), counts)
        self._kinds = np.concatenate([own, np.tile(np.arange(program.states), program.count)])
        self.sizes = self._sizes(point, before)
        self.variables = self.sizes[self._kinds]
        by_direction = self.variables[program.columns[-1]]
        slopes = abs(program.pieces.sample_jacobians * by_direction).max(axis=1, initial=0)
        self.constraints = np.zeros(len(problem.constraints))
        is_constraint = program.constraint_of >= 0
        np.maximum.at(self.constraints, program.constraint_of[is_constraint], slopes[is_constraint])
        self.constraints[self.constraints == 0] = 1
        on_rows = self.constraints[program.constraint_of[program.is_row]]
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

    def _sizes(self, point: Array, before: "Scaled | None") -> Array:
        """Each quantity's largest value. One that is 0 gets its size from those that it touches."""
        program, states, pieces = self.program, self.program.states, self.program.pieces
        sizes, spans = np.zeros((2, self._kinds.max() + 1))
        np.maximum.at(sizes, self._kinds, abs(point - program.origins))
        sizes[:states] = np.maximum(sizes[:states], abs(pieces.ends[0, :-1]))
        if before:
            return np.where(sizes > _NEGLIGIBLE * before.sizes, sizes, before.sizes)
        spans[self._kinds] = np.nan_to_num(np.diff(program.limits, axis=0)[0] / 2, posinf=0)
        sizes[states:] = np.where(sizes > 0, sizes, spans)[states:]
        kinds = self._kinds[program.columns[-1]]
        effects = np.zeros((len(sizes), states))  # of a unit of each on each state, over the run
        np.add.at(effects, kinds, abs(pieces.end_jacobians[:-1, :-1]).sum(axis=0).T)
        np.fill_diagonal(effects, 0)
        drift = abs(pieces.ends[1:-1, :-1] - pieces.starts[1:-1]).sum(axis=0)
        sizes[:states] = np.where(sizes[:states] > 0, sizes[:states], drift)
        while not sizes.all():
            with np.errstate(all="ignore"):
                needed = np.where(
                    effects * sizes[:states] > 0, sizes[:states] / effects, np.inf
                ).min(axis=1)
            found = np.where(needed < np.inf, needed, 0)
            found[:states] = np.where(found[:states] > 0, found[:states], sizes @ effects)
            if not found[sizes == 0].any():
                found[np.flatnonzero(sizes == 0)[-1]] = 1
            sizes = np.where(sizes > 0, sizes, found)
        return sizes

    def inward(self, point: Array) -> Array:
        return (point - self.program.origins) / self.variables

    def outward(self, point: Array) -> Array:
        return point * self.variables + self.program.origins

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
        sizes = np.append(self.constraints, 1)[np.maximum(self.program.constraint_of, -1)]
        return self.program.misses() / sizes

    def violation(self, point: Array) -> float:
        """Of the worst row, at a point in the user's units."""
        rows = self.program.rows(point) / self.row_sizes
        return float(np.maximum(rows, np.where(self.row_limits[0] == 0, -rows, 0)).max())

    def gap(self, ending: Ending) -> float:
        """What the cost could gain at first order within a unit of each variable, as its share."""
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
        return float(residual + slack) / self.cost_size
