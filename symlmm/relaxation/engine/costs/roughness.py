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

    def add_to(
        self, values: Mapping[Variable, Array], by: Mapping[Variable, Array], cells: CellData
    ) -> float:
        """Adds this process's share of the derivatives to `by`, and returns that of the penalty."""
        run, setting, total = self._run, self._run.model.setting, 0.0
        for key, direction, weight in self.terms:
            if key not in values:
                raise InputError(f"The roughness of {key} needs it among the inputs.")
            is_even = key in setting.controls and key not in setting.spread
            weight *= (cells.team.rank == 0) if is_even else run.grid.cell_volume
            if direction == setting.time:
                gaps = np.diff(run.basis.sites) * run.horizon
                pulls = weight * (np.diff(values[key], axis=0).T / gaps).T
                change = -np.diff(pulls, axis=0, prepend=0, append=0)
            else:
                change = weight * cells.bending(values[key], setting.space.index(direction))
                if key in setting.spread:
                    change = (change.T * run.basis.integrals * run.horizon).T
            by[key][...] += change
            # The penalty is quadratic, and the same with a constant taken off, which saves digits.
            mean = cells.team.sum(float(values[key].mean())) / cells.team.size
            total += float((change * (values[key] - mean)).sum()) / 2
        return total
