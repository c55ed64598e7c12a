"""SymPy to C, for a known list of constructs. Symbols print as they are: rename users' first."""

import math
from collections.abc import Sequence

import sympy as sp
from sympy.logic.boolalg import ITE, BooleanAtom

from symlmm.codegen import functions
from symlmm.data.table import Confined, Lookup, PlaneLookup
from symlmm.errors import InputError
from symlmm.types import Formula

_LIBRARY = [
    *("exp", "log", "erf", "erfc"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
]

CALLS = {getattr(sp, name): name for name in _LIBRARY} | {
    functions.Grouped: "",
    functions.Magnitude: "fabs",
    functions.Power: "pow",
    functions.PositivePower: "pow",
    functions.Exp: "exp",
    functions.Expm1: "expm1",
    functions.Log1p: "log1p",
    functions.Floor: "floor",
    functions.Ceiling: "ceil",
    # These are defined in templates/math.c.j2.
    functions.Sign: "sign_of",
    functions.Side: "held_side",
    functions.Step: "heaviside",
    functions.Larger: "larger",
    functions.Smaller: "smaller",
    functions.Clipped: "clipped",
    functions.IsWithin: "is_within",
    functions.Remainder: "modulo",
    functions.Gated: "gated",
    functions.Chained: "chained",
    functions.MeanOfSides: "mean_of_sides",
    functions.Softplus: "softplus",
    functions.AtLeast: "larger",
    functions.InverseCubeRoot: "inverse_cube_root",
    functions.OneIfPositive: "one_if_positive",
}

_SUPPORTED = ", ".join(
    ["arithmetic", "powers", "Piecewise", *_LIBRARY]
    + [function.__name__ for function in (*functions.RECIPROCALS, *functions.STAND_INS)]
)

_LONGEST_PRODUCT = 8  # powers up to this are multiplied out, which vectorizes where pow() does not


def to_c(node: sp.Basic) -> str:
    """One C expression, in doubles throughout.

    >>> x = sp.Symbol("x")
    >>> to_c(1 / (2 * x**2) - sp.sqrt(x + 1))
    '-sqrt(x + 1.0) + 0.5/(x*x)'
    """
    if node.is_Symbol:
        return str(node.name)
    if node.is_Number or node.is_NumberSymbol:
        return _number(node)
    if node.is_Add:
        first, *rest = map(to_c, node.as_ordered_terms())
        return first + "".join(f" - {t[1:]}" if t[0] == "-" else f" + {t}" for t in rest)
    if node.is_Mul or node.is_Pow:
        return _product(node)
    if node.func in CALLS:
        return f"{CALLS[node.func]}({', '.join(map(to_c, node.args))})"
    if isinstance(node, Lookup):
        handle, argument, order = node.args
        return f"table(TABLES, {handle.number}, {to_c(argument)}, {order})"
    if isinstance(node, PlaneLookup):
        handle, x, y, by_x, by_y = node.args
        return f"plane(TABLES, {handle.number}, {to_c(x)}, {to_c(y)}, {by_x}, {by_y})"
    if isinstance(node, Confined):
        handle, argument, piece = node.args
        return f"confined(TABLES, {handle.number}, {to_c(argument)}, {to_c(piece)})"
    if isinstance(node, functions.Root):
        return "*".join(_power(*node.args))
    if isinstance(node, functions.Inverse):
        return f"(1.0/({to_c(node.args[0])}))"
    if isinstance(node, functions.Branches):
        return to_c(node.args[0])
    if isinstance(node, functions.NearZero):
        place, series, formula = map(to_c, node.args)
        return f"(fabs({place}) < {node.RADIUS} ? {series} : {formula})"
    if isinstance(node, sp.Piecewise):
        text = "NAN"
        for value, condition in reversed(node.args):
            always = condition is sp.true
            text = (
                to_c(value) if always else f"{condition_to_c(condition)} ? {to_c(value)} : {text}"
            )
        return f"({text})"
    if node in (sp.I, sp.zoo):
        raise InputError(f"{node} is not a real number. Is a negative number under a root or log?")
    raise InputError(f"{type(node).__name__} cannot become C. Rewrite it with: {_SUPPORTED}.")


def condition_to_c(node: sp.Basic) -> str:
    if isinstance(node, BooleanAtom):
        return str(int(bool(node)))
    if node.is_Relational:
        return f"{to_c(node.lhs)} {node.rel_op} {to_c(node.rhs)}"
    if isinstance(node, sp.And | sp.Or):
        operator = " && " if isinstance(node, sp.And) else " || "
        return f"({operator.join(map(condition_to_c, node.args))})"
    if isinstance(node, sp.Not):
        return f"!({condition_to_c(node.args[0])})"
    if isinstance(node, ITE | sp.Xor):
        return condition_to_c(node.to_nnf())
    raise InputError(f"The condition {node} cannot become C. Use comparisons with And, Or and Not.")


def _number(node: sp.Expr) -> str:
    if node is sp.nan:
        return "NAN"
    if node.is_infinite:
        return "INFINITY" if node > 0 else "-INFINITY"
    try:
        value = node.p / node.q if node.is_Rational else float(node)
    except OverflowError:
        value = math.inf
    if math.isinf(value):
        raise InputError(f"The number {sp.Float(node, 3)} is too large for double precision.")
    if node.is_Rational and len(repr(value)) > 10 and max(abs(node.p), node.q) < 10**6:
        return f"{node.p}.0/{node.q}.0"
    return repr(value)


def _product(node: sp.Expr) -> str:
    coefficient, rest = node.as_coeff_Mul()
    above, below = [], []
    for factor in rest.as_ordered_factors():
        base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
        if exponent.is_Number and exponent < 0:
            below += _power(base, -exponent)
        else:
            above += _power(base, exponent)
    if abs(coefficient) != 1 or not above:
        above.insert(0, _number(abs(coefficient)))
    text = "-" * bool(coefficient < 0) + "*".join(above)
    if below:
        text += f"/{below[0]}" if len(below) == 1 else f"/({'*'.join(below)})"
    return text


def _power(base: sp.Expr, exponent: sp.Expr) -> list[str]:
    """The factors of base^exponent. As in SymPy, no root of a negative number is real."""
    text = to_c(base)
    if exponent.is_Number and 0 < exponent <= _LONGEST_PRODUCT and (2 * float(exponent)) % 1 == 0:
        whole, half = divmod(round(2 * float(exponent)), 2)
        plain = base.is_Symbol or base.is_Function
        return [text if plain else f"({text})"] * whole + [f"sqrt({text})"] * half
    return [f"pow({text}, {to_c(exponent)})"]


def assign(values: Sequence[Formula], places: str | Sequence[str], shared: str = "s") -> str:
    """C that stores each value in its place, with common subexpressions computed once.

    A place is C text such as "sum +=", or one pattern for all, such as "y[{}] =". Values must not
    read what is stored. The common subexpressions are named `shared` and a number.
    """
    if isinstance(places, str):
        places = [places.format(index) for index in range(len(values))]
    common, reduced = _share([sp.sympify(value, strict=True) for value in values], shared)
    lines = [f"const double {name} = {to_c(value)};" for name, value in common]
    lines += [f"{place} {to_c(value)};" for place, value in zip(places, reduced, strict=True)]
    return "\n".join(lines)


def _share(
    values: list[sp.Expr], prefix: str
) -> tuple[list[tuple[sp.Symbol, sp.Expr]], list[sp.Expr]]:
    """sympy.cse, less the conditions that it pulls out: they are no doubles."""
    found, reduced = sp.cse(values, symbols=sp.numbered_symbols(prefix))
    shared = []
    conditions: dict[sp.Symbol, sp.Basic] = {}
    for name, value in found:
        value = value.xreplace(conditions)
        if isinstance(value, sp.Expr):
            shared.append((name, value))
        else:
            conditions[name] = value
    return shared, [value.xreplace(conditions) for value in reduced]
