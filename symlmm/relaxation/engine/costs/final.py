"""A misfit to targets, plus any density in the final state, the initial state and data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symlmm import arguments, formulas
from symlmm.codegen.jumps import hidden_jumps
from symlmm.relaxation.engine.costs.density import Density
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import Array, Variable

DATA_ADVICE = "Give its values among the inputs, as in {x: grid.x}."


def sum_of_squares(values: Array) -> float:
    flat = values.ravel()
    # On long vectors np.dot would wake BLAS threads, which then spin on our cores.
    return float(np.vdot(flat, flat) if flat.size < 8192 else np.einsum("i,i", flat, flat))


@dataclass(slots=True, kw_only=True)
class Sensitivity:
    """A cost's sum over the cells, and the derivatives of that sum."""

    total: float
    by_final: Array
    by_initial: Array | None = None
    by_parameters: Array | None = None
    by_rows: Sequence[Array] = ()

    def is_finite(self) -> bool:
        if self.by_initial is None:  # a misfit alone, which is finite if its squares are
            return math.isfinite(self.total)
        parts = (self.total, self.by_final, self.by_initial, self.by_parameters, *self.by_rows)
        return all(part is None or np.isfinite(part).all() for part in parts)


class FinalDensity:
    """Its `rows` are what it reads of a cell besides the two states."""

    def __init__(
        self, model: StatedModel, density: sp.Expr, data: Sequence[Variable], horizon: float
    ) -> None:
        states = (*model.conserved, *model.initial.values())
        arguments.distinct((*states, *formulas.variables(data, "Inputs"), *model.setting.declared))
        density = model.setting.checked(
            density, "the cost", (*states, *data), DATA_ADVICE, with_controls=False
        ).xreplace({**{key: key for key in states}, model.setting.time: sp.Float(horizon)})
        self.jumps = hidden_jumps([density], (*states, *model.fields), model.parameters)
        self.rows = sorted(formulas.used(density) - {*states, *model.parameters}, key=str)
        self._density = Density(density, (*states, *self.rows), model.setting.parameters)

    def __call__(
        self, final: Array, initial: Array, parameters: list[float], rows: Sequence[Array]
    ) -> Sensitivity:
        found = self._density([*final, *initial, *rows], parameters)
        by_final, by_initial, by_rows = np.split(found.by_fields, [len(final), 2 * len(final)])
        return Sensitivity(
            total=found.total,
            by_final=by_final,
            by_initial=by_initial,
            by_parameters=found.by_parameters,
            by_rows=list(by_rows),
        )


@dataclass(slots=True, kw_only=True)
class FinalCost:
    """½ Σ (u − target)² + Σ density, without the factor of the cell volume."""

    target: Array | None  # for every conserved variable, of which only the `tracked` ones count
    tracked: list[bool]
    density: FinalDensity | None

    def __call__(
        self, final: Array, initial: Array | None, parameters: list[float], rows: Sequence[Array]
    ) -> Sensitivity:
        found = None
        if self.density is not None and initial is not None:
            found = self.density(final, initial, parameters, rows)
        if self.target is not None:
            misfit = final - self.target
            if not all(self.tracked):
                misfit[np.logical_not(self.tracked)] = 0
            total = sum_of_squares(misfit) / 2
            if found is None:
                return Sensitivity(total=total, by_final=misfit)
            found.total += total
            found.by_final += misfit
        return found or Sensitivity(total=0.0, by_final=np.zeros(final.shape))
