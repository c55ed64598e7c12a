"""Users' symbols and formulas as SymPy objects, and the variables in them."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.types import Formula, Variable

LARGE = 1000  # nodes in a tree, from which it is not to be walked or printed


def is_variable(node: sp.Basic | float) -> bool:
    inner = node.expr if isinstance(node, sp.Derivative) else None
    return isinstance(node, sp.Symbol | sp.Indexed | AppliedUndef) or isinstance(
        inner, AppliedUndef
    )


def variables(keys: Iterable[Variable], name: str) -> tuple[Variable, ...]:
    """Things that can name a quantity: x, x[0], x(t) or x(t).diff(t)."""
    result = arguments.sequence(keys, name)
    for key in result:
        if not is_variable(key):
            raise InputError(f"{name} must be SymPy symbols, as from sympy.symbols(), not {key!r}.")
    return result


def expression(value: Formula, name: str) -> sp.Expr:
    """`value` as a scalar SymPy expression. Strings are never evaluated."""
    if isinstance(value, np.timedelta64 | np.datetime64 | np.ma.MaskedArray):
        value = arguments.number(value, name)
    try:
        result = sp.sympify(value, strict=True)
    except sp.SympifyError:
        result = None
    if isinstance(result, sp.Expr) and not result.is_Matrix:
        return result
    hint = ""
    if callable(value):
        hint = " Write the formula in symbols, with sympy.sin rather than math.sin or numpy.sin."
    raise InputError(f"{name} must be a number or a SymPy expression, not {value!r:.80}.{hint}")


def distinct_nodes(*values: sp.Basic) -> Iterator[sp.Basic]:
    """Each once, however often it recurs, and after its parts. A variable has no parts."""
    seen, pending = set[sp.Basic](), [(value, False) for value in values]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            pending += [] if is_variable(node) else [(part, False) for part in node.args]


def tree_sizes(*values: sp.Basic) -> dict[sp.Basic, int]:
    """How many nodes each part has, if its repeats are written out."""
    sizes: dict[sp.Basic, int] = {}
    for node in distinct_nodes(*values):
        sizes[node] = 1 + sum(sizes.get(part, 1) for part in node.args)
    return sizes


def brief(value: sp.Basic) -> str:
    """For a message."""
    if tree_sizes(value)[value] < LARGE:
        return str(value)
    return f"(a large formula in {arguments.listing(sorted(used(value), key=str))})"


def used(value: sp.Basic) -> set[Variable]:
    """The variables in an expression, where x[0] and x(t) count as one variable each."""
    return set(filter(is_variable, distinct_nodes(value)))


def parameters(values: Mapping[Variable, float] | None) -> dict[Variable, float]:
    """{symbol: default value}, checked."""
    given = arguments.keyed({} if values is None else values, "parameters")
    keys = variables(given.keys(), "parameters")
    return {key: arguments.number(given[key], f"The parameter {key}") for key in keys}
