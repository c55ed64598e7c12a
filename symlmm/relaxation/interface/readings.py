"""Gauges as a user asks for them, and what they read."""

from collections.abc import Mapping

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.arguments import BySymbol
from symlmm.codegen.numeric import evaluated
from symlmm.errors import InputError, UnknownKeyError
from symlmm.relaxation.engine.gauges import Gauges, checked_places, require_room
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array, Variable


class GaugeArray(Gauges):
    """Each of some places at each of some times, by default those of all steps."""

    def __init__(
        self, run: Discretization, places: ArrayLike, times: ArrayLike | None, limit: float
    ) -> None:
        self.places = checked_places(run.grid, places, "gauges")
        if times is None:
            require_room(run, (run.steps + 1) * len(self.places), limit)
            times = run.times(np.arange(run.steps + 1))
        self.times = arguments.times(times, "gauge_times", run.horizon)
        self.layout = len(self.times), len(self.places)
        require_room(run, len(self.times) * len(self.places), limit)
        self.points = (
            np.tile(self.places, (len(self.times), 1)),
            np.repeat(self.times, len(self.places)),
        )
        super().__init__(run, *self.points, limit)


def gauge_array(
    run: Discretization, places: ArrayLike | None, times: ArrayLike | None, limit: float
) -> GaugeArray | None:
    if places is None and times is not None:
        raise InputError("gauge_times needs gauges=, the places to read at.")
    return None if places is None else GaugeArray(run, places, times, limit)


class Readings(BySymbol[Array]):
    """[time, gauge], for a conserved variable, a field, or a formula in them and in `others`."""

    others: Mapping[Variable, Array | float] = {}

    def __missing__(self, key: Variable) -> Array:
        known: dict[Variable, Array | float] = {**self, **self.others}
        if isinstance(key, sp.Expr) and formulas.used(key) <= known.keys():
            return evaluated(key, known) + np.zeros_like(next(iter(self.values())))
        if isinstance(key, sp.Expr):
            lacking = min(formulas.used(key) - known.keys(), key=str)
            named = [key for key in known if not key.is_Dummy]
            raise UnknownKeyError(arguments.unknown(lacking, "the gauges", named))
        return super().__missing__(key)
