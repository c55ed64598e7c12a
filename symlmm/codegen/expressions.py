"""Users' expressions in; checked ones in our own symbols, and their derivatives, out."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce

import sympy as sp
from sympy.core.function import AppliedUndef

from symlmm import arguments
from symlmm.codegen import functions
from symlmm.codegen.printer import to_c
from symlmm.errors import InputError, warn
from symlmm.formulas import expression, used
from symlmm.types import Formula, Variable

Names = Mapping[Variable, sp.Expr]


def symbols(pattern: str, count: int) -> list[sp.Symbol]:
    """Symbols whose names are C: symbols("y[{}]", 2) gives y[0] and y[1]."""
    return [sp.Symbol(pattern.format(index)) for index in range(count)]


def checked(
    value: Formula,
    name: str,
    known: Collection[Variable],
    advice: str = "Declare it in parameters=.",
) -> sp.Expr:
    """An expression in the `known` variables that can become C, or an error that says why not."""
    result = expression(value, name)
    declared = {key.func for key in known if isinstance(key, AppliedUndef)}
    for call in result.atoms(AppliedUndef):
        if call not in known and call.func in declared:
            raise InputError(f"{name} holds {call}, but delays and other times are not supported.")
    try:
        to_c(lower(result, {key: sp.Dummy() for key in used(result) if key in known}))
    except InputError as error:
        raise InputError(f"In {name}: {error}") from None
    except RecursionError:
        raise InputError(f"{name} is nested too deeply; simplify it.") from None
    for key in sorted(used(result), key=str):
        if key not in known:
            named = [other for other in known if not other.is_Dummy]
            raise InputError(f"{arguments.unknown(key, name, named)} {advice}")
    return result


def lower(value: sp.Basic, names: Names) -> sp.Basic:
    """Rename the user's variables, and swap in the stand-ins, so that `derivative` applies."""
    if value in names:
        return names[value]
    if not value.args:
        return value
    if isinstance(value, sp.Derivative | sp.Integral | sp.Sum | sp.Product | sp.Subs | sp.Limit):
        raise InputError(f"{type(value).__name__} cannot become C; evaluate it with .doit() first.")
    parts = [lower(part, names) for part in value.args]
    # SymPy writes Abs(exp(x)) and real_root(x, 3) with re and im, unless told that x is real.
    if isinstance(value, sp.UnevaluatedExpr | sp.re | sp.conjugate):
        return parts[0]
    if isinstance(value, sp.im) and parts[0].is_rational_function():
        return sp.S.Zero
    if isinstance(value, sp.Max | sp.Min):
        return reduce(functions.STAND_INS[value.func], parts)
    if value.is_Pow and not any(part.is_number for part in parts):
        return functions.Power(*parts)
    if value.func in functions.RECIPROCALS:
        return 1 / functions.RECIPROCALS[value.func](*parts)
    return functions.STAND_INS.get(value.func, value.func)(*parts)


def derivative(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative of a lowered expression, in which a branch not taken contributes exactly 0.

    The chain rule alone gives 0 × ∞ for sqrt(Max(x, 0)) at x < 0.
    """
    switches = (sp.Piecewise, functions.Step, functions.Sign)
    terms = [term.diff(symbol) for term in sp.Add.make_args(value) if term.has(symbol)]
    result = sp.Add(*terms)
    if not result.has(*switches):
        return result

    def gate(product: sp.Mul) -> sp.Expr:
        gates, rest = sp.sift(product.args, _may_vanish, binary=True)
        if not gates or all(factor.is_Atom for factor in rest):
            return product
        return reduce(lambda inner, factor: functions.Gated(factor, inner), gates, sp.Mul(*rest))

    return result.replace(lambda node: node.is_Mul, gate)


def _may_vanish(factor: sp.Expr) -> bool:
    """Whether a factor is a switch, or a sum of terms that each hold one."""
    if factor.is_Add:
        return all(map(_may_vanish, factor.args))
    if factor.is_Mul:
        return any(map(_may_vanish, factor.args))
    return isinstance(factor, sp.Piecewise | functions.Step | functions.Sign | functions.Gated)


def gradient(value: sp.Expr, by: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The derivatives of a sum, each taken of the terms that hold its symbol."""
    terms: dict[sp.Symbol, list[sp.Expr]] = {symbol: [] for symbol in by}
    for term in sp.Add.make_args(value):
        for symbol in term.free_symbols & terms.keys():
            terms[symbol].append(term)
    return [derivative(sp.Add(*terms[symbol]), symbol) for symbol in by]


def hidden_jumps(values: Iterable[sp.Basic], moving: Collection[Variable]) -> list[sp.Basic]:
    """The jumps whose position depends on one of the `moving` variables."""
    found = []
    for value in values:
        for node in value.atoms(sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.Piecewise):
            piecewise = isinstance(node, sp.Piecewise)
            places = [pair.cond for pair in node.args] if piecewise else node.args
            moves = any(key in moving for place in places for key in used(place))
            if moves and _jumps(value, node):
                found.append(node)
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


def warn_of_jumps(jumps: Sequence[sp.Basic]) -> None:
    if jumps:
        warn(
            f"The jump in {jumps[0]} moves with a state, control or parameter. The adjoint cannot "
            "see that movement, so the gradient lacks its share and may be zero. Smooth the jump, "
            "with tanh for example."
        )
