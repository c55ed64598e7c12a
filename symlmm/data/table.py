"""Measured series as functions that formulas can call."""

import itertools
import uuid
from collections.abc import Iterable, Sequence
from typing import Literal, TypeAlias, get_args, overload

import numpy as np
import sympy as sp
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

    Called on a SymPy expression, it gives one. Its numbers reach a kernel at run time, so their
    count does not slow the compiler. Called on numbers, it gives numbers.

    >>> Table([0, 2], [1, 5])([-1, 1, 3])
    array([1., 3., 5.])
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: Kind = "linear") -> None:
        self.kind = arguments.choice(kind, "A table's kind", get_args(Kind))
        self.times = arguments.vector(times, "A table's list of times")
        self.values = arguments.vector(values, "A table's list of values")
        if len(self.times) != len(self.values):
            raise InputError(
                f"A table has {len(self.times):,} times but {len(self.values):,} values; "
                "give one value for each time."
            )
        if len(wrong := np.flatnonzero(np.diff(self.times) <= 0)):
            first, second = self.times[wrong[0] : wrong[0] + 2]
            fault, advice = "is repeated", "For a jump use kind='hold', or two close times"
            if second < first:
                fault, advice = f"follows {first:g}", "Sort the rows by time"
            raise InputError(
                f"A table's times must rise, but {second:g} at index {wrong[0] + 1} {fault}. "
                f"{advice}."
            )
        self.times.flags.writeable = self.values.flags.writeable = False
        self._identity = next(_serials), uuid.uuid4().int  # ordered, and unique among processes
        self._polynomials = arguments.finite(self._pieces(), "A table's slope")

    def _pieces(self) -> Array:
        """[piece, power of the distance from its time]. The last piece is the constant beyond."""
        if self.kind == "hold" or len(self.times) == 1:
            return self.values[:, None]
        if self.kind == "linear":
            with np.errstate(over="ignore"):
                slopes = np.diff(self.values) / np.diff(self.times)
            return np.column_stack([self.values, np.append(slopes, 0)])
        from scipy.interpolate import CubicSpline

        return np.vstack(
            [CubicSpline(self.times, self.values).c[::-1].T, [self.values[-1], 0, 0, 0]]
        )

    @overload
    def __call__(self, argument: ArrayLike) -> Array: ...
    @overload
    def __call__(self, argument: sp.Expr) -> sp.Expr: ...
    def __call__(self, argument: sp.Expr | ArrayLike) -> sp.Expr | Array:
        if isinstance(argument, sp.Basic):
            return Lookup(Handle(self), formulas.expression(argument, "A table's argument"), 0)
        return self._at(arguments.reals(argument, "A table's argument"), 0)

    def _at(self, places: Array, order: int) -> Array:
        """Its derivative of this order, as `table` in templates/math.c.j2 has it."""
        inside = np.clip(places, self.times[0], self.times[-1])
        pieces = np.searchsorted(self.times, inside, side="right") - 1
        powers = np.polynomial.polynomial.polyder(
            np.moveaxis(self._polynomials[pieces], -1, 0), order
        )
        found = np.polynomial.polynomial.polyval(inside - self.times[pieces], powers, tensor=False)
        return (found * ((places >= self.times[0]) | (order == 0))).astype(np.float64)

    def __repr__(self) -> str:
        span = f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"<Table: {len(self.times):,} {self.kind} values from {span}>"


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
            return sp.Float(float(handle.table._at(np.array(float(argument)), int(order))))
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
    """Where each table starts; then for each its length, its degree, its times and its pieces."""
    parts = [
        np.concatenate([[len(pieces), pieces.shape[1] - 1], times, pieces.ravel()])
        for times, pieces in ((table.times, table._polynomials) for table in tables)
    ]
    starts = np.cumsum([len(parts), *map(len, parts)])[:-1]
    return np.concatenate([starts, *parts], dtype=float)
