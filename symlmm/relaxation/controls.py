"""The inputs that an optimizer may change, as one vector."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.arguments import Array, BySymbol
from symlmm.errors import InputError
from symlmm.optimize.problem import Problem
from symlmm.relaxation.inputs import Reader, Start
from symlmm.relaxation.team import Team

_FILTER_PASSES = 4


class Controls:
    def __init__(
        self, reader: Reader, team: Team, start: Start, keys: Sequence[sp.Expr] | None, bounds: Any
    ) -> None:
        self._reader, self._team, self._start = reader, team, start
        values = reader.by_symbol(start)
        keys = start.fields.keys if keys is None else arguments.sequence(keys, "controls")
        if not arguments.keyed(dict.fromkeys(keys), "controls", values):
            raise InputError("controls is empty; list the symbols that may change.")
        self.guess = BySymbol((key, np.array(values[key])) for key in keys)
        bounds = arguments.keyed({} if bounds is None else bounds, "bounds", self.guess)
        self._limits = [
            arguments.interval(bounds.get(key, (None, None)), f"The bounds of {key}")
            for key in self.guess
        ]
        self._sizes = [value.size for value in self.guess.values()]

    def _flat(self, values: BySymbol) -> Array:
        return np.concatenate([np.ravel(values[key]) for key in self.guess])

    def _split(self, point: Array) -> BySymbol:
        parts = np.split(point, np.cumsum(self._sizes)[:-1])
        return BySymbol(
            (key, part.reshape(like.shape) if like.ndim else float(part[0]))
            for (key, like), part in zip(self.guess.items(), parts, strict=True)
        )

    def start_at(self, point: Array) -> Start:
        values = self._reader.by_symbol(self._start) | self._split(point)
        return self._reader.start(values, self._start.data)

    def problem(
        self, gradient: Callable[[Start], tuple[float, Start]], filtered: bool = False
    ) -> Problem:
        def evaluate(point: Array) -> tuple[float, Array]:
            cost, derivatives = gradient(self.start_at(point))
            return cost, self._flat(self._reader.by_symbol(derivatives))

        def smooth(point: Array) -> Array:
            parts = self._split(point).items()
            return self._flat(BySymbol((key, remove_zigzags(part)) for key, part in parts))

        lower, upper = np.repeat(np.transpose(self._limits), self._sizes, axis=1)
        # Every rank holds the parameters, but they must count once in a dot product.
        counted = [like.ndim > 0 or self._team.rank == 0 for like in self.guess.values()]
        return Problem(
            evaluate,
            self._flat(self.guess),
            lower,
            upper,
            self._split,
            smooth=smooth if filtered else None,
            team=self._team if self._team.size > 1 else None,
            counted=np.repeat(counted, self._sizes),
        )


def remove_zigzags(values: Any) -> Array:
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
