"""Costs: a misfit to targets, plus any density in the final state, the initial state and data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import sympy as sp

from symlmm import arguments, formulas
from symlmm.codegen import expressions
from symlmm.codegen.jumps import hidden_jumps
from symlmm.codegen.render import render_module
from symlmm.native.handles import Pointer
from symlmm.native.library import Library, load
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import Array, Variable


@dataclass(slots=True, kw_only=True)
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
        parts = (self.total, self.by_final, self.by_initial, self.by_parameters, *self.by_data)
        return all(part is None or np.isfinite(part).all() for part in parts)


class _DensityFunctions(Protocol):
    def density_evaluate(
        self, count: int, parameters: list[float], /, *arrays: Pointer
    ) -> None: ...


class Density:
    """A compiled cost density."""

    def __init__(self, model: StatedModel, density: sp.Expr, data: Sequence[Variable]) -> None:
        fields = (*model.conserved, *model.initial.values(), *formulas.variables(data, "Inputs"))
        known = (*fields, *model.parameters)
        arguments.distinct(known)
        advice = "Give its values among the inputs, as in {x: grid.x}."
        density = expressions.checked(density, "the cost", known, advice)
        moving = (*model.conserved, *model.initial.values(), *model.parameters)
        self.jumps = hidden_jumps([density], moving)
        ours = expressions.symbols("x{}", len(fields))
        ours += expressions.symbols("p[{}]", len(model.parameters))
        value = expressions.lower(density, dict(zip(known, ours, strict=True)))
        results = [value, *expressions.gradient(value, ours)]
        self._count = len(results)
        code = render_module(
            "density",
            "density",
            expressions.may_fuse([value]),
            results=results,
            field_count=len(fields),
        )
        self._library: Library[_DensityFunctions] = load(code)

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
            return Sensitivity(
                total=float(value.sum()),
                by_final=by_final,
                by_initial=by_initial,
                by_parameters=sums,
                by_data=list(by_data),
            )


@dataclass(slots=True, kw_only=True)
class Cost:
    """½ Σ (u − target)² + Σ density, without the factor of the cell volume."""

    target: Array | None  # for every conserved variable, of which only the `tracked` ones count
    tracked: list[bool]
    density: Density | None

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
                return Sensitivity(total=total, by_final=misfit)
            found.total += total
            found.by_final += misfit
        assert found is not None
        return found
