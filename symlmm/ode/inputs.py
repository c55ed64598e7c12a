"""A user's dict of controls and parameters as the kernel's vector, and back."""

from typing import Any

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.arguments import Array, BySymbol, Inputs
from symlmm.errors import InputError, warn
from symlmm.ode.sweeps import Sweeps

_WORST_FIT = 0.6  # a spline that misses more of a function than this share is another control


class Packer:
    """The vector holds each control's coefficients, the free parameters, and the fixed ones."""

    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._problem = sweeps, sweeps.setup.problem
        self._basis = sweeps.setup.mesh.basis
        self._known = dict.fromkeys((*self._problem.controls, *self._problem.parameters))
        self.control_count = len(self._problem.controls) * self._basis.size
        self.free_count = self.control_count + len(self._problem.free)

    def parameters(self, inputs: Inputs) -> Array:
        pairs = self._problem.parameters.items()
        return np.array(
            [arguments.number(inputs.get(k, v), f"The parameter {k}") for k, v in pairs]
        )

    def vector(self, inputs: Inputs | None) -> Array:
        inputs = arguments.keyed({} if inputs is None else inputs, "the inputs")
        if states := [key for key in inputs if key in self._problem.dynamics]:
            raise InputError(
                f"{states[0]} is a state, not an input. "
                "To vary its initial value, make that a parameter."
            )
        arguments.keyed(inputs, "the inputs", self._known)
        parameters = self.parameters(inputs)
        controls = [self._coefficients(key, inputs, parameters) for key in self._problem.controls]
        return np.concatenate([*controls, parameters])

    def _coefficients(self, key: sp.Expr, inputs: Inputs, parameters: Array) -> Any:
        if key not in inputs:
            raise InputError(
                f"The inputs lack the control {key}; give a number, a function of time, or "
                f"{self._basis.size} coefficients."
            )
        name = f"The control {key}"
        if arguments.is_function(inputs[key]):
            return self._interpolated(inputs[key], name, self._sweeps.horizon(parameters))
        return arguments.array(inputs[key], name, (self._basis.size,))

    def _interpolated(self, function: Any, name: str, horizon: float) -> Array:
        basis = self._basis
        coefficients = basis.interpolate(arguments.sample(function, name, basis.sites * horizon))
        times, spline = basis.probe(coefficients)
        wanted = arguments.sample(function, name, times * horizon)
        if abs(spline - wanted).sum() > _WORST_FIT * abs(wanted).sum():
            warn(
                f"{name} changes too fast for its {len(basis.first)} spline intervals, which miss "
                "most of it. Compile with more: controls=symlmm.Spline(intervals, degree)."
            )
        return coefficients

    def by_symbol(self, vector: Array) -> BySymbol:
        """A vector without the fixed parameters gives a dict without them."""
        rows = vector[: self.control_count].reshape(-1, self._basis.size).copy()
        values = BySymbol(zip(self._problem.controls, rows, strict=True))
        values.update(
            zip(self._problem.parameters, vector[self.control_count :].tolist(), strict=False)
        )
        return values

    def limits(self) -> Array:
        """The lower and the upper bound of each entry that may change, as two rows."""
        problem = self._problem
        pairs = [
            problem.bounds.get(key, (-np.inf, np.inf)) for key in (*problem.controls, *problem.free)
        ]
        sizes = [self._basis.size] * len(problem.controls) + [1] * len(problem.free)
        return np.repeat(np.reshape(pairs, (-1, 2)), np.array(sizes, dtype=int), axis=0).T
