"""A user's dict of inputs as the arrays that the kernel takes, and derivatives as a dict again."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.arguments import Array, Inputs
from symlmm.errors import InputError
from symlmm.relaxation.grid import Grid, field
from symlmm.relaxation.model import RelaxationModel
from symlmm.relaxation.sweeps import AS_POPULATIONS, AS_VARIABLES


@dataclass(slots=True)
class Fields:
    """All conserved variables or all populations, as one array [key, cell…]."""

    form: int
    keys: Sequence[sp.Expr]
    values: Array

    def require_finite(self, role: str) -> None:
        for key, values in zip(self.keys, self.values, strict=True):
            arguments.finite(values, f"{role} {key}")


@dataclass(slots=True)
class Start:
    """What a run depends on. Its gradient has the same parts."""

    fields: Fields
    parameters: list[float]
    data: dict[sp.Expr, Array]


class Reader:
    def __init__(self, model: RelaxationModel, grid: Grid) -> None:
        self._model, self._grid = model, grid
        self._known = dict.fromkeys((*model.conserved, *model.parameters, *model.populations))

    def stack(self, keys: Sequence[sp.Expr], given: Inputs, role: str) -> Array:
        """These entries of `given`, 0 where absent. It may be the user's own memory."""
        if len(keys) == 1:
            values = given.get(keys[0], 0.0)
            if type(values) is np.ndarray and values.shape == self._grid.shape:
                flags = values.flags
                if values.dtype == np.float64 and flags.c_contiguous and flags.aligned:
                    return values[None]
        return np.array(
            [field(self._grid, given.get(k, 0.0), f"{role} {k}") for k in keys], order="C"
        )

    def fields(self, given: Inputs, role: str, complete: bool) -> Fields:
        conserved, populations = self._model.conserved, self._model.populations
        form, keys = AS_VARIABLES, conserved
        if not given.keys().isdisjoint(populations):
            form, keys = AS_POPULATIONS, populations
            if not given.keys().isdisjoint(conserved):
                raise InputError(
                    f"{role} fields must be conserved variables or populations, not both."
                )
        for key in keys:
            if complete and key not in given:
                raise InputError(
                    f"The inputs lack {key}; "
                    f"give an initial value for each of {arguments.listing(keys)}."
                )
        return Fields(form, keys, self.stack(keys, given, role))

    def start(self, inputs: Any, data: Collection[sp.Expr] = ()) -> Start:
        """The fields may still hold NaN, which the stability screen finds at no extra cost."""
        arguments.keyed(
            inputs, "the inputs", self._known | dict.fromkeys(data) if data else self._known
        )
        parameters = [
            arguments.number(inputs[key], f"The parameter {key}") if key in inputs else default
            for key, default in self._model.parameters.items()
        ]
        arrays = {
            key: arguments.finite(
                field(self._grid, inputs[key], f"The data {key}"), f"The data {key}"
            )
            for key in data
        }
        return Start(self.fields(inputs, "The initial", complete=True), parameters, arrays)

    def data_keys(self, inputs: Any) -> tuple[sp.Expr, ...]:
        """The keys of `inputs` that the model does not know."""
        return tuple(key for key in arguments.keyed(inputs, "the inputs") if key not in self._known)

    def by_symbol(self, start: Start) -> arguments.BySymbol:
        values = arguments.BySymbol(zip(start.fields.keys, start.fields.values, strict=True))
        values.update(zip(self._model.parameters, start.parameters, strict=True))
        values.update(start.data)
        return values
