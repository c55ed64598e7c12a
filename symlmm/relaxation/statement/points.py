"""Point sources: where a `DiracDelta` may stand in a source, and at which place."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm import formulas
from symlmm.errors import InputError
from symlmm.relaxation.statement.setting import Setting, underived
from symlmm.types import Variable

BUMP_SPACING = 2  # a point is spread over a spline with knots this many cells apart
_FORM = "Write a point source as q * DiracDelta(x - place), with one factor for each axis."


@dataclass(frozen=True, kw_only=True)
class Point:
    """δ(slope · (coordinate − place))"""

    axis: int
    place: sp.Expr
    slope: sp.Expr


def points_in(
    source: sp.Expr, setting: Setting, conserved: Sequence[Variable]
) -> dict[sp.DiracDelta, Point]:
    found = {
        delta: _point(delta, setting, conserved)
        for delta in sorted(source.atoms(sp.DiracDelta), key=str)
    }
    for axis in range(len(setting.space)):
        size = sp.Dummy()
        scaled = source.xreplace({d: size * sp.Dummy() for d in found if found[d].axis == axis})
        if scaled.diff(size).has(size):
            raise InputError(f"A source must be linear in each axis's DiracDelta. {_FORM}")
    return found


def _point(delta: sp.DiracDelta, setting: Setting, conserved: Sequence[Variable]) -> Point:
    argument, *order = delta.args
    keys = {underived(key) for key in formulas.used(argument)}
    axes = [axis for axis, x in enumerate(setting.space) if x in keys]
    if not axes and setting.time in keys:
        raise InputError(
            f"A source cannot hold {delta}, an impulse in time. Give it a duration with "
            "Piecewise; it may be far shorter than a step."
        )
    if len(axes) != 1 or any(order) or not keys.isdisjoint((*conserved, *setting.fields)):
        raise InputError(f"{delta} is no point on an axis named in space=. {_FORM}")
    x = sp.Dummy()
    kept = {key: key for key in formulas.used(argument)}
    argument = argument.xreplace(kept | {setting.space[axes[0]]: x})
    slope = argument.diff(x)
    if slope.has(x) or not keys.isdisjoint(setting.spread):
        raise InputError(f"The argument of {delta} must be linear in its coordinate. {_FORM}")
    return Point(axis=axes[0], place=-argument.xreplace({x: sp.S.Zero}) / slope, slope=slope)
