"""A cost that is only a misfit and a roughness, as a problem of least squares."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from symlmm.errors import InputError, IntegrationError
from symlmm.native.machine import readable_size
from symlmm.optimize.fitting.estimates import Estimates
from symlmm.optimize.fitting.gauss_newton import LargeFit
from symlmm.optimize.fitting.metric import Metric, Smoothness
from symlmm.optimize.fitting.problem import Data, Fit, Misfit
from symlmm.relaxation.engine.inversion.linearization import Linearization
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.types import Array, Variable

_ACCURACY = 1e-12  # on a fixed grid, only round-off
_COPIES = 12  # of a Jacobian, that a search and its decompositions hold at a time


class Fitter:
    def __init__(self, study: Study, unknowns: Unknowns) -> None:
        self.study, self.unknowns = study, unknowns
        self.measured = [measured for measured in study.measured if measured]
        self.measurements = [series for own in self.measured for series in own.measurements]
        times, values, weights = (
            np.concatenate([getattr(series, part) for series in self.measurements])
            for part in ("times", "values", "weights")
        )
        counts, numbers = [len(m.times) for m in self.measurements], dict[object, int]()
        kinds = [numbers.setdefault(m.expression, len(numbers)) for m in self.measurements]
        is_estimated = np.repeat(
            [m._estimated_sigma is not None for m in self.measurements], counts
        )
        self.data = Data(
            values, np.sqrt(weights), np.repeat(kinds, counts), np.flatnonzero(is_estimated)
        )
        self._times, self.count = times, int(np.count_nonzero(weights))
        self.knows_sigma = any(series.sigma is not None for series in self.measurements)
        self._last: _Point | None = None

    def at(self, point: Array) -> "_Point":
        if (last := self._last) is None or not np.array_equal(point, last.point):
            self._last = last = _Point(self, point.copy())
        return last

    @cached_property
    def jacobian_bytes(self) -> float:
        rows, count = len(self._times), len(self.unknowns.start)
        if roughness := self.study.roughness:
            rows += len(roughness.residuals(self.unknowns.inputs_at(self.unknowns.start).arrays))
        return 8.0 * _COPIES * (rows + count) * count

    @cached_property
    def fit(self) -> Fit:
        unknowns, runners = self.unknowns, self.study.runners
        if self.jacobian_bytes > runners.room:
            raise InputError(
                f"The Jacobian by {len(unknowns.start):,} unknowns needs a memory_limit of "
                f"{readable_size(self.jacobian_bytes / runners.share)}. Raise that, or have fewer "
                "unknowns: a field may be a formula in a few parameters."
            )
        lower, upper = unknowns.limits
        return Fit(
            evaluate=lambda point, is_careful: self.at(point).misfit,
            times=self._times,
            count=self.count,
            names=[
                f"{key}{list(index) if index else ''}"
                for key, like in unknowns.guess.items()
                for index in np.ndindex(like.shape)
            ],
            is_scalar=np.repeat([not v.ndim for v in unknowns.guess.values()], unknowns.sizes),
            lower=lower,
            upper=upper,
            accuracy=_ACCURACY,
            knows_sigma=self.knows_sigma,
            describe=unknowns.split,
            team=runners.team,
        )

    @property
    def large_fit(self) -> LargeFit:
        lower, upper = self.unknowns.limits
        return LargeFit(
            at=self.at,
            lower=lower,
            upper=upper,
            metric=lambda: Metric([*map(self._smoothness, self.unknowns.guess)]),
            room=self.study.runners.room,
            describe=self.unknowns.split,
        )

    def _smoothness(self, key: Variable) -> Smoothness:
        shape, roughness = self.unknowns.guess[key].shape, self.study.roughness
        weights = np.zeros(len(shape))
        for own, direction, weight in roughness.terms if roughness else ():
            if roughness and own == key:
                axis, each = roughness.differences(key, direction)
                weights[axis] += weight * np.median(each) if each.size else 0
        if weights.any():
            return Smoothness(shape=shape, weights=weights.tolist(), is_in_cost=True)
        return Smoothness(shape=shape, weights=[count**2 for count in shape], is_in_cost=False)

    def estimates(self, point: Array) -> Estimates:
        return Estimates(self.fit, point, [*self.unknowns.guess], self.measurements)


class _Point:
    """The rows of its misfit are the data's, and then the roughness's."""

    def __init__(self, fitter: Fitter, point: Array) -> None:
        self.point, self._study, self._unknowns = point, fitter.study, fitter.unknowns
        self._inputs, self._data = fitter.unknowns.inputs_at(point), fitter.data
        kinds = [(own.expressions, own.sigmas) for own in fitter.measured]
        self._linear = Linearization(fitter.study, self._inputs, fitter.measured, kinds)
        self.fitted = self._linear.values[0]
        self._sigmas = self._linear.values[1, self._data.estimated]
        if not (np.isfinite(self._linear.values).all() and (self._sigmas > 0).all()):
            raise IntegrationError(_undefined(fitter, self.fitted, self._sigmas))
        self.misfit = self._misfit(len(point), self._unknowns.unit_change)

    def _misfit(self, count: int, change: Callable[[int], RunInputs]) -> Misfit:
        """Its slopes are along these changes."""
        linear, estimated, inputs = self._linear, self._data.estimated, self._inputs
        roughness = self._study.roughness

        def of_data() -> tuple[Array, Array]:
            found = linear.changes(count, change)
            return found[0], found[1, estimated]

        data = self._data.misfit(self.fitted, self._sigmas, of_data)
        if not roughness:
            return data

        def of_all() -> tuple[Array, Array]:
            columns = [
                roughness.residuals(_through_formulas(inputs, change(k))) for k in range(count)
            ]
            return np.vstack([data.slopes, np.transpose(columns)]), data.log_slopes

        misses = np.concatenate([data.misses, roughness.residuals(inputs.arrays)])
        return replace(data, misses=misses, derive=of_all)

    def _pulled_back(self, rows: Array, penalized: RunInputs) -> Array:
        """The Jacobian's transpose times `rows`, where the roughness's are those of `penalized`."""
        misfit, estimated, count = self.misfit, self._data.estimated, len(self.fitted)
        weights = np.zeros(self._linear.values.shape)
        weights[0] = rows[:count] * self._data.weights(self._sigmas)
        of_logs = rows[len(misfit.misses) :] - rows[estimated] * misfit.misses[estimated]
        weights[1, estimated] = of_logs / self._sigmas
        by = self._linear.pulled_back(weights)
        if roughness := self._study.roughness:
            by.add(self._study.runners.plain.penalty(self._inputs, roughness, penalized)[1])
        return self._unknowns.flat(by)

    @cached_property
    def gradient(self) -> Array:
        return self._pulled_back(self.misfit.residuals(self.misfit.logs), self._inputs)

    def product(self, direction: Array) -> Array:
        change = self._unknowns.change(direction)
        _through_formulas(self._inputs, change)
        along = self._misfit(1, lambda _: change)
        return self._pulled_back(along.jacobian[:, 0], change)


def _through_formulas(inputs: RunInputs, change: RunInputs) -> dict[Variable, Array]:
    if inputs.formulas:
        inputs.formulas.push_forward(inputs, change)
    return change.arrays


def _undefined(fitter: Fitter, fitted: Array, sigmas: Array) -> str:
    is_bad = ~np.isfinite(fitted)
    is_bad[fitter.data.estimated] |= ~(sigmas > 0)
    points = [(series, time) for series in fitter.measurements for time in series.times]
    series, time = points[k := int(is_bad.argmax())]
    start = f"The measurement of {series.expression} at {series.at}, t = {time:.6g}"
    if not np.isfinite(fitted[k]):
        return f"{start}, is NaN or infinite in the model. Look for a division by zero."
    return (
        f"{start}, has a sigma that is not positive: {series.sigma}. Add a floor to it, as in "
        "a + b*abs(x), and bound its parameters."
    )
