"""Measured series as functions that formulas can call."""

import itertools
import uuid
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias, cast, get_args, overload

import numpy as np
import sympy as sp
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from sympy.printing.printer import Printer

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Array

Kind: TypeAlias = Literal["linear", "hold", "cubic"]

_serials = itertools.count(1)


class Table:
    """A function through the points (times, values), constant beyond its ends.

    kind  "linear"; "hold", where each value lasts until the next time; or "cubic", a smooth spline

    For a function of two arguments, `times` is a pair of lists, and `values` has a row for each
    entry of the first and a column for each entry of the second.

    Called on SymPy expressions, it gives one. Its numbers reach a kernel at run time, so their
    count does not slow the compiler. Called on numbers, it gives numbers.

    >>> Table([0, 2], [1, 5])([-1, 1, 3])
    array([1., 3., 5.])
    >>> Table(([0, 1], [0, 10]), [[0, 10], [1, 21]])(0.5, [0, 10])
    array([ 0.5, 15.5])
    """

    def __init__(
        self, times: ArrayLike | Sequence[ArrayLike], values: ArrayLike, kind: Kind = "linear"
    ) -> None:
        self.kind = arguments.choice(kind, "A table's kind", get_args(Kind))
        self._axes = _axes(times)
        self.times = self._axes[0] if len(self._axes) == 1 else self._axes
        self.values = _values(values, self._axes)
        if self.kind == "hold" and len(self._axes) > 1:
            raise InputError("A table of two arguments is 'linear' or 'cubic', not 'hold'.")
        self._identity = next(_serials), uuid.uuid4().int  # ordered, and unique among processes
        pieces = self.values
        for axis in self._axes:  # each one's turn brings it to the front, and its powers behind
            pieces = _pieces(axis, pieces, self.kind)
            pieces = np.moveaxis(pieces, 0, len(self._axes) - 1)
        self._polynomials = arguments.finite(pieces, "A table's slope")

    @overload
    def __call__(self, argument: ArrayLike, *more: ArrayLike) -> Array: ...
    @overload
    def __call__(self, argument: sp.Expr, *more: sp.Expr) -> sp.Expr: ...
    def __call__(
        self, argument: sp.Expr | ArrayLike, *more: sp.Expr | ArrayLike
    ) -> sp.Expr | Array:
        given, name, count = (argument, *more), "A table's argument", len(self._axes)
        if len(given) != count:
            wanted = "one argument" if count == 1 else "two arguments"
            raise InputError(f"This table takes {wanted}, not {len(given)}.")
        if any(isinstance(each, sp.Basic) for each in given):
            places = (formulas.expression(each, name) for each in given)
            return (PlaneLookup if more else Lookup)(Handle(self), *places, *[0] * count)
        return self._at([arguments.reals(each, name) for each in given], [0] * count)

    def _at(self, places: Sequence[Array], orders: Sequence[int]) -> Array:
        """Its derivative of these orders, as templates/math.c.j2 has it."""
        places = np.broadcast_arrays(*places)
        inside = [np.clip(x, axis[0], axis[-1]) for x, axis in zip(places, self._axes, strict=True)]
        pieces = [
            np.searchsorted(axis, x, side="right") - 1
            for x, axis in zip(inside, self._axes, strict=True)
        ]
        found = np.moveaxis(
            self._polynomials[tuple(pieces)], range(-len(places), 0), range(len(places))
        )
        for k, axis in enumerate(self._axes):
            powers = polynomial.polyder(found, orders[k])
            found = polynomial.polyval(inside[k] - axis[pieces[k]], powers, tensor=False)
            found = found * ((places[k] >= axis[0]) | (orders[k] == 0))
        return found.astype(np.float64)

    def __repr__(self) -> str:
        count = " × ".join(f"{len(axis):,}" for axis in self._axes)
        span = " and ".join(f"{axis[0]:g} to {axis[-1]:g}" for axis in self._axes)
        return f"<Table: {count} {self.kind} values from {span}>"


def _axes(given: ArrayLike | Sequence[ArrayLike]) -> tuple[Array, ...]:
    if isinstance(given, tuple | list) and given and all(map(np.ndim, given)):
        if len(given) != 2:
            raise InputError(
                f"A table has one flat list of times, or a pair of lists; not {len(given)} lists."
            )
        return _rising(given[0], "first arguments"), _rising(given[1], "second arguments")
    return (_rising(cast(ArrayLike, given), "times"),)


def _rising(given: ArrayLike, name: str) -> Array:
    axis = arguments.vector(given, f"A table's list of {name}")
    if len(wrong := np.flatnonzero(np.diff(axis) <= 0)):
        first, second = axis[wrong[0] : wrong[0] + 2]
        fault, advice = "is repeated", f"For a jump use kind='hold', or two close {name}"
        if second < first:
            fault, advice = f"follows {first:g}", "Sort the rows" + " by time" * (name == "times")
        raise InputError(
            f"A table's {name} must rise, but {second:g} at index {wrong[0] + 1} {fault}. {advice}."
        )
    axis.flags.writeable = False
    return axis


