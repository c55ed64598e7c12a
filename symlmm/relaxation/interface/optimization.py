"""The inputs that an optimizer may change, as one vector."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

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


class ControlVector:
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
        keys = (
            model.controls or inputs.given if keys is None else arguments.sequence(keys, "controls")
        )
        if not arguments.keyed(dict.fromkeys(keys), "controls", values):
            raise InputError("controls is empty; list the symbols that may change.")
        if bound := [key for key in keys if key in inputs.fields.keys and key not in inputs.given]:
            raise InputError(
                f"The initial {bound[0]} is a formula, so list its fields or parameters in "
                "controls."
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
        self._sizes = [value.size for value in self.guess.values()]

    def confine(self, limits: Mapping[Variable, tuple[float, float]]) -> None:
        """Within these too, where they leave any room."""
        for k, key in enumerate(self.guess):
            low, high = limits.get(key, self._limits[k])
            if (low := max(low, self._limits[k][0])) <= (high := min(high, self._limits[k][1])):
                self._limits[k] = low, high

    def _flat(self, values: BySymbol[Numbers]) -> Array:
        return np.concatenate([np.ravel(values[key]) for key in self.guess])

    def _split(self, point: Array) -> BySymbol[Numbers]:
        parts = np.split(point, np.cumsum(self._sizes)[:-1])
        return BySymbol(
            (key, part.reshape(like.shape) if like.ndim else float(part[0]))
            for (key, like), part in zip(self.guess.items(), parts, strict=True)
        )

    def inputs_at(self, point: Array) -> RunInputs:
        values, fields = (
            by_symbol(self._model, self._inputs) | self._split(point),
            self._inputs.fields,
        )
        found = RunInputs(
            fields=replace(fields, values=np.array([values[key] for key in fields.keys])),
            parameters=[float(values[key]) for key in self._model.parameters],
            data={key: np.asarray(values[key]) for key in self._inputs.data},
            start=self._inputs.start,
        )
        if found.start:
            found.start.fill(found)
        return found

    def problem(
        self, gradient: Callable[[RunInputs], tuple[float, RunInputs]], filtered: bool = False
    ) -> Problem:
        def evaluate(point: Array) -> tuple[float, Array]:
            cost, derivatives = gradient(self.inputs_at(point))
            return cost, self._flat(by_symbol(self._model, derivatives))

        def smooth(point: Array) -> Array:
            parts = self._split(point).items()
            return self._flat(BySymbol((key, remove_zigzags(part)) for key, part in parts))

        lower, upper = np.repeat(np.transpose(self._limits), self._sizes, axis=1)
        return Problem(
            evaluate=evaluate,
            start=self._flat(by_symbol(self._model, self._inputs)),
            lower=lower,
            upper=upper,
            describe=self._split,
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
