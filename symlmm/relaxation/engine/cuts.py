"""Where to cut an axis, or the time, so that Gauss's rule integrates a formula on each piece.

Samples alone would miss a narrow pulse. But it stands where some part of its formula changes sign
or turns round, and those parts are not narrow.
"""

from collections.abc import Callable, Iterator, Mapping, Set
from functools import partial
from typing import TypeAlias

import numpy as np
import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import derivative
from symlmm.codegen.numeric import evaluate
from symlmm.data.table import Lookup, PlaneLookup
from symlmm.relaxation.engine.derivation.relaxed.forcing import NODES
from symlmm.types import Array

Values: TypeAlias = Mapping[sp.Symbol, Array | float]

MOST_CUTS = 10**6
_MOST_EDGES = 2**16
_TOLERANCE = 1e-10  # on each piece, as a share of the whole integral
_HALVINGS = 60
_INSIDE = 1 - 1e-9  # at a cut, a formula that jumps has the value of its piece
_LOBATTO = np.array([-_INSIDE, -(0.2**0.5), 0.2**0.5, _INSIDE]), np.array([1, 5, 5, 1]) / 6
_GAUSS = np.polynomial.legendre.leggauss(NODES)


def factors_in(value: sp.Basic, keys: Set[sp.Symbol], known: Set[sp.Symbol]) -> Iterator[sp.Expr]:
    """The terms and factors of a lowered formula that hold `keys`, and otherwise only `known`."""
    if value.free_symbols.isdisjoint(keys):
        return
    parts = value.args
    if value.is_Mul:
        parts = [part for part in parts if not part.free_symbols.isdisjoint(keys)]
        own, others = sp.sift(parts, lambda part: part.free_symbols <= keys | known, binary=True)
        if len(own) > 1:
            yield sp.Mul(*own)
            parts = others
    elif isinstance(value, sp.Expr) and not value.is_Add and value.free_symbols <= keys | known:
        yield value
        return
    for part in parts:
        yield from factors_in(part, keys, known)


def edges_of(low: float, high: float, count: int) -> Array:
    return np.linspace(low, high, min(count, _MOST_EDGES) + 1)


def nodes_on(edges: Array, rule: tuple[Array, Array] = _GAUSS) -> tuple[Array, Array]:
    """Places and weights, as [piece, node]."""
    halves = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + halves * (1 + rule[0]), halves * rule[1]


def landmarks(formula: sp.Expr, x: sp.Symbol, values: Values, edges: Array) -> Array:
    """Where a part that depends on x, and on nothing unknown, switches or changes sign."""
    found = np.empty(0)
    samples = np.linspace(edges[0], edges[-1], max(4 * len(edges), 1024))
    for node in dict.fromkeys(sp.postorder_traversal(formula)):
        if x in node.free_symbols <= {x, *values}:
            for label in _labels(node, x):
                before, after = _changes(partial(_at, label, x, values), samples)
                found, samples = np.union1d(found, after), np.union1d(samples, [before, after])
    return found


def refined(formula: sp.Expr, x: sp.Symbol, values: Values, edges: Array, cuts: Array) -> Array:
    """These cuts, and more wherever two rules disagree. `values` may be columns of cases."""

    def integrals(rule: tuple[Array, Array], ends: Array) -> Array:
        places, weights = nodes_on(ends, rule)
        found = evaluate(formula, {**values, x: places.ravel()}) * weights.ravel()
        return np.reshape(found, (-1, *places.shape)).sum(axis=-1)

    for _ in range(_HALVINGS):
        ends = np.union1d(edges, cuts)
        with np.errstate(all="ignore"):
            one, other = integrals(_GAUSS, ends), integrals(_LOBATTO, ends)
            whole = np.nansum(abs(one), axis=1).max()
            is_rough = (abs(one - other) > _TOLERANCE * whole).any(axis=0)
        middles = np.setdiff1d((ends[:-1] + ends[1:])[is_rough] / 2, ends)
        if not len(middles) or len(cuts) > MOST_CUTS:
            break
        cuts = np.union1d(cuts, middles)
    return cuts


Label: TypeAlias = tuple[sp.Basic, Callable[[Array], Array]]


def _piece_among(axis: Array, places: Array) -> Array:
    return np.searchsorted(axis, places, side="right").astype(float)


def _labels(node: sp.Basic, x: sp.Symbol) -> list[Label]:
    """Each is a formula, and a function of it that changes where the node may."""
    if isinstance(node, Lookup | PlaneLookup):
        pairs = zip(node.args[1:], node.args[0].table._axes, strict=False)
        return [(place, partial(_piece_among, axis)) for place, axis in pairs]
    if isinstance(node, functions.Remainder):
        return [(node.args[0] / node.args[1], np.floor)]
    if isinstance(node, functions.Larger | functions.Smaller):
        return [(node.args[0] - node.args[1], np.signbit)]
    if isinstance(node, functions.Floor | functions.Ceiling):
        return [(node, np.positive)]
    if node.is_Relational:
        return [(node.lhs - node.rhs, np.signbit)]
    if node.is_Add:
        return [(node, np.signbit), (derivative(node, x), np.signbit)]
    return [(node, np.signbit)] if isinstance(node, sp.sin | sp.cos | sp.log) else []


def _at(label: Label, x: sp.Symbol, values: Values, places: Array) -> Array:
    found = np.nan_to_num(evaluate(label[0], {**values, x: places}))
    return np.broadcast_to(label[1](found), places.shape)


def _changes(label: Callable[[Array], Array], samples: Array) -> tuple[Array, Array]:
    """The places just before and just after each change."""
    places, closest = samples[None], 4 * np.spacing(abs(samples[[0, -1]]).max())
    while True:
        found = label(places)
        differs = found[:, :-1] != found[:, 1:]
        before, after = places[:, :-1][differs], places[:, 1:][differs]
        if not len(before) or (after - before).max() <= closest or len(before) > MOST_CUTS:
            return before, after
        places = np.linspace(before, after, min(max(4096 // len(before), 3), 65), axis=1)
