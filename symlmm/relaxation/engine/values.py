"""The checked values that a run starts from, in the arrays that the kernel takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from symlmm.relaxation.engine.costs.density import compiled
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.statement.setting import Setting
from symlmm.types import Array, Variable


@dataclass(slots=True, kw_only=True)
class Fields:
    """All conserved variables or all populations, as one array [key, cell…]."""

    form: Form
    keys: Sequence[Variable]
    values: Array


class InputFormulas:
    """The fields, and then the initial values, that follow formulas in the other inputs."""

    def __init__(
        self, setting: Setting, formulas: Mapping[Variable, sp.Expr], mesh: Sequence[Array]
    ) -> None:
        self.formulas, self._mesh, self._parameters = formulas, mesh, setting.parameters
        self._fields = {
            key: [field for field in setting.fields if value.has(field)]
            for key, value in formulas.items()
        }
        self._densities = {
            key: compiled(value, (*self._fields[key], *setting.space), setting.parameters)
            for key, value in formulas.items()
        }

    def fill(self, inputs: "RunInputs") -> None:
        for key in self.formulas:
            inputs.arrays[key][...] = self._pointwise(key, inputs)[0]

    def pull_back(
        self, inputs: "RunInputs", by: Mapping[Variable, Array], by_parameters: Array
    ) -> None:
        """Adds to the derivatives by what the formulas read."""
        for key in reversed(list(self.formulas)):
            of_fields, of_parameters = self._slopes(key, inputs)
            by_parameters += (
                of_parameters.reshape(len(by_parameters), by[key].size) @ by[key].ravel()
            )
            for field, slope in of_fields.items():
                by[field][...] += slope * by[key]

    def push_forward(self, inputs: "RunInputs", change: "RunInputs") -> None:
        """Sets the formulas' changes from those of what they read."""
        arrays = change.arrays
        for key in self.formulas:
            of_fields, of_parameters = self._slopes(key, inputs)
            moved = np.flatnonzero(change.parameters)
            arrays[key][...] = sum(of_parameters[k] * change.parameters[k] for k in moved)
            for field, slope in of_fields.items():
                arrays[key] += slope * arrays[field]

    def _pointwise(self, key: Variable, inputs: "RunInputs") -> Array:
        fields = [*(inputs.data[field] for field in self._fields[key]), *self._mesh]
        return self._densities[key].pointwise(fields, inputs.parameters)

    def _slopes(self, key: Variable, inputs: "RunInputs") -> tuple[dict[Variable, Array], Array]:
        rows = self._pointwise(key, inputs)
        of_fields = dict(zip(self._fields[key], rows[1:], strict=False))
        return of_fields, rows[len(rows) - len(self._parameters) :]


@dataclass(slots=True, kw_only=True)
class RunInputs:
    """What a run depends on, all of it finite. Its gradient, or a change, has the same parts."""

    fields: Fields
    parameters: list[float]
    data: dict[Variable, Array]  # fields, controls' coefficients, and the data of costs
    formulas: InputFormulas | None = None

    @property
    def arrays(self) -> dict[Variable, Array]:
        """All but the parameters, to read or to write."""
        return dict(zip(self.fields.keys, self.fields.values, strict=True)) | self.data

    def is_formula(self, key: Variable) -> bool:
        return self.formulas is not None and key in self.formulas.formulas

    def mapped(self, function: Callable[[Array], Array]) -> "RunInputs":
        return RunInputs(
            fields=replace(self.fields, values=function(self.fields.values)),
            parameters=function(np.array(self.parameters, float)).tolist(),
            data={key: function(values) for key, values in self.data.items()},
            formulas=self.formulas,
        )

    def add(self, other: "RunInputs") -> None:
        for key, values in self.arrays.items():
            values += other.arrays[key]
        self.parameters = np.add(self.parameters, other.parameters).tolist()
