"""A run's fields and controls in the kernel's arrays, and the derivatives by them."""

import math
from collections.abc import Mapping

import numpy as np

from symlmm.data.table import packed
from symlmm.native.calls import allocate
from symlmm.relaxation.engine.cell_data import CellData
from symlmm.relaxation.engine.derivation.inventory import Inventory
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array, Variable


def constant_arrays(run: Discretization, inventory: Inventory) -> dict[str, Array]:
    """By their names in the kernel's problem."""
    found = {"tables": packed(list(inventory.tables))} if inventory.tables else {}
    if run.model.controls:
        found |= {"knots": run.basis.knots * run.horizon, "basis": run.basis.polynomials.ravel()}
    return found


def array_shapes(
    run: Discretization, inventory: Inventory, shape: tuple[int, ...], halo: int
) -> dict[str, tuple[int, ...]]:
    """Of those that change from call to call, and are not empty."""
    size, wide = run.basis.size if run.model.controls else 0, (shape[0] + 2 * halo, *shape[1:])
    found = {
        "rows": (len(inventory.rows), *wide),
        "controls": (len(inventory.even), size),
        "spread": (len(inventory.spread), size, *wide),
        "by_rows": (len(inventory.rows), *shape),
        "by_controls": (len(inventory.even), size),
        "by_spread": (len(inventory.spread), size, *shape),
    }
    return {name: shape for name, shape in found.items() if shape[0]}


class Feed:
    def __init__(
        self,
        run: Discretization,
        inventory: Inventory,
        cells: CellData,
        shape: tuple[int, ...],
        halo: int,
    ) -> None:
        self._inventory, self._cells, self._own = inventory, cells, slice(halo, halo + shape[0])
        shapes = array_shapes(run, inventory, shape, halo)
        self.arrays = {name: allocate(math.prod(s)).reshape(s) for name, s in shapes.items()}

    def fill(self, data: Mapping[Variable, Array]) -> None:
        inventory, arrays = self._inventory, self.arrays
        for k, row in enumerate(self._cells.rows(inventory.rows, data)):
            arrays["rows"][k, self._own] = row
        for k, key in enumerate(inventory.even):
            arrays["controls"][k] = data[key]
        for k, key in enumerate(inventory.spread):
            arrays["spread"][k, :, self._own] = data[key]

    def derivatives(self, data: Mapping[Variable, Array]) -> dict[Variable, Array]:
        """After an adjoint sweep. For a control in time alone, this process's share."""
        by, inventory = (
            {key: np.zeros(values.shape) for key, values in data.items()},
            self._inventory,
        )
        self._cells.pull_back(inventory.rows, self.arrays.get("by_rows", ()), by)
        for keys, name in ((inventory.even, "by_controls"), (inventory.spread, "by_spread")):
            for k, key in enumerate(keys):
                by[key] += self.arrays[name][k]
        return by
