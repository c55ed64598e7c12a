"""The penalty ½ weight ∫ (slope)² on a field, a control or an initial state."""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.relaxation.engine.cell_data import CellData
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.statement.setting import underived
from symlmm.types import Array, Variable


class Roughness:
    """Slopes are between neighbours, since central differences would not see a zigzag."""

    def __init__(self, run: Discretization, weights: Mapping[Variable, float]) -> None:
        model, setting = run.model, run.model.setting
        along = dict.fromkeys((*model.conserved, *model.fields), setting.space)
        along |= dict.fromkeys(model.controls, (setting.time,))
        along |= dict.fromkeys(setting.spread, (*setting.space, setting.time))
        self._run = run
        self.terms: list[tuple[Variable, sp.Symbol, float]] = []
        for key, given in arguments.keyed(weights, "roughness").items():
            own = underived(key)
            directions = arguments.keyed({own: None}, "roughness", along) and along[own]
            if key != own and (len(key.variables) > 1 or key.variables[0] not in directions):
                raise InputError(f"roughness takes {own} or a first derivative of it, not {key}.")
            if (weight := arguments.number(given, f"The roughness weight of {key}")) < 0:
                raise InputError(f"The roughness weight of {key} must not be negative.")
            self.terms += [(own, x, weight) for x in (directions if key == own else key.variables)]

    def residuals(self, values: Mapping[Variable, Array]) -> Array:
        """Half their squares are the penalty. They are linear in the values, of one process."""
        found = []
        for key, direction, weight in self.terms:
            axis, weights = self.differences(key, direction)
            own, is_space = values[key], direction != self._run.model.setting.time
            if is_space and "periodic" in self._run.grid.sides[axis]:
                own = np.concatenate([own, np.take(own, [0], axis)], axis)
            found.append((np.sqrt(weight * weights) * np.diff(own, axis=axis)).ravel())
        return np.concatenate([np.empty(0), *found])

    def differences(self, key: Variable, direction: sp.Symbol) -> tuple[int, Array]:
        """Their axis in the key's array, and the weights of their squares."""
        run, setting, grid = self._run, self._run.model.setting, self._run.grid
        is_even = key in setting.controls and key not in setting.spread
        shape = (-1, *(1,) * grid.dimension * (not is_even))
        if direction == setting.time:
            gaps = np.diff(run.basis.sites) * run.horizon
            return 0, (1 if is_even else grid.cell_volume) / gaps.reshape(shape)
        axis = setting.space.index(direction)
        spans = run.basis.integrals.reshape(shape) * run.horizon if key in setting.spread else 1.0
        return axis - grid.dimension, np.asarray(spans * grid.cell_volume / grid.spacing[axis] ** 2)

    def add_to(
        self, values: Mapping[Variable, Array], by: Mapping[Variable, Array], cells: CellData
    ) -> float:
        """Adds this process's share of the derivatives to `by`, and returns that of the penalty."""
        setting, total = self._run.model.setting, 0.0
        for key, direction, weight in self.terms:
            if key not in values:
                raise InputError(f"The roughness of {key} needs it among the inputs.")
            _, weights = self.differences(key, direction)
            if direction == setting.time:
                is_own = key in setting.spread or cells.team.rank == 0
                pulls = weight * is_own * weights * np.diff(values[key], axis=0)
                change = -np.diff(pulls, axis=0, prepend=0, append=0)
            else:
                change = (
                    weight * weights * cells.bending(values[key], setting.space.index(direction))
                )
            by[key][...] += change
            # The penalty is quadratic, and the same with a constant taken off, which saves digits.
            mean = cells.team.sum(float(values[key].mean())) / cells.team.size
            total += float((change * (values[key] - mean)).sum()) / 2
        return total
