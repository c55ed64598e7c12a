"""The large parts that formulas share. Solved equations of motion repeat them millions of times."""

from collections import Counter
from collections.abc import Collection, Sequence

import sympy as sp

from symlmm.formulas import distinct_nodes
from symlmm.types import Variable

_LARGE_PART, _LARGE_MODEL = 30, 1000  # nodes in a tree


def named_parts(
    values: Sequence[sp.Expr], states: Collection[Variable]
) -> tuple[dict[sp.Symbol, sp.Expr], list[sp.Expr]]:
    """The parts, each in terms of those before it; and the values in terms of them all.

    What stands inside a function, or holds no state, stays: it may be a switch, or guarded by one.
    """
    sizes, moves, uses = dict[sp.Basic, int](), set(states), Counter(values)
    for node in distinct_nodes(*values):
        sizes[node] = 1 + sum(sizes.get(part, 1) for part in node.args)
        uses.update(node.args)
        if not moves.isdisjoint(node.args):
            moves.add(node)
    if max(sizes.values()) < _LARGE_MODEL:
        return {}, list(values)
    parts, reduced = dict[sp.Symbol, sp.Expr](), dict[sp.Basic, sp.Expr]()

    def in_parts(node: sp.Expr) -> sp.Expr:
        if node not in reduced:
            if sizes.get(node, 1) < _LARGE_PART or node not in moves:
                return node
            is_algebra = node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer)
            reduced[node] = node.func(*map(in_parts, node.args)) if is_algebra else node
            if uses[node] > 1:
                parts[name := sp.Dummy(f"part{len(parts)}")] = reduced[node]
                reduced[node] = name
        return reduced[node]

    found = [in_parts(value) for value in values]
    return parts, found
