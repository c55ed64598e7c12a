"""Data that a model is fitted to."""

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Formula


class Measurement:
    """Measured values of an expression. They add ½ Σ weight (expression(t) − value)² to the cost.

    The `times` may be any within the horizon, in any order. A value that is NaN or None is
    missing. `weights` is a number or one a value; 1/σ² suits errors of standard deviation σ.
    """

    def __init__(
        self, expression: Formula, times: ArrayLike, values: ArrayLike, weights: ArrayLike = 1.0
    ) -> None:
        self.expression = formulas.expression(expression, "The measured expression")
        name = f"measurements of {self.expression}"
        times = arguments.vector(times, f"The times of the {name}")
        values = arguments.shaped(values, f"The {name}", times.shape)
        weights = arguments.shaped(weights, f"The weights of the {name}", times.shape)
        present = ~np.isnan(values)
        if not present.any():
            raise InputError(f"All {name} are missing; leave them out.")
        values = arguments.finite(np.where(present, values, 0), f"One of the {name}")
        weights = arguments.finite(np.where(present, weights, 0), f"A weight of the {name}")
        self.times, self.values, self.weights = times[present], values[present], weights[present]
        if self.weights.min() < 0:
            raise InputError(f"The weights of the {name} must not be negative.")

    def __repr__(self) -> str:
        return f"<Measurement of {self.expression} at {len(self.times)} times>"
