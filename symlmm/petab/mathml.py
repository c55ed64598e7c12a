"""A formula in a model, from libsbml's syntax tree."""

import math
from functools import cache
from typing import TYPE_CHECKING

from symlmm.petab.trees import MAX_DEPTH, RATE_OF, TIME, Call, FormulaError, Tree, too_deep

if TYPE_CHECKING:
    from libsbml import ASTNode

_RENAMED = {
    **{"PLUS": "+", "TIMES": "*", "POWER": "pow", "FUNCTION_POWER": "pow"},
    **{"RELATIONAL_EQ": "==", "RELATIONAL_NEQ": "!=", "RELATIONAL_LT": "<"},
    **{"RELATIONAL_LEQ": "<=", "RELATIONAL_GT": ">", "RELATIONAL_GEQ": ">="},
}
_LEAVES: dict[str, Tree] = {
    **{"NAME_TIME": TIME, "NAME_AVOGADRO": 6.02214179e23},  # as SBML fixes it
    **{"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0},
}


@cache
def _kinds() -> dict[int, str]:
    import libsbml

    return {getattr(libsbml, name): name[4:] for name in dir(libsbml) if name.startswith("AST_")}


def _children(node: "ASTNode") -> list["ASTNode"]:
    return [node.getChild(k) for k in range(node.getNumChildren())]


def tree_of(node: "ASTNode | None", depth: int = 0) -> Tree:
    if node is None:
        raise FormulaError("it has no formula")
    if depth > MAX_DEPTH:
        raise too_deep()
    kind = _kinds().get(own := node.getType(), "UNKNOWN")
    if kind == "NAME":
        return str(node.getName())
    if kind in _LEAVES or node.isNumber():
        return _LEAVES[kind] if kind in _LEAVES else float(node.getValue())
    parts = _children(node)
    while kind in ("PLUS", "TIMES") and parts and parts[0].getType() == own:  # a long sum
        parts[:1] = _children(parts[0])
    operands = tuple(tree_of(part, depth + 1) for part in parts)
    match kind, operands:
        case "FUNCTION", _:
            return Call(f"@{node.getName()}", operands)
        case "MINUS", (only,):
            return Call("negative", (only,))
        case "MINUS", (first, second):
            return Call("+", (first, Call("negative", (second,))))
        case "DIVIDE", (first, second):
            return Call("*", (first, Call("inverse", (second,))))
        case "FUNCTION_ROOT", (degree, base):
            return (
                Call("sqrt", (base,))
                if degree == 2
                else Call("pow", (base, Call("inverse", (degree,))))
            )
        case "FUNCTION_LOG", (base, value):
            return Call("log", (value, base))
        case "FUNCTION_RATE_OF", (str() as name,):
            return RATE_OF + name
    name = _RENAMED.get(kind, kind.removeprefix("FUNCTION_").removeprefix("LOGICAL_").lower())
    if name in ("delay", "factorial"):
        raise FormulaError(f"the function {name} is not supported")
    return Call(name, operands)
