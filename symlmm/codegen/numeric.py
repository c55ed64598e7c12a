"""Lowered expressions on NumPy arrays. It is slow, and serves to explain what a kernel met."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from symlmm.codegen import functions
from symlmm.codegen.expressions import lower
from symlmm.data.table import Lookup, PlaneLookup
from symlmm.types import Array, Variable


def _near_zero(place: Array, series: Array, formula: Array) -> Array:
    return np.where(abs(place) < functions.NearZero.RADIUS, series, formula)


_FUNCTIONS: dict[type, Callable[..., Array]] = {
    sp.Add: lambda *terms: reduce(operator.add, terms),
    sp.Mul: lambda *factors: reduce(operator.mul, factors),
    sp.And: lambda *parts: reduce(np.minimum, parts),
    sp.Or: lambda *parts: reduce(np.maximum, parts),
    sp.Not: lambda part: 1 - part,
    **dict.fromkeys((sp.Pow, functions.Power, functions.PositivePower, functions.Root), np.power),
    functions.AtLeast: np.maximum,
    **{sp.Lt: np.less, sp.Le: np.less_equal, sp.Gt: np.greater, sp.Ge: np.greater_equal},
    **{sp.Eq: np.equal, sp.Ne: np.not_equal},
    functions.Sign: np.sign,
    functions.Step: np.heaviside,
    functions.Floor: np.floor,
    functions.Ceiling: np.ceil,
    functions.Magnitude: np.abs,
    functions.Larger: np.maximum,
    functions.Smaller: np.minimum,
    functions.Remainder: np.mod,
    functions.Exp: np.exp,
    functions.Expm1: np.expm1,
    functions.Log1p: np.log1p,
    functions.Inverse: np.reciprocal,
    functions.InverseCubeRoot: lambda x: 1 / np.cbrt(x),
    functions.Branches: np.positive,
    functions.Softplus: lambda x: np.logaddexp(x, 0),
    functions.Gated: lambda gate, rest: np.where(gate == 0, 0, gate * rest),
    functions.NearZero: _near_zero,
    functions.MeanOfSides: lambda written, a, b: np.where(np.isfinite(a + b), (a + b) / 2, written),
}


def evaluate(node: sp.Basic, values: Mapping[sp.Symbol, Array | float]) -> Array:
    """Conditions come out as 0 or 1, and what is undefined as NaN.

    >>> x = sp.Symbol("x")
    >>> evaluate(sp.log(x) + 1, {x: np.array([1.0, -1.0])})
    array([ 1., nan])
    """
    if node.is_Atom:
        plain = bool(node) if isinstance(node, BooleanAtom) else values.get(node, node)
        return np.asarray(plain, dtype=float)
    if isinstance(node, ITE | sp.Xor):
        return evaluate(node.to_nnf(), values)
    if isinstance(node, Lookup | PlaneLookup):
        table, count = node.args[0].table, len(node.args) // 2
        places = [evaluate(place, values) for place in node.args[1:-count]]
        return np.asarray(table._at(places, [*map(int, node.args[-count:])]))
    if isinstance(node, sp.Piecewise):
        result = np.array(np.nan)
        for value, condition in reversed(node.args):
            result = np.where(evaluate(condition, values) > 0, evaluate(value, values), result)
        return result
    function = _FUNCTIONS.get(node.func) or _from_library(node.func.__name__)
    with np.errstate(all="ignore"):
        return np.asarray(function(*(evaluate(part, values) for part in node.args)), dtype=float)


def _from_library(name: str) -> Callable[..., Array]:
    from scipy import special

    name = f"arc{name[1:]}" if name.startswith("a") else name
    return getattr(np, name, None) or getattr(special, name)


def evaluated(formula: sp.Expr, values: Mapping[Variable, Array | float]) -> Array:
    """A user's formula."""
    names = {key: sp.Dummy() for key in values}
    return evaluate(lower(formula, names), {names[key]: value for key, value in values.items()})
