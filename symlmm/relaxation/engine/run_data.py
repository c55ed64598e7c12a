"""A run's fields and controls in the kernel's arrays, and the derivatives by them."""

import math
from collections.abc import Mapping

import numpy as np

from symlmm.data.table import packed
from symlmm.native.calls import allocate
from symlmm.relaxation.engine.cell_data import CellData
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array, Variable


def constant_arrays(run: Discretization, used_data: UsedData) -> dict[str, Array]:
    """By their names in the kernel's problem."""
    found = {"tables": packed([h.table for h in used_data.tables])} if used_data.tables else {}
    if run.model.controls:
        found |= {"knots": run.basis.knots * run.horizon, "basis": run.basis.polynomials.ravel()}
    return found


def array_shapes(
    run: Discretization, used_data: UsedData, shape: tuple[int, ...], halo: int, directions: int
) -> dict[str, tuple[int, ...]]:
    """Of those that change from call to call, and are not empty."""
    size, wide = run.basis.size if run.model.controls else 0, (shape[0] + 2 * halo, *shape[1:])
    found = {
        "rows": (len(used_data.rows), *wide),
        "controls": (len(used_data.even), size),
        "spread": (len(used_data.spread), size, *wide),
        "by_rows": (len(used_data.rows), *shape),
        "by_controls": (len(used_data.even), size),
        "by_spread": (len(used_data.spread), size, *shape),
    }
    if directions:
        given = {name: found[name] for name in ("rows", "controls", "spread")}
        found = {name: (own[0] * (1 + directions), *own[1:]) for name, own in given.items()}
    return {name: shape for name, shape in found.items() if shape[0]}


class RunData:
    def __init__(
        self,
        run: Discretization,
        used_data: UsedData,
        cells: CellData,
        shape: tuple[int, ...],
        halo: int,
        directions: int,
    ) -> None:
        self._used_data, self._cells, self._own = used_data, cells, slice(halo, halo + shape[0])
        shapes = array_shapes(run, used_data, shape, halo, directions)
        self.arrays = {name: allocate(math.prod(s)).reshape(s) for name, s in shapes.items()}

    def fill(self, data: Mapping[Variable, Array], direction: int = 0) -> None:
        """With a `direction` from 1, these are the changes of the data."""
        used, arrays = self._used_data, self.arrays
        rows = self._cells.rows(used.rows, data)
        for k, row in enumerate(rows, start=direction * len(rows)):
            arrays["rows"][k, self._own] = row
        for k, key in enumerate(used.even, start=direction * len(used.even)):
            arrays["controls"][k] = data[key]
        for k, key in enumerate(used.spread, start=direction * len(used.spread)):
            arrays["spread"][k, :, self._own] = data[key]

    def derivatives(self, data: Mapping[Variable, Array]) -> dict[Variable, Array]:
        """After an adjoint sweep. For a control in time alone, this process's share."""
        by = {key: np.zeros(values.shape) for key, values in data.items()}
        used_data = self._used_data
        self._cells.pull_back(used_data.rows, self.arrays.get("by_rows", ()), by)
        for keys, name in ((used_data.even, "by_controls"), (used_data.spread, "by_spread")):
            for k, key in enumerate(keys):
                by[key] += self.arrays[name][k]
        return by
