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
        fields = [field(self._grid, given.get(key, 0.0), f"{role} {key}") for key in keys]
        return np.array(fields, order="C")

    def fields(self, given: Inputs, role: str, complete: bool) -> Fields:
        conserved, populations = self._model.conserved, self._model.populations
        form, keys = AS_VARIABLES, conserved
        if not given.keys().isdisjoint(populations):
            form, keys = AS_POPULATIONS, populations
            if not given.keys().isdisjoint(conserved):
                raise InputError(
                    f"{role} fields must be conserved variables or populations, not both. To "
                    "continue a run, give {f: run[f] for f in model.populations}."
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
        known = self._known | dict.fromkeys(data) if data else self._known
        arguments.keyed(inputs, "the inputs", known)
        arrays = {key: self._data(key, inputs[key]) for key in data}
        fields = self.fields(inputs, "The initial", complete=True)
        return Start(fields, self._parameters(inputs), arrays)

    def _data(self, key: sp.Expr, value: Any) -> Array:
        name = f"The data {key}"
        return arguments.finite(field(self._grid, value, name), name)

    def _parameters(self, given: Inputs) -> list[float]:
        return [
            arguments.number(given[key], f"The parameter {key}") if key in given else default
            for key, default in self._model.parameters.items()
        ]

    def states(self, given: Any) -> tuple[Array, list[float]]:
        """Any number of states, on the grid or not, as columns; and the parameters."""
        keys = self._model.conserved
        arguments.keyed(given, "states", (*keys, *self._model.parameters))
        if missing := [key for key in keys if key not in given]:
            raise InputError(f"states lacks {arguments.listing(missing)}.")
        values = {str(key): given[key] for key in keys}
        if any(map(arguments.is_function, values.values())):
            values = {name: field(self._grid, value, name) for name, value in values.items()}
        shape = max((arguments.reals(v, name).shape for name, v in values.items()), key=len)
        flat = {name: arguments.array(v, name, shape).ravel() for name, v in values.items()}
        columns = np.array([arguments.vector(v, name) for name, v in flat.items()])
        return columns, self._parameters(given)

    def data_keys(self, inputs: Any) -> tuple[sp.Expr, ...]:
        """The keys of `inputs` that the model does not know."""
        return tuple(key for key in arguments.keyed(inputs, "the inputs") if key not in self._known)

    def by_symbol(self, start: Start) -> arguments.BySymbol:
        values = arguments.BySymbol(zip(start.fields.keys, start.fields.values, strict=True))
        values.update(zip(self._model.parameters, start.parameters, strict=True))
        values.update(start.data)
        return values