def _values(given: ArrayLike, axes: Sequence[Array]) -> Array:
    if len(axes) > 1:
        values = arguments.array(given, "A table's values", tuple(map(len, axes))).copy()
    elif len(values := arguments.vector(given, "A table's list of values")) != len(axes[0]):
        raise InputError(
            f"A table has {len(axes[0]):,} times but {len(values):,} values; "
            "give one value for each time."
        )
    values.flags.writeable = False
    return values


def _pieces(axis: Array, values: Array, kind: Kind) -> Array:
    """Along the first axis, with the powers of the distance from a piece's start as a new last
    one. The last piece is the constant beyond."""
    if kind == "hold" or len(axis) == 1:
        return values[..., None]
    pieces = np.zeros((*values.shape, 2 if kind == "linear" else 4))
    pieces[..., 0] = values
    if kind == "linear":
        with np.errstate(over="ignore", invalid="ignore"):
            pieces[:-1, ..., 1] = (np.diff(values, axis=0).T / np.diff(axis)).T
    else:
        from scipy.interpolate import CubicSpline

        pieces[:-1] = np.moveaxis(CubicSpline(axis, values).c[::-1], 0, -1)
    return pieces


class Handle(sp.AtomicExpr):
    """A table within a formula, and its `number` among those of a kernel."""

    __slots__ = ("number", "table")
    is_commutative, is_number = True, False
    table: Table
    number: int

    def __new__(cls, table: Table, number: int = 0) -> "Handle":
        handle: Handle = super().__new__(cls)
        handle.table, handle.number = table, number
        return handle

    def __getnewargs__(self) -> tuple[Table, int]:
        return self.table, self.number

    def _hashable_content(self) -> tuple[int, ...]:
        return self.number, *self.table._identity

    def _sympystr(self, printer: Printer) -> str:
        return f"table{self.number or ''}"

    def _latex(self, printer: Printer) -> str:
        return r"\operatorname{table}"


class Lookup(sp.Function):
    """Takes a handle, an argument, and the order of the table's derivative there."""

    is_real = True

    @classmethod
    def eval(cls, handle: Handle, argument: sp.Expr, order: sp.Integer) -> sp.Expr | None:
        if not isinstance(handle, Handle):  # SymPy has put a dummy in its place for a moment
            return None
        if order >= handle.table._polynomials.shape[1]:
            return sp.S.Zero
        if argument.is_number and argument.is_real:
            return sp.Float(float(handle.table._at([np.array(float(argument))], [int(order)])))
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        handle, argument, order = self.args
        return Lookup(handle, argument, order + 1) * argument.diff(symbol)

    def _sympystr(self, printer: Printer) -> str:
        handle, argument, order = self.args
        return f"{printer._print(handle)}{chr(39) * order}({printer._print(argument)})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        handle, argument, order = self.args
        text = rf"{printer._print(handle)}{chr(39) * order}\left({printer._print(argument)}\right)"
        return f"{{{text}}}^{{{exp}}}" if exp else text


class PlaneLookup(sp.Function):
    """Takes a handle, two arguments, and the order of the table's derivative by each."""

    is_real = True

    @classmethod
    def eval(cls, handle: Handle, *rest: sp.Expr) -> sp.Expr | None:
        if not isinstance(handle, Handle):
            return None
        places, orders = rest[:2], [*map(int, rest[2:])]
        if (np.array(orders) >= handle.table._polynomials.shape[2:]).any():
            return sp.S.Zero
        if all(x.is_number and x.is_real for x in places):
            return sp.Float(float(handle.table._at([np.array(float(x)) for x in places], orders)))
        return None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        handle, x, y, by_x, by_y = self.args
        along_x = PlaneLookup(handle, x, y, by_x + 1, by_y) * x.diff(symbol)
        return along_x + PlaneLookup(handle, x, y, by_x, by_y + 1) * y.diff(symbol)

    def _sympystr(self, printer: Printer) -> str:
        handle, x, y, *orders = map(printer._print, self.args)
        return f"{handle}{'_' + ''.join(orders) if any(self.args[3:]) else ''}({x}, {y})"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        handle, x, y, *orders = map(printer._print, self.args)
        handle += f"^{{({', '.join(orders)})}}" * any(self.args[3:])
        text = rf"{handle}\left({x}, {y}\right)"
        return f"{{{text}}}^{{{exp}}}" if exp else text


class Confined(sp.Function):
    """Takes a table's handle, an argument and a number: the argument, kept within that piece.

    It leaves the piece only by round-off, so its derivative is the argument's.
    """

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.args[1].diff(symbol)


def numbered(values: Iterable[sp.Basic]) -> dict[Handle, Handle]:
    """The tables in these formulas, each renamed to its place in `packed`."""
    found = sorted(sp.Tuple(*values).atoms(Handle), key=Handle._hashable_content)
    return {handle: Handle(handle.table, number) for number, handle in enumerate(found)}


def packed(tables: Sequence[Table]) -> Array:
    """Where each table starts; then for each its lengths, its degrees, its axes and its pieces."""
    parts = []
    for axes, pieces in ((table._axes, table._polynomials) for table in tables):
        lengths, terms = np.split(np.array(pieces.shape), 2)
        parts.append(np.concatenate([lengths, terms - 1, *axes, pieces.ravel()]))
    starts = np.cumsum([len(parts), *map(len, parts)])[:-1]
    return np.concatenate([starts, *parts], dtype=float)
