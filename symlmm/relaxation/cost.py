"""Costs: a misfit to targets, plus any density in the final state, the initial state and data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from symlmm import arguments
from symlmm.arguments import Array
from symlmm.codegen import expressions
from symlmm.codegen.render import render_module
from symlmm.errors import InputError
from symlmm.native.library import load
from symlmm.relaxation.inputs import Reader
from symlmm.relaxation.model import RelaxationModel


@dataclass(slots=True)
class Sensitivity:
    """A cost's sum over the cells, and the derivatives of that sum."""

    total: float
    by_final: Array
    by_initial: Array | None = None
    by_parameters: Array | None = None
    by_data: Sequence[Array] = ()

    def is_finite(self) -> bool:
        if self.by_initial is None:  # a misfit alone, which is finite if its squares are
            return math.isfinite(self.total)
        parts: Any = (self.total, self.by_final, self.by_initial, self.by_parameters, *self.by_data)
        return all(np.isfinite(part).all() for part in parts)


class Density:
    """A compiled cost density."""

    def __init__(self, model: RelaxationModel, density: Any, data: Sequence[sp.Expr]) -> None:
        fields = (*model.conserved, *model.initial.values(), *expressions.variables(data, "Inputs"))
        known = (*fields, *model.parameters)
        arguments.distinct(known)
        advice = "Give its values among the inputs, as in {x: grid.x}."
        density = expressions.checked(density, "the cost", known, advice)
        moving = (*model.conserved, *model.initial.values(), *model.parameters)
        self.jumps = expressions.hidden_jumps([density], moving)
        ours = expressions.symbols("x{}", len(fields))
        ours += expressions.symbols("p[{}]", len(model.parameters))
        value = expressions.lower(density, dict(zip(known, ours, strict=True)))
        results = [value, *expressions.gradient(value, ours)]
        self._count = len(results)
        code = render_module("density", "density", results=results, field_count=len(fields))
        self._library = load(code)

    def __call__(
        self, final: Array, initial: Array, parameters: list[float], data: Sequence[Array]
    ) -> Sensitivity:
        fields = np.ascontiguousarray([*final, *initial, *data])
        results = np.empty((self._count, *final.shape[1:]))
        pointers = (self._library.ffi.from_buffer("double[]", array) for array in (fields, results))
        self._library.lib.density_evaluate(final[0].size, parameters, *pointers)
        value, by_final, by_initial, by_data, by_parameters = np.split(
            results, 1 + np.cumsum([0, len(final), len(final), len(data)])
        )
        with np.errstate(all="ignore"):
            sums = by_parameters.sum(axis=tuple(range(1, final.ndim)))
            return Sensitivity(float(value.sum()), by_final, by_initial, sums, list(by_data))


class Cost:
    """½ Σ (u − target)² + Σ density, without the factor of the cell volume."""

    def __init__(
        self, model: RelaxationModel, reader: Reader, target: Any, density: Density | None
    ) -> None:
        self.density, self._keys = density, model.conserved
        self.target = None
        if target is not None and arguments.keyed(target, "target", model.conserved):
            self.target = reader.stack(model.conserved, target, "The target")
            self.tracked = [key in target for key in model.conserved]
        elif density is None:
            raise InputError("There is no cost: give target={u: values}, cost=<density>, or both.")

    def __call__(
        self, final: Array, initial: Array | None, parameters: list[float], data: Sequence[Array]
    ) -> Sensitivity:
        found = None
        if self.density is not None and initial is not None:
            found = self.density(final, initial, parameters, data)
        if self.target is not None:
            misfit = final - self.target
            if not all(self.tracked):
                misfit[np.logical_not(self.tracked)] = 0
            flat = misfit.ravel()
            # On long vectors np.dot would wake BLAS threads, which then spin on our cores.
            squares = np.vdot(flat, flat) if flat.size < 8192 else np.einsum("i,i", flat, flat)
            total = float(squares) / 2
            if found is None:
                return Sensitivity(total, misfit)
            found.total += total
            found.by_final += misfit
        assert found is not None
        return found

    def require_finite_target(self) -> None:
        if self.target is not None:
            for key, values in zip(self._keys, self.target, strict=True):
                arguments.finite(values, f"The target {key}")
