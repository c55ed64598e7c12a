"""The checked values that a run starts from, in the arrays that the kernel takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symlmm.relaxation.engine.costs.density import Density, Sum, compiled
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.statement.setting import Setting
from symlmm.types import Array, Variable

_WEIGHT = sp.Dummy("weight")


@dataclass(slots=True, kw_only=True)
class Fields:
    """All conserved variables or all populations, as one array [key, cell…]."""

    form: Form
    keys: Sequence[Variable]
    values: Array


class Start:
    """The initial values that are formulas in fields, coordinates and parameters."""

    def __init__(
        self, setting: Setting, formulas: Mapping[Variable, sp.Expr], mesh: Sequence[Array]
    ) -> None:
        self._fields, self._mesh = setting.fields, mesh
        keys = (_WEIGHT, *setting.fields, *setting.space)
        self.densities: dict[Variable, Density] = {
            u: compiled(_WEIGHT * value, keys, setting.parameters) for u, value in formulas.items()
        }

    def fill(self, inputs: "RunInputs") -> None:
        for u, values in zip(inputs.fields.keys, inputs.fields.values, strict=True):
            if u in self.densities:
                values[...] = self._weighted(u, np.zeros(values.shape), inputs).by_fields[0]

    def pull_back(
        self,
        inputs: "RunInputs",
        by_fields: Array,
        by_parameters: Array,
        by: Mapping[Variable, Array],
    ) -> None:
        for u, weights in zip(inputs.fields.keys, by_fields, strict=True):
            if u in self.densities:
                found = self._weighted(u, weights, inputs)
                by_parameters += found.by_parameters
                for key, share in zip(self._fields, found.by_fields[1:], strict=False):
                    by[key][...] += share

    def _weighted(self, u: Variable, weights: Array, inputs: "RunInputs") -> Sum:
        fields = [weights, *(inputs.data[key] for key in self._fields), *self._mesh]
        return self.densities[u](fields, inputs.parameters)


@dataclass(slots=True, kw_only=True)
class RunInputs:
    """What a run depends on, all of it finite. Its gradient has the same parts."""

    fields: Fields
    parameters: list[float]
    data: dict[Variable, Array]  # fields, controls' coefficients, and the data of costs
    start: Start | None = None

    @property
    def given(self) -> list[Variable]:
        """The initial fields that follow no formula."""
        return [u for u in self.fields.keys if not self.start or u not in self.start.densities]
