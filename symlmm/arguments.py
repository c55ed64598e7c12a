"""Users' numbers, arrays and dicts in; clean values or an error that names the argument out."""

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeGuard, TypeVar, cast

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm.errors import InputError, UnknownKeyError
from symlmm.types import Array, Function, Value, Variable

Item = TypeVar("Item")
Key = TypeVar("Key")
Option = TypeVar("Option", bound=str)

_NO_NUMBERS = np.timedelta64 | np.datetime64 | np.complexfloating


def integer(value: object, name: str, low: int, high: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must lie between {low:,} and the limit of {high:,}, not {value}.")
    return int(value)


def number(value: Value, name: str) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    return float(array(value, name, ()))


def positive(value: Value, name: str) -> float:
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {value!s}.")
    return result


def choice(value: Option, name: str, options: Collection[str]) -> Option:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def sequence(values: Iterable[Item], name: str) -> tuple[Item, ...]:
    if isinstance(values, str | Mapping | set):
        raise InputError(f"{name} must be a list or tuple, not {type(values).__name__}.")
    try:
        return tuple(values)
    except TypeError:
        raise InputError(f"{name} must be a list or tuple, as in [{values}].") from None


def _unmasked(value: Value) -> Value:
    """With NaN for what is masked, in a list's entries too."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufO":
        return np.where(np.ma.getmaskarray(value), np.nan, value)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return cast(Value, [_unmasked(entry) for entry in value])
    return value


def reals(value: Value, name: str) -> Array:
    """`value` as float64, finite or not. It may share the caller's memory: never write to it."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if isinstance(value, sp.Basic) and value.free_symbols:
        raise InputError(
            f"{name} must be real numbers, not the formula {value}. "
            "Where a function is allowed, sympy.lambdify makes one of it."
        )
    try:
        raw = np.asarray(_unmasked(value))
        if raw.dtype.kind == "O":  # which may hide what a plain array would be refused for
            raw = next((np.asarray(v) for v in raw.flat if isinstance(v, _NO_NUMBERS)), raw)
        if raw.dtype.kind in "biufO" and value is not None:
            return raw.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be real numbers: {error}.") from None
    dates = "dates or durations; convert them to seconds, say"
    kind = {"c": "complex ones", "m": dates, "M": dates}.get(raw.dtype.kind, f"{value!r:.60}")
    raise InputError(f"{name} must be real numbers, not {kind}.")


def shaped(value: Value, name: str, shape: tuple[int, ...]) -> Array:
    """`value` as float64 of this shape; a single number stands for every entry."""
    result = reals(value, name)
    if result.shape == shape:
        return result
    if result.ndim == 0:
        return np.full(shape, result)
    if not shape:
        raise InputError(f"{name} must be a single number, not an array of shape {result.shape}.")
    problem = "is empty" if result.size == 0 else f"has shape {result.shape}"
    hint = " It looks transposed." if result.shape == shape[::-1] else ""
    raise InputError(f"{name} {problem}; give a number or an array of shape {shape}.{hint}")


def finite(values: Array, name: str) -> Array:
    good = np.isfinite(values)
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0])
        place = f" at index {', '.join(map(str, index))}" if index else ""
        found = "NaN" if np.isnan(values[index]) else "infinite"
        raise InputError(f"{name} is {found}{place}; every value must be finite, and none masked.")
    return values


def array(value: Value, name: str, shape: tuple[int, ...]) -> Array:
    return finite(shaped(value, name, shape), name)


def vector(value: ArrayLike, name: str, may_be_endless: bool = False) -> Array:
    """A one-dimensional array of any length but zero, as a copy. It is finite, or perhaps +∞."""
    result = np.array(reals(value, name), ndmin=1)
    if result.ndim != 1 or result.size == 0:
        raise InputError(f"{name} must be a flat, non-empty list, not of shape {result.shape}.")
    finite(np.where(result == np.inf, 0, result) if may_be_endless else result, name)
    return result


def times(value: ArrayLike, name: str, horizon: float, start: float = 0.0) -> Array:
    """A vector of times within a horizon of this length, up to round-off."""
    result, slack = vector(value, name), 4e-16 * abs(start)
    if result.min() < start - slack or result.max() - start > horizon * (1 + 1e-12) + slack:
        raise InputError(
            f"{name} must lie between {start:.15g} and the horizon, {start + horizon:.15g}."
        )
    return result


def is_function(value: Value) -> TypeGuard[Function]:
    return callable(value) and not isinstance(value, sp.Basic)


def is_single_number(value: Value) -> bool:
    if type(value) is np.ndarray:
        return value.ndim == 0
    return not is_function(value) and np.asarray(value).ndim == 0


def sample(function: Function, name: str, *coordinates: Array) -> Array:
    """A user's function at these points, whether it was written for arrays or single numbers."""
    try:
        values = function(*(axis.copy() for axis in coordinates))
    except (TypeError, ValueError, AttributeError):
        try:
            values = np.vectorize(function, otypes=[object])(*coordinates)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} is a function that fails on {len(coordinates)} coordinate(s): {error}"
            ) from error
    return array(values, name, coordinates[0].shape)


def interval(limits: Sequence[float | None], name: str) -> tuple[float, float]:
    """A (lower, upper) pair in which None or infinity leaves that side open."""
    pair = sequence(limits, name) if np.iterable(limits) else ()
    if len(pair) != 2:
        raise InputError(f"{name} must be a (lower, upper) pair, not {limits!r}.")
    low, high = (
        default if limit is None else float(shaped(limit, name, ()))
        for limit, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if not low <= high or low == math.inf or high == -math.inf:
        raise InputError(f"{name} must have lower <= upper, not {limits!r}.")
    return low, high


def listing(symbols: Iterable[Variable | str]) -> str:
    names = [str(symbol) for symbol in symbols]
    return ", ".join(names[:12] + ["…"] * (len(names) > 12)) or "none"


def unknown(key: Variable | str, name: str, known: Collection[Variable]) -> str:
    """The message for a key or symbol that is not among the `known` ones."""
    message = f"Unknown symbol {key} in {name}; the known ones are: {listing(known)}."
    if isinstance(key, str):
        return f"{message} Use the SymPy symbol itself, not the string {key!r}."
    if str(key) in map(str, known):
        return f"{message} Two symbols are named {key} but differ in assumptions; use one of them."
    return message


def keyed(
    values: Mapping[Key, Item], name: str, known: Collection[Key] | None = None
) -> Mapping[Key, Item]:
    """A dict, all of whose keys are `known`."""
    if type(values) is not dict and not isinstance(values, Mapping):
        raise InputError(f"{name} must be a dict keyed by symbols, not {type(values).__name__}.")
    if known is not None:
        for key in values:
            if key not in known:
                raise InputError(unknown(key, name, known))
    return values


def distinct(symbols: Sequence[Variable]) -> None:
    """Refuse a symbol with two roles, and two symbols that print alike."""
    seen: dict[str, Variable] = {}
    for symbol in symbols:
        name = str(symbol)
        if name in seen and seen[name] == symbol:
            raise InputError(f"The symbol {name} is declared twice; give it a single role.")
        if name in seen:
            raise InputError(
                f"Two symbols are named {name} but differ in assumptions; use one, or rename one."
            )
        seen[name] = symbol


class BySymbol(dict[Variable, Item]):
    """A dict that explains a missing key."""

    def __missing__(self, key: Variable) -> Item:
        raise UnknownKeyError(unknown(key, "this result", self))
