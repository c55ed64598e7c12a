"""Jumps in users' formulas whose movement no adjoint can see."""

from collections.abc import Callable, Iterable, Sequence

import sympy as sp

from symlmm.data.table import Lookup
from symlmm.errors import warn
from symlmm.formulas import used
from symlmm.types import Variable


def moving_jumps(
    values: Iterable[sp.Basic], moves: Callable[[set[Variable]], bool]
) -> list[sp.Basic]:
    """The jumps whose place `moves`, which is told the variables that the place depends on."""
    found = []
    for value in values:
        for node in value.atoms(sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.Piecewise):
            places = [node]
            if isinstance(node, sp.Piecewise):
                places = [seam for pair in node.args for seam in pair.cond.atoms(sp.Rel)]
            if any(moves(used(place)) for place in places) and _jumps(value, node):
                found.append(node)
        held = (node for node in value.atoms(Lookup) if node.args[0].table.kind == "hold")
        found += [node for node in held if moves(used(node))]
    return sorted(set(found), key=str)


def _jumps(value: sp.Basic, node: sp.Basic) -> bool:
    """False where `value` is shown to be continuous across the switch `node`."""
    if isinstance(node, sp.Piecewise):
        pairs = zip(node.args, node.args[1:], strict=False)
        seams = [(first.cond, first.expr, second.expr) for first, second in pairs]
    elif isinstance(node, sp.sign | sp.Heaviside):
        seams = [(node.args[0] > 0, node.func(1), node.func(-1))]
    else:
        return True
    for condition, one, other in seams:
        if not condition.is_Relational:
            return True
        gap, edge = value.xreplace({node: one}) - value.xreplace({node: other}), sp.Dummy()
        distance = condition.lhs - condition.rhs
        linear = (k for k in used(distance) if (slope := distance.diff(k)).is_number and slope != 0)
        key = min(linear, key=str, default=None)
        if key is None:
            return True
        place = sp.solve(distance.xreplace({key: edge}), edge)
        if len(place) != 1 or sp.expand(gap.xreplace({key: place[0]})) != 0:
            return True
    return False


def hidden_jumps(values: Iterable[sp.Basic], moving: Iterable[Variable]) -> list[sp.Basic]:
    """The jumps whose place depends on one of the `moving` variables."""
    keys = set(moving)
    return moving_jumps(values, lambda found: not keys.isdisjoint(found))


def warn_of_jumps(jumps: Sequence[sp.Basic]) -> None:
    if jumps:
        warn(
            f"The jump in {jumps[0]} moves with a state, control or parameter. The adjoint cannot "
            "see that movement, so the gradient lacks its share and may be zero. Smooth the jump, "
            "with tanh for example."
        )
