"""Formulas of both formats as one kind of tree, and the one way from those to SymPy.

A name only ever becomes a symbol, or what a caller has for it. No text is evaluated.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TypeAlias

import sympy as sp

from symlmm.codegen.numeric import evaluated
from symlmm.errors import InputError

MAX_DEPTH, MAX_NODES = 60, 100_000  # of a formula, once its functions are put in


@dataclass(frozen=True)
class Call:
    operator: str  # one of those below; or "@" and the name of a model's own function
    operands: tuple["Tree", ...]


Tree: TypeAlias = Call | float | str  # a string is a name
Meaning: TypeAlias = Callable[[str], sp.Expr]
Functions: TypeAlias = Mapping[str, tuple[Sequence[str], Tree]]  # each one's arguments and body

TIME, RATE_OF = "<time>", "<rate of>"  # the second begins the name of a state's rate


class FormulaError(InputError):
    """Its message still lacks the formula's place."""


def too_deep() -> FormulaError:
    return FormulaError(f"it is nested more than {MAX_DEPTH} deep, which is the limit")


def _quotient(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return sp.sign(a / b) * sp.floor(abs(a / b))


def _power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    is_whole = exponent.is_Number and abs(exponent) <= 100 and float(exponent).is_integer()
    return base ** (sp.Integer(int(exponent)) if is_whole else exponent)


def _of_reciprocal(name: str) -> Callable[[sp.Expr], sp.Expr]:
    return lambda x: getattr(sp, name)(1 / x)


_CIRCULAR = [name + h for name in ("cos", "sin", "tan") for h in ("", "h")]
_RECIPROCAL = [name + h for name in ("sec", "csc", "cot") for h in ("", "h")]
_UNARY: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    **{name: getattr(sp, name) for name in ("exp", "sqrt", "sign", "floor", "ceiling")},
    **{name: getattr(sp, name) for name in (*_CIRCULAR, *_RECIPROCAL)},
    **{f"arc{name}": getattr(sp, f"a{name}") for name in _CIRCULAR},
    **{f"arc{a}": _of_reciprocal(f"a{b}") for a, b in zip(_RECIPROCAL, _CIRCULAR, strict=True)},
    "abs": sp.Abs,
    "ln": sp.log,
    "log2": lambda x: sp.log(x) / math.log(2),
    "log10": lambda x: sp.log(x) / math.log(10),
    "negative": lambda x: -x,
    "inverse": lambda x: 1 / x,
}
_BINARY: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "pow": _power,
    "log": lambda x, base: sp.log(x) / sp.log(base),
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
}
_MANY: dict[str, Callable[..., sp.Expr]] = {"+": sp.Add, "*": sp.Mul, "min": sp.Min, "max": sp.Max}
_RELATIONS = {"==": sp.Eq, "!=": sp.Ne, "<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_LOGIC = {"and": sp.And, "or": sp.Or, "xor": sp.Xor, "not": sp.Not, "implies": sp.Implies}


def number(value: float) -> sp.Expr:
    """Whole numbers stay floats, whose powers cannot grow without end."""
    return sp.Integer(int(value)) if value in (-1, 0, 1) else sp.Float(value)


def as_number(value: sp.Basic) -> sp.Expr:
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def as_condition(value: sp.Basic) -> sp.Basic:
    return sp.Ne(value, 0) if isinstance(value, sp.Expr) else value


def names_in(tree: Tree) -> Iterator[str]:
    if isinstance(tree, Call):
        for operand in tree.operands:
            yield from names_in(operand)
    elif isinstance(tree, str):
        yield tree


def built(tree: Tree, meaning: Meaning, functions: Functions | None = None) -> sp.Basic:
    """A number or a condition."""
    left = MAX_NODES

    def build(node: Tree, own: Callable[[str], sp.Basic], depth: int) -> sp.Basic:
        nonlocal left
        if depth > MAX_DEPTH:
            raise too_deep()
        if (left := left - 1) < 0:
            raise FormulaError(f"it has more than {MAX_NODES:,} parts, which is the limit")
        if not isinstance(node, Call):
            return own(node) if isinstance(node, str) else number(node)
        operands = [build(operand, own, depth + 1) for operand in node.operands]
        if not node.operator.startswith("@"):
            return _applied(node.operator, operands)
        if (name := node.operator[1:]) not in (functions or {}):
            raise FormulaError(f"the function {name} is unknown")
        names, body = (functions or {})[name]
        if len(names) != len(operands):
            raise FormulaError(f"{name} takes {len(names)} arguments, not {len(operands)}")
        given = dict(zip(names, operands, strict=True))
        return build(body, lambda key: given[key] if key in given else meaning(key), depth + 1)

    return build(tree, meaning, 0)


def _applied(operator: str, operands: list[sp.Basic]) -> sp.Basic:
    try:
        if operator == "piecewise":
            conditions = [*map(as_condition, operands[1::2]), *[sp.true] * (len(operands) % 2)]
            return sp.Piecewise(*zip(map(as_number, operands[::2]), conditions, strict=True))
        if operator in _LOGIC:
            return _LOGIC[operator](*map(as_condition, operands)).to_nnf()
        values = [*map(as_number, operands)]
        if operator in _RELATIONS:
            return reduce(sp.And, (_RELATIONS[operator](*pair) for pair in pairwise(values)))
        function = _MANY.get(operator) or (_UNARY if len(values) == 1 else _BINARY).get(operator)
        if function is None or (operator not in _MANY and len(values) > 2):
            is_known = operator in _UNARY or operator in _BINARY
            fault = f"cannot take {len(values)} arguments" if is_known else "is not supported"
            raise FormulaError(f"the function {operator[:40]} {fault}")
        return _folded(function, values)
    except FormulaError:
        raise
    except (TypeError, ValueError) as error:
        raise FormulaError(f"{operator} cannot be worked out here ({str(error)[:100]})") from None


def _folded(function: Callable[..., sp.Expr], values: list[sp.Expr]) -> sp.Expr:
    """Numbers are worked out in double precision, since SymPy would try 9^9^9^9 exactly."""
    if not all(value.is_Number for value in values):
        return function(*values)
    if function in (sp.Add, sp.Mul):
        return number(float(function(*values)))
    places = [sp.Dummy() for _ in values]
    return number(
        float(evaluated(function(*places), dict(zip(places, map(float, values), strict=True))))
    )
