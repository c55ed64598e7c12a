"""How far an estimate is from that of an endlessly fine grid, by a fit on twice the cells."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.data.experiment import Experiment
from symlmm.errors import InputError, SymlmmError
from symlmm.relaxation.interface.backend import Backend
from symlmm.relaxation.interface.results import GridError, RelaxationOptimum
from symlmm.relaxation.interface.solving import methods
from symlmm.relaxation.interface.solving.request import Request
from symlmm.types import Array, Inputs, Numbers

_TOLERANCE = 1e-5


def grid_error(backend: Backend, request: Request, best: RelaxationOptimum) -> GridError:
    """Richardson's rule. A run on half the cells tells its order, which lies between 1 and 2."""
    if backend.team.size > 1:
        raise InputError("grid_error cannot be combined with comm=. Fit on a finer grid yourself.")
    found = {key: best[key] for key in best._guess}
    request = replace(request, inputs={**request.inputs, **found}, starts=1, callback=None)
    fine, asked = _on_grid(backend, request, 2)
    refit = methods.optimize(fine, replace(asked, tolerance=max(request.tolerance, _TOLERANCE)))
    if refit._outcome.by_user:
        raise KeyboardInterrupt
    order = 1.0
    if best.fitted:
        with contextlib.suppress(SymlmmError):
            coarse = _misses(*_on_grid(backend, request, 0.5))
            middle, finest = _misses(backend, request), _misses(fine, asked)
            changes = np.linalg.norm(coarse - middle), np.linalg.norm(middle - finest)
            order = math.log2(np.clip(changes[0] / changes[1], 2, 4)) if changes[1] else 2
    errors = BySymbol[Numbers]()
    for key, value in found.items():
        other = (
            refit[key]
            if np.shape(refit[key]) == np.shape(value)
            else _resampled(np.asarray(refit[key]), backend.run.grid.shape)
        )
        errors[key] = np.abs(np.subtract(value, other)) / (1 - 2**-order)
    doubt = None if refit.success else f"The fit on the finer grid ended so: {refit.message}"
    return GridError(errors=errors, order=order, doubt=doubt)


def _misses(backend: Backend, request: Request) -> Array:
    study, shared = backend.checked(request.inputs, request.cost, request.adjoint)
    found = []
    for k, measured in enumerate(study.measured):
        if measured:
            own = study.inputs_of(k, shared)
            fitted = measured.fitted(study.read(measured, own), own.parameters)
            found.append(np.concatenate(fitted) * np.sqrt(measured.weights))
    return np.concatenate(found)


def _on_grid(backend: Backend, request: Request, factor: float) -> tuple[Backend, Request]:
    """With this many times the cells along each axis."""
    other, model = backend.refined(factor), backend.model
    even = {*model.controls} - {*model.setting.spread}

    def moved(inputs: Inputs) -> Inputs:
        return {
            key: value
            if key in even or arguments.is_function(value) or arguments.is_single_number(value)
            else _resampled(arguments.reals(value, str(key)), other.run.grid.shape)
            for key, value in inputs.items()
        }

    cost = replace(
        request.cost,
        target=request.cost.target and moved(request.cost.target),
        experiments=[
            Experiment(moved(each.parameters), each.measurements, initial=moved(each.initial))
            for each in request.cost.experiments
        ],
    )
    return other, replace(request, inputs=moved(request.inputs), cost=cost)


def _resampled(values: Array, shape: tuple[int, ...]) -> Array:
    """Along the last axes, from centres to centres, and with no new extremes."""
    from scipy.interpolate import PchipInterpolator

    low, high = values.min(), values.max()
    for axis, count in enumerate(shape, start=values.ndim - len(shape)):
        old, new = ((np.arange(n) + 0.5) / n for n in (values.shape[axis], count))
        if len(old) < 2:
            values = np.repeat(values, count, axis)
        else:
            values = PchipInterpolator(old, values, axis)(new)
    return np.clip(values, low, high)
