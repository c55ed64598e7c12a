"""Data that a model is fitted to."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Array, Formula


class Measurement:
    """Measured values of an expression. They add ½ Σ weight (expression(t) − value)² to the cost.

    The `times` may be any within the horizon, in any order. For an ODE, `numpy.inf` stands for the
    steady state after it. A value that is NaN or None is missing.
    `weights` is a number or one a value.

    sigma  the errors' standard deviation: a number or one a value, which divides the weights by σ².
           It may be a formula in the parameters and the states, and then adds Σ log σ to the cost
    noise  for an ODE, "laplace" makes it Σ weight |miss|/σ, which outliers disturb less
    at     for a balance law, the gauge's place: a number, or a pair in a plane
    """

    def __init__(
        self,
        expression: Formula,
        times: ArrayLike,
        values: ArrayLike,
        weights: ArrayLike = 1.0,
        *,
        sigma: Formula | ArrayLike | None = None,
        at: ArrayLike | None = None,
        noise: Literal["normal", "laplace"] = "normal",
    ) -> None:
        self.expression = formulas.expression(expression, "The measured expression")
        name = f"measurements of {formulas.brief(self.expression)}"
        times = arguments.vector(times, f"The times of the {name}", may_be_endless=True)
        self.noise = arguments.choice(noise, "noise", ("normal", "laplace"))
        values = arguments.shaped(values, f"The {name}", times.shape)
        weights = arguments.shaped(weights, f"The weights of the {name}", times.shape)
        present = ~np.isnan(values)
        if is_formula := isinstance(sigma, sp.Basic) and not sigma.is_number:
            present &= weights != 0  # its log σ would count as a perfect hit
        if not present.any():
            raise InputError(f"All {name} are missing; leave them out.")
        values = arguments.finite(np.where(present, values, 0), f"One of the {name}")
        weights = arguments.finite(np.where(present, weights, 0), f"A weight of the {name}")
        self.times, self.values, self.weights = times[present], values[present], weights[present]
        if self.weights.min() < 0:
            raise InputError(f"The weights of the {name} must not be negative.")
        self.at = None if at is None else arguments.vector(at, f"The place of the {name}")
        self.sigma: sp.Expr | Array | None = None
        if is_formula:
            self.sigma = formulas.expression(sigma, f"sigma of the {name}")
        elif sigma is not None:
            known = arguments.shaped(sigma, f"sigma of the {name}", times.shape)[present]
            if not ((known > 1e-150) & (known < np.inf)).all():
                raise InputError(f"sigma of the {name} must be positive and finite.")
            self.sigma = known
            self.weights = self.weights / known ** (2 if noise == "normal" else 1)

    @property
    def _estimated_sigma(self) -> sp.Expr | None:
        return self.sigma if isinstance(self.sigma, sp.Expr) else None

    def __repr__(self) -> str:
        return f"<Measurement of {formulas.brief(self.expression)} at {len(self.times)} times>"


def listed(given: Sequence[Measurement] | Measurement) -> tuple[Measurement, ...]:
    found = arguments.sequence([given] if isinstance(given, Measurement) else given, "measurements")
    for series in found:
        if not isinstance(series, Measurement):
            raise InputError(
                f"measurements must be symlmm.Measurement objects, not {series!r:.60}."
            )
    return found
