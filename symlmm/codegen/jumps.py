"""Jumps in users' formulas whose movement no adjoint can see."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import lower
from symlmm.codegen.numeric import evaluate
from symlmm.data.table import Lookup
from symlmm.errors import warn
from symlmm.formulas import used
from symlmm.types import Array, Variable

_POINTS, _HALVINGS = 300, 60
_SCAN = np.concatenate([-np.geomspace(1e15, 1e-15, 61), np.geomspace(1e-15, 1e15, 61)]) * 1.0123
_SLIGHT = 1e-6  # of what a formula changes by nearby: a jump that is only in rounded constants


def moving_jumps(values: Iterable[sp.Basic], moves: Callable[[sp.Basic], bool]) -> list[sp.Basic]:
    """The jumps whose place `moves`, which is told the formula that sets the place."""
    found = []
    for value in values:
        for node in value.atoms(sp.sign, sp.Heaviside, sp.Piecewise):
            if any(moves(level) and _jumps(value, node, level) for level in _levels(node)):
                found.append(node)
        held = (node for node in value.atoms(Lookup) if node.args[0].table.kind == "hold")
        found += filter(moves, [*held, *value.atoms(sp.floor, sp.ceiling, sp.Mod)])
    return sorted(set(found), key=str)


def _levels(node: sp.Basic) -> list[sp.Expr]:
    """What changes sign on each of its seams. A single point, where an equation holds, is none."""
    if not isinstance(node, sp.Piecewise):
        return [node.args[0]]
    conditions = sp.Tuple(*(pair.cond for pair in node.args))
    return [seam.lhs - seam.rhs for seam in conditions.atoms(sp.Lt, sp.Le, sp.Gt, sp.Ge)]


def _jumps(value: sp.Basic, node: sp.Basic, level: sp.Expr) -> bool:
    """False if `value` is the same on both sides of this seam of `node`, at many points on it."""
    value = sp.Add(*(term for term in sp.Add.make_args(value) if term.has(node)))
    branch = node
    if isinstance(node, sp.Piecewise):
        branch = sp.Piecewise(*((k, pair.cond) for k, pair in enumerate(node.args)))
    names = {key: sp.Dummy() for key in sorted(used(value), key=str)}
    value, branch, level = (lower(each, names) for each in (value, branch, level))
    random, is_seen = np.random.default_rng(0), False
    sizes = 10 ** (random.normal(size=(len(names), _POINTS)) * np.linspace(0.3, 4, _POINTS))
    signs = np.where(random.random(sizes.shape) < np.arange(_POINTS) % 2 / 2, -1, 1)
    drawn = dict(zip(names.values(), (signs * sizes)[:, :, None], strict=True))
    for x in [x for x in drawn if level.has(x)][:3]:
        places = _around_roots(level, x, drawn)
        far_low, low, high, far_high = _at(value, x, drawn, places).T
        is_used = np.ptp(_at(branch, x, drawn, places[:, 1:3]), axis=1) > 0
        with np.errstate(all="ignore"):
            nearby = np.fmax(abs(far_low - low), abs(far_high - high))
            excess = abs(high - low) - _SLIGHT * nearby - 1e-12 * abs(high)
            # Far from 0, neighbouring numbers may be too far apart to tell a jump from a slope.
            below, *ends, above = _at(level, x, drawn, places).T
            is_used &= abs(ends[1] - ends[0]) <= _SLIGHT / 100 * np.fmax(abs(below), abs(above))
        if (excess[is_used] > 0).any():
            return True
        is_seen |= bool(np.isfinite(excess[is_used]).any())
    return not is_seen


def _at(formula: sp.Expr, x: sp.Symbol, drawn: dict[sp.Symbol, Array], places: Array) -> Array:
    return evaluate(formula, drawn | {x: places}) + 0 * places


def _around_roots(level: sp.Expr, x: sp.Symbol, drawn: dict[sp.Symbol, Array]) -> Array:
    """For each point, four values of x: far below, just below, just above and far above a root."""
    signs = np.sign(_at(level, x, drawn, np.tile(_SCAN, (_POINTS, 1))))
    changes = signs[:, :-1] * signs[:, 1:] < 0
    first = (changes * np.random.default_rng(1).uniform(1, 2, changes.shape)).argmax(axis=1)
    sign = signs[np.arange(_POINTS), first, None]
    far = np.where(changes.any(axis=1, keepdims=True), _SCAN[first[:, None] + [0, 1]], np.nan)
    low, high = np.hsplit(far, 2)
    for _ in range(_HALVINGS):
        is_below = np.sign(_at(level, x, drawn, middle := (low + high) / 2)) == sign
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    step = 4 * np.spacing(abs(high)) + (high - low)  # past a point on the seam itself
    return np.hstack([far[:, :1], low - step, high + step, far[:, 1:]])


def hidden_jumps(
    values: Iterable[sp.Basic], moving: Iterable[Variable], constants: Iterable[Variable] = ()
) -> list[sp.Basic]:
    """The jumps whose place depends on the `moving` variables or on the `constants`.

    One that depends on constants alone takes the same branch throughout, and does not count.
    """
    fixed = set(constants)
    keys = {*moving, *fixed}
    return moving_jumps(values, lambda place: bool(used(place) & keys) and not used(place) <= fixed)


def warn_of_jumps(jumps: Sequence[sp.Basic]) -> None:
    if jumps:
        warn(
            f"The jump in {jumps[0]} moves with a state, control or parameter. The gradient "
            "lacks the effect of that movement, and may be zero. Smooth the jump, "
            "with tanh for example."
        )
