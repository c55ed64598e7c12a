"""The terms that a large system repeats, each time with other states and another factor."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field

import sympy as sp

from symlmm.formulas import is_variable, used
from symlmm.types import Variable

FEWEST_STATES = 50
_FEWEST_TERMS = 8


@dataclass(kw_only=True)
class Shape:
    """Term i adds `factors[i]` times `term` to the rate of state `rows[i]`.

    In it, the states and parameters in `slots` stand for those of the numbers `members[i]`.
    """

    term: sp.Expr
    slots: tuple[Variable, ...]
    rows: list[int] = field(default_factory=list)
    factors: list[float] = field(default_factory=list)
    members: list[list[int]] = field(default_factory=list)
    originals: list[sp.Expr] = field(default_factory=list)


def repeated(
    dynamics: Mapping[Variable, sp.Expr],
    parameters: Sequence[Variable],
    time: Variable,
    parts: Set[Variable],
) -> tuple[list[Shape], list[sp.Expr]]:
    """And what is left of each rate, as is any term with one of the `parts`."""
    if len(dynamics) < FEWEST_STATES:
        return [], list(dynamics.values())
    numbers = {key: k for keys in (dynamics, parameters) for k, key in enumerate(keys)}
    skeletons: dict[object, int] = {}

    def outline(node: sp.Basic, keeps_parameters: bool) -> tuple[int, list[Variable]]:
        """A number for its form without the variables, and those in their order."""
        key: object = node
        found: list[Variable] = []
        if node in numbers and (node in dynamics or not keeps_parameters):
            key, found = node in dynamics, [node]
        elif node.args and not is_variable(node):
            parts = [outline(part, keeps_parameters) for part in node.args]
            if node.is_Add or node.is_Mul:
                parts.sort(key=lambda part: part[0])
            key, found = (node.func, *(n for n, _ in parts)), [v for _, own in parts for v in own]
        return skeletons.setdefault((type(key), key), len(skeletons)), found

    shapes: dict[tuple[int, ...], Shape] = {}
    for row, rate in enumerate(dynamics.values()):
        for original in sp.Add.make_args(rate):
            factor, term = original.as_coeff_Mul()
            # A switch in time is found for given parameters, so those cannot be slots.
            form, variables = outline(term, term.has(time))
            slots = tuple(dict.fromkeys(variables))
            is_plain = factor.is_finite and not (parts and used(term) & parts)
            key = (form, *map(slots.index, variables)) if is_plain else (-1, len(shapes))
            shape = shapes.get(key) or shapes.setdefault(key, Shape(term=term, slots=slots))
            shape.rows.append(row)
            shape.factors.append(float(factor))
            shape.members.append([numbers[v] for v in slots])
            shape.originals.append(original)
    rest: list[list[sp.Expr]] = [[] for _ in dynamics]
    for shape in shapes.values():
        if len(shape.rows) < _FEWEST_TERMS:
            for row, original in zip(shape.rows, shape.originals, strict=True):
                rest[row].append(original)
    return [s for s in shapes.values() if len(s.rows) >= _FEWEST_TERMS], [
        sp.Add(*terms) for terms in rest
    ]
