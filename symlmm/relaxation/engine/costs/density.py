"""A formula and its derivatives at many points, compiled."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from symlmm.codegen import expressions
from symlmm.codegen.render import render_module
from symlmm.data.table import numbered, packed
from symlmm.native.handles import Pointer
from symlmm.native.library import Library, load
from symlmm.types import Array, Variable


class _Functions(Protocol):
    def density_evaluate(
        self, count: int, parameters: list[float], /, *arrays: Pointer
    ) -> None: ...


class Sum(NamedTuple):
    """Over all points."""

    total: float
    by_fields: Array
    by_parameters: Array


class Density:
    """Of a checked formula."""

    def __init__(
        self, formula: sp.Expr, fields: Sequence[Variable], parameters: Sequence[Variable]
    ) -> None:
        ours = expressions.symbols("x{}", len(fields))
        ours += expressions.symbols("p[{}]", len(parameters))
        tables = numbered([formula])
        names = dict(zip((*fields, *parameters), ours, strict=True)) | tables
        value = expressions.lower(formula, names)
        results = [value, *expressions.gradient(value, ours)]
        self._count, self._tables = len(results), packed([handle.table for handle in tables])
        fused = expressions.may_fuse([value])
        code = render_module("density", "density", fused, results=results, field_count=len(fields))
        self._library: Library[_Functions] = load(code)

    def pointwise(self, fields: Sequence[Array] | Array, parameters: list[float]) -> Array:
        """A row for the value, and one for the derivative by each field and each parameter."""
        given = np.ascontiguousarray(fields)
        results = np.empty((self._count, *given.shape[1:]))
        arrays = (self._tables, given, results)
        pointers = (self._library.ffi.from_buffer("double[]", array) for array in arrays)
        self._library.lib.density_evaluate(given[0].size, parameters, *pointers)
        return results

    def __call__(self, fields: Sequence[Array] | Array, parameters: list[float]) -> Sum:
        results, count = self.pointwise(fields, parameters), len(fields)
        with np.errstate(all="ignore"):
            sums = results[1 + count :].sum(axis=tuple(range(1, results.ndim)))
            return Sum(float(results[0].sum()), results[1 : 1 + count], sums)


compiled = lru_cache(maxsize=64)(Density)
