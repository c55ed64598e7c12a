"""The misfit to measurements at gauges."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.codegen.jumps import hidden_jumps
from symlmm.data.measurement import Measurement
from symlmm.errors import InputError
from symlmm.relaxation.engine.costs.density import Sum
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.gauges import checked_places
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array, Indices

_VALUE, _WEIGHT = sp.Dummy("value"), sp.Dummy("weight")


class Measured(Observed):
    """All measurements as one list of points, with their `expressions` and estimated `sigmas`."""

    def __init__(
        self, run: Discretization, measurements: Sequence[Measurement], limit: float
    ) -> None:
        model, places = run.model, []
        self.measurements = measurements
        for series in measurements:
            name = f"the measurements of {series.expression}"
            if series.at is None:
                raise InputError(f"Say where {name} were taken, as in Measurement(…, at=2.5).")
            arguments.times(series.times, f"The times of {name}", run.horizon)
            place = checked_places(run.grid, series.at[None], f"The place of {name}")
            places.append(np.repeat(place, len(series.times), axis=0))
        self._ends = np.cumsum([len(series.times) for series in measurements])
        self._misfits = self._kinds(_misfit)
        self.expressions = self._kinds(lambda series: series.expression)
        self.sigmas = self._kinds(lambda series: series._estimated_sigma)
        for misfit in self._misfits:
            known = (*model.conserved, _VALUE, _WEIGHT)
            model.setting.checked(misfit, "a measured expression", known, with_controls=False)
        self.times, self.values, self.weights = (
            np.concatenate([getattr(series, part) for series in measurements])
            for part in ("times", "values", "weights")
        )
        given = {_VALUE: self.values, _WEIGHT: self.weights}
        super().__init__(run, self._misfits, np.vstack(places), self.times, limit, given)
        self.jumps = hidden_jumps(
            self._misfits, (*model.conserved, *model.fields), model.parameters
        )

    def _kinds(self, formula_of: Callable[[Measurement], sp.Expr | None]) -> dict[sp.Expr, Indices]:
        """The points that share each formula."""
        kinds: dict[sp.Expr, list[Indices]] = {}
        for series, end in zip(self.measurements, self._ends, strict=True):
            if (formula := formula_of(series)) is not None:
                kinds.setdefault(formula, []).append(np.arange(end - len(series.times), end))
        return {formula: np.concatenate(points) for formula, points in kinds.items()}

    def __call__(self, read: Array, parameters: list[float]) -> Sum:
        return self.local(self._misfits, read, parameters).weighted(1.0)

    def fitted(self, read: Array, parameters: list[float]) -> list[Array]:
        """The model's value at each time of each measurement."""
        return np.split(self.local(self.expressions, read, parameters).values, self._ends[:-1])


def _misfit(series: Measurement) -> sp.Expr:
    if series.noise != "normal":
        raise InputError(f"noise={series.noise!r} is for ODEs; a flow's measurements take none.")
    square = _WEIGHT * (series.expression - _VALUE) ** 2 / 2
    sigma = series._estimated_sigma
    return square if sigma is None else square / sigma**2 + sp.log(sigma)
