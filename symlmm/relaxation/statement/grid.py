"""Uniform grids and what lies beyond their sides."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal, TypeAlias, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Array, Formula, Value, Variable

MAX_CELLS = 2**31
SIDES = (("left", "right"), ("bottom", "top"))


class Inflow:
    """A side beyond which the state is prescribed.

    `values` is keyed by conserved variables, or by all populations. If it names all variables, they
    are the state outside, whose entering waves come in. If it names some, they hold at the side,
    and the others take their values just inside. Each value is a number or a formula in what the
    model declares, and in the conserved variables just inside: `Inflow({m: c * sqrt(h)})` is a
    weir. For a model without space and time, `time` and `position` along the side name symbols.
    """

    def __init__(
        self,
        values: Mapping[Variable, Formula],
        *,
        time: sp.Symbol | None = None,
        position: sp.Symbol | None = None,
    ) -> None:
        formulas.variables(list(arguments.keyed(values, "Inflow's values")), "Inflow's keys")
        self.values = {
            key: formulas.expression(value, f"The inflow of {key}") for key, value in values.items()
        }
        given = [sp.Dummy() if symbol is None else symbol for symbol in (time, position)]
        self.time, self.position = formulas.variables(given, "Inflow's time and position")

    def __repr__(self) -> str:
        return f"Inflow({self.values})"


Side: TypeAlias = Literal["periodic", "outflow", "open", "wall"] | Inflow
Boundary: TypeAlias = Side | Sequence["Boundary"] | Mapping[str, Side]
Sides: TypeAlias = tuple[tuple[Side, Side], ...]  # the low and the high one of each axis


class Grid:
    """Equal cells between `lower` and `upper`, with values at their centres.

    `boundary` is "periodic", "outflow", "open", "wall" or an `Inflow` for all sides; a pair for the
    two ends of a line or the two axes of a plane; or a dict keyed by "left", "right", "bottom" and
    "top". Nothing changes across an "outflow"; beyond an "open" side the initial state stays.

    >>> Grid(0, 1, cells=4).x
    array([0.125, 0.375, 0.625, 0.875])
    >>> Grid((0, 0), (2, 1), cells=(8, 4), boundary=("periodic", ("wall", "outflow"))).shape
    (8, 4)
    """

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        cells: int | Sequence[int],
        boundary: Boundary = "periodic",
    ) -> None:
        self.lower = tuple(map(float, arguments.vector(lower, "lower")))
        self.upper = tuple(map(float, arguments.vector(upper, "upper")))
        self.dimension = len(self.lower)
        counts = tuple(cells) if np.iterable(cells) else (cells,) * self.dimension
        if self.dimension > 2 or not len(self.upper) == len(counts) == self.dimension:
            raise InputError("lower, upper and cells must be three numbers or three pairs.")
        self.shape = tuple(arguments.integer(count, "cells", 1, MAX_CELLS) for count in counts)
        arguments.integer(math.prod(self.shape), "The total number of cells", 1, MAX_CELLS)
        extents = zip(self.lower, self.upper, self.shape, strict=True)
        self.spacing = tuple((high - low) / count for low, high, count in extents)
        if not all(0 < width < math.inf for width in self.spacing):
            corners = " In a plane they are opposite corners, not ranges." * (self.dimension == 2)
            raise InputError(f"upper must lie above lower, not {upper!s} and {lower!s}.{corners}")
        self.cell_volume = math.prod(self.spacing)
        self.sides = _sides(boundary, self.dimension)
        self._origin, self._first_row, self._is_slab = self.lower, 0, False

    @property
    def cells(self) -> int | tuple[int, ...]:
        """The number of cells, a pair in two dimensions."""
        return self.shape if self.dimension == 2 else self.shape[0]

    @property
    def dx(self) -> float:
        return self.spacing[0]

    @property
    def dy(self) -> float:
        return self.spacing[self._second_axis()]

    @property
    def x(self) -> Array:
        """The cell centres along the first axis."""
        return self._centres[0]

    @property
    def y(self) -> Array:
        """The cell centres along the second axis."""
        return self._centres[self._second_axis()]

    @property
    def mesh(self) -> tuple[Array, ...]:
        """The coordinates of every cell: one array an axis, indexed [ix, iy]."""
        return tuple(np.meshgrid(*self._centres, indexing="ij"))

    def _second_axis(self) -> int:
        if self.dimension == 1:
            raise AttributeError("A one-dimensional grid has no y axis.")
        return 1

    @cached_property
    def _centres(self) -> list[Array]:
        axes = zip(self._origin, self.spacing, self.shape, (self._first_row, 0), strict=False)
        centres = [low + (np.arange(first, first + n) + 0.5) * dx for low, dx, n, first in axes]
        for axis in centres:
            axis.flags.writeable = False
        return centres

    def _slab(self, first: int, count: int) -> "Grid":
        """These cells of the first axis, with the very same centres as here."""
        part = copy.copy(self)
        part.__dict__.pop("_centres", None)
        part._first_row, part._is_slab, part.shape = first, True, (count, *self.shape[1:])
        part.lower = (self.lower[0] + first * self.dx, *self.lower[1:])
        part.upper = (self.lower[0] + (first + count) * self.dx, *self.upper[1:])
        return part

    def __repr__(self) -> str:
        parts = (self.lower, self.upper, self.shape, self.sides)
        lower, upper, cells, sides = (part if self.dimension == 2 else part[0] for part in parts)
        return f"Grid({lower}, {upper}, cells={cells}, boundary={sides})"


def field(grid: Grid, value: Value, name: str) -> Array:
    """A number, array or function of space as values on the grid; NaN is not looked for."""
    if arguments.is_function(value):
        return arguments.sample(value, name, *grid.mesh)
    if grid._is_slab and not np.isscalar(value):
        name = f"{name}, on solver.local_grid,"
    return arguments.shaped(value, name, grid.shape)


def _sides(boundary: Boundary, dimension: int) -> Sides:
    names = SIDES[:dimension]
    axes: tuple[tuple[Boundary, Boundary], ...]
    if isinstance(boundary, Mapping):
        if set(boundary) != {name for axis in names for name in axis}:
            raise InputError(f"boundary needs the keys {arguments.listing(sum(names, ()))}.")
        axes = tuple((boundary[low], boundary[high]) for low, high in names)
    else:
        axes = (_pair(boundary),) if dimension == 1 else tuple(map(_pair, _pair(boundary)))
    sides = tuple((_side(low), _side(high)) for low, high in axes)
    for axis in sides:
        if axis.count("periodic") == 1:
            raise InputError(f"An axis is periodic on both sides or on neither, not {axis}.")
    return sides


def _side(given: Boundary) -> Side:
    if isinstance(given, Inflow) or given in ("periodic", "outflow", "open", "wall"):
        return cast(Side, given)
    raise InputError(
        "A boundary is 'periodic', 'outflow', 'open', 'wall' or symlmm.Inflow({u: value}), "
        f"not {given!r}."
    )


def _pair(value: Boundary) -> tuple[Boundary, Boundary]:
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise InputError(f"boundary must be one kind, a pair or a dict of sides, not {value!r}.")
    return value[0], value[1]
