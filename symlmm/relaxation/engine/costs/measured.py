"""The misfit to measurements at gauges."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from symlmm import arguments, formulas
from symlmm.codegen.jumps import hidden_jumps
from symlmm.codegen.numeric import evaluated
from symlmm.data.measurement import Measurement
from symlmm.errors import InputError
from symlmm.relaxation.engine.costs.density import Sum, compiled
from symlmm.relaxation.engine.gauges import Gauges, checked_places
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array

_VALUE, _WEIGHT = sp.Dummy("value"), sp.Dummy("weight")


class Measured:
    """All measurements as one list of points. At each it reads the state, and then its `rows`."""

    def __init__(
        self, run: Discretization, measurements: Sequence[Measurement], limit: float
    ) -> None:
        model, setting = run.model, run.model.setting
        self.measurements = measurements
        places: list[Array] = []
        kinds: dict[sp.Expr, list[int]] = {}  # the points that share each formula
        for series in measurements:
            name = f"the measurements of {series.expression}"
            if series.at is None:
                raise InputError(f"Say where {name} were taken, as in Measurement(…, at=2.5).")
            arguments.times(series.times, f"The times of {name}", run.horizon)
            (place,) = checked_places(run.grid, series.at[None], f"The place of {name}")
            points = range(len(places), len(places) + len(series.times))
            kinds.setdefault(_misfit(series), []).extend(points)
            places += [place] * len(points)
        for misfit in kinds:
            known = (*model.conserved, _VALUE, _WEIGHT)
            setting.checked(misfit, "a measured expression", known, with_controls=False)
        times, values, weights = (
            np.concatenate([getattr(series, part) for series in measurements])
            for part in ("times", "values", "weights")
        )
        self.gauges = Gauges(run, np.array(places), times, limit)
        given = (*setting.space, setting.time, _VALUE, _WEIGHT)
        self._given = np.array([*np.transpose(places), times, values, weights])
        used = formulas.used(sp.Tuple(*kinds))
        self.rows = sorted(used - {*model.conserved, *model.parameters, *given}, key=str)
        self.jumps = hidden_jumps(kinds, (*model.conserved, *model.fields), model.parameters)
        self._keys = (*model.conserved, *self.rows, *given)
        self._parameters = setting.parameters
        self._kinds = [
            (compiled(misfit, self._keys, setting.parameters), np.array(points))
            for misfit, points in kinds.items()
        ]

    def __call__(self, read: Array, parameters: list[float]) -> Sum:
        """`read` is [state or row, point]."""
        fields = np.vstack([read, self._given])
        total, by_read, by_parameters = 0.0, np.empty(read.shape), np.zeros(len(parameters))
        for density, points in self._kinds:
            found = density(fields[:, points], parameters)
            total, by_parameters = total + found.total, by_parameters + found.by_parameters
            by_read[:, points] = found.by_fields[: len(read)]
        return Sum(total, by_read, by_parameters)

    def fitted(self, read: Array, parameters: list[float]) -> list[Array]:
        """The model's value at each time of each measurement."""
        ends = np.cumsum([len(series.times) for series in self.measurements])[:-1]
        keys, parts = (*self._keys, *self._parameters), np.vstack([read, self._given])
        return [
            evaluated(series.expression, dict(zip(keys, (*part, *parameters), strict=True)))
            + np.zeros(part.shape[1])
            for series, part in zip(self.measurements, np.split(parts, ends, axis=1), strict=True)
        ]


def _misfit(series: Measurement) -> sp.Expr:
    square = _WEIGHT * (series.expression - _VALUE) ** 2 / 2
    sigma = series._estimated_sigma
    return square if sigma is None else square / sigma**2 + sp.log(sigma)
