"""The inputs that an optimizer may change, as one vector."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError
from symlmm.native.team import Team
from symlmm.optimize.problem import Block, Problem
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.interface.inputs import by_symbol
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import Array, Bounds, Numbers, Variable

_FILTER_PASSES = 4


class Unknowns:
    def __init__(
        self,
        model: StatedModel,
        team: Team,
        inputs: RunInputs,
        keys: Sequence[Variable] | None,
        bounds: Bounds | None,
    ) -> None:
        self._model, self._team, self._inputs = model, team, inputs
        values = by_symbol(model, inputs)
        initial = [u for u in inputs.fields.keys if not inputs.is_formula(u)]
        keys = model.controls or initial if keys is None else arguments.sequence(keys, "controls")
        if not arguments.keyed(dict.fromkeys(keys), "controls", values):
            raise InputError("controls is empty; list the symbols that may change.")
        if bound := [key for key in keys if inputs.is_formula(key)]:
            raise InputError(
                f"{bound[0]} is a formula, so list its fields or parameters in controls."
            )
        self.guess = BySymbol((key, np.array(values[key])) for key in keys)
        bounds = arguments.keyed({} if bounds is None else bounds, "bounds", self.guess)
        self._limits = [
            arguments.interval(bounds.get(key, (None, None)), f"The bounds of {key}")
            for key in self.guess
        ]
        self._spread = (values.keys() - {*model.parameters, *model.controls}) | {
            *model.setting.spread
        }
        self.sizes = [value.size for value in self.guess.values()]
        self.start = self.flat(inputs)

    def confine(self, limits: Mapping[Variable, tuple[float, float]]) -> None:
        """Within these too, where they leave any room."""
        for k, key in enumerate(self.guess):
            low, high = limits.get(key, self._limits[k])
            if (low := max(low, self._limits[k][0])) <= (high := min(high, self._limits[k][1])):
                self._limits[k] = low, high

    @property
    def limits(self) -> Array:
        """The lower and the upper bound of each entry, as two rows."""
        return np.repeat(np.transpose(self._limits), self.sizes, axis=1)

    @property
    def has_fields(self) -> bool:
        """Whether any has values in each cell."""
        return not self._spread.isdisjoint(self.guess)

    def flat(self, inputs: RunInputs) -> Array:
        values = by_symbol(self._model, inputs)
        return np.concatenate([np.ravel(values[key]) for key in self.guess])

    def split(self, point: Array) -> BySymbol[Numbers]:
        parts = np.split(point, np.cumsum(self.sizes)[:-1])
        return BySymbol(
            (key, part.reshape(like.shape) if like.ndim else float(part[0]))
            for (key, like), part in zip(self.guess.items(), parts, strict=True)
        )

    def _set(self, inputs: RunInputs, point: Array) -> RunInputs:
        arrays, parameters = inputs.arrays, [*self._model.parameters]
        for key, value in self.split(point).items():
            if isinstance(value, float):
                inputs.parameters[parameters.index(key)] = value
            else:
                arrays[key][...] = value
        return inputs

    def inputs_at(self, point: Array) -> RunInputs:
        found = self._set(self._inputs.mapped(np.copy), point)
        if found.formulas:
            found.formulas.fill(found)
        return found

    def change(self, direction: Array) -> RunInputs:
        """Of the inputs, before it has passed through any formulas."""
        return self._set(self._inputs.mapped(np.zeros_like), direction)

    def unit_change(self, entry: int) -> RunInputs:
        return self.change(np.eye(1, len(self.start), entry)[0])

    def problem(
        self, gradient: Callable[[RunInputs], tuple[float, RunInputs]], filtered: bool = False
    ) -> Problem:
        def evaluate(point: Array) -> tuple[float, Array]:
            cost, derivatives = gradient(self.inputs_at(point))
            return cost, self.flat(derivatives)

        def smooth(point: Array) -> Array:
            return np.concatenate([remove_zigzags(v).ravel() for v in self.split(point).values()])

        lower, upper = self.limits
        return Problem(
            evaluate=evaluate,
            start=self.start,
            lower=lower,
            upper=upper,
            describe=self.split,
            smooth=smooth if filtered else None,
            blocks=[
                Block(size=like.size, is_scalar=not like.ndim, is_spread=key in self._spread)
                for key, like in self.guess.items()
            ],
            team=self._team,
        )


def remove_zigzags(values: ArrayLike) -> Array:
    """Diffuse where neighbouring differences change sign; leave slopes and jumps alone.

    Each pass replaces a value by a mean of itself and its neighbours, so it keeps the sum and any
    bounds, and on a line it cannot raise the total variation.

    >>> remove_zigzags([0.0, 0.0, 1.0, 1.0])
    array([0., 0., 1., 1.])
    """
    result = np.array(values)
    for axis in list(range(result.ndim)) * _FILTER_PASSES:
        line = np.moveaxis(result, axis, 0)
        rise = np.diff(line, axis=0)
        beside = np.pad(rise, [(1, 1)] + [(0, 0)] * (result.ndim - 1))
        opposed = np.maximum(-np.sign(rise) * beside[:-2], -np.sign(rise) * beside[2:])
        flow = np.sign(rise) * np.clip(opposed, 0, abs(rise)) / 4
        line[:-1] += flow
        line[1:] -= flow
    return result
