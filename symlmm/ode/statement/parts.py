"""The large parts that formulas share. Solved equations of motion repeat them millions of times."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import sympy as sp

from symlmm.formulas import LARGE, distinct_nodes, tree_sizes, used
from symlmm.types import Variable

_LARGE_PART = 30  # nodes in a tree


class Parts:
    """Calling it on one of the `values` gives that in terms of the parts, if it is large.

    `named` holds those, each in terms of the ones before it. What depends on the time but on
    none of the `unknowns` stays whole, if it holds or lies in what may be a switch or a pulse.
    """

    def __init__(
        self, values: Sequence[sp.Basic], time: Variable, unknowns: Collection[Variable]
    ) -> None:
        sizes = tree_sizes(*values)
        large = [value for value in values if sizes[value] >= LARGE]
        nodes, reduced = list(distinct_nodes(*large)), dict[sp.Basic, sp.Basic]()
        uses = Counter([*large, *(part for node in nodes for part in node.args)])
        self.named: dict[sp.Symbol, sp.Expr] = {}
        self._variables: dict[Variable, set[Variable]] = {}
        whole = _switching(nodes, time, unknowns)
        for node in nodes:
            if sizes[node] < _LARGE_PART or node in whole:
                continue
            parts = tuple(reduced.get(part, part) for part in node.args)
            reduced[node] = short = node if parts == node.args else node.func(*parts)
            if uses[node] > 1 and isinstance(short, sp.Expr):
                reduced[node] = name = sp.Dummy(f"part{len(self.named)}")
                self.named[name], self._variables[name] = short, self.variables(used(short))
        self._reduced = {value: reduced.get(value, value) for value in large}

    def __call__(self, value: sp.Basic) -> sp.Basic:
        return self._reduced.get(value, value)

    def behind(self, values: Iterable[sp.Basic]) -> dict[sp.Symbol, sp.Expr]:
        """Those that these reduced formulas need, in their order."""
        needed = used(sp.Tuple(*values)) if self.named else set()
        for name, part in reversed(self.named.items()):
            if name in needed:
                needed |= used(part)
        return {name: part for name, part in self.named.items() if name in needed}

    def variables(self, keys: Iterable[Variable]) -> set[Variable]:
        """With each part replaced by the variables that it depends on."""
        return set().union(*(self._variables.get(key, {key}) for key in keys))


def _switching(
    nodes: Sequence[sp.Basic], time: Variable, unknowns: Collection[Variable]
) -> set[sp.Basic]:
    """The `nodes` follow their arguments."""
    moving, timed = set(unknowns), {time}
    for node in nodes:
        for marked in (moving, timed):
            if not marked.isdisjoint(node.args):
                marked.add(node)
    timed -= moving
    sharp = {
        node
        for node in timed
        if node.args
        and not isinstance(node, sp.Add | sp.Mul | sp.sin | sp.cos)
        and not (node.is_Pow and node.exp.is_Integer and node.exp > 0)
    }
    found = set(distinct_nodes(*sharp)) & timed
    for node in nodes:
        if node in timed and not sharp.isdisjoint(node.args):
            sharp.add(node)
    return found | sharp
