"""Users' expressions in; checked ones in our own symbols, and their derivatives, out."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce

import sympy as sp
from sympy.core.function import AppliedUndef

from symlmm import arguments
from symlmm.codegen import functions, rewrites
from symlmm.codegen.printer import to_c
from symlmm.errors import InputError
from symlmm.formulas import expression, used
from symlmm.types import Formula, Variable

Names = Mapping[Variable, sp.Expr]

_SWITCHES = (functions.Branches, functions.MeanOfSides, functions.Step, functions.Sign)
_DELICATE = (
    *(functions.Root, functions.Power, functions.Inverse, functions.Jump, functions.Remainder),
    *(sp.log, sp.asin, sp.acos, sp.acosh, sp.atanh, sp.Rel),
)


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
        keys = (key for key in used(result) if key in known or isinstance(key, sp.Derivative))
        to_c(lower(result, {key: sp.Dummy() for key in keys}))
    except InputError as error:
        is_undeclared = any(call not in known for call in result.atoms(AppliedUndef))
        raise InputError(f"In {name}: {error}" + f" {advice}" * is_undeclared) from None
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
        if all(part.is_Number for part in parts):
            return value.func(*parts)
        return reduce(functions.STAND_INS[value.func], parts)
    if value.is_Pow:
        return rewrites.power(*parts)
    if value.is_Mul:
        return rewrites.product(parts)
    if isinstance(value, sp.exp) and not parts[0].is_number:
        return functions.Exp(*parts)
    if isinstance(value, sp.log):
        return rewrites.logarithm(*parts)
    if isinstance(value, sp.Piecewise):
        return functions.Branches(sp.Piecewise(*parts))
    if value.func in functions.RECIPROCALS:
        return rewrites.power(functions.RECIPROCALS[value.func](*parts), sp.S.NegativeOne)
    return functions.STAND_INS.get(value.func, value.func)(*parts)


def derivative(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative of a lowered expression, in which a branch not taken contributes exactly 0.

    The chain rule alone gives 0 × ∞ for sqrt(Max(x, 0)) at x < 0.
    """
    terms = [_slope(term, symbol) for term in sp.Add.make_args(value) if term.has(symbol)]
    result = sp.Add(*terms)
    if not result.has(*_SWITCHES):
        return result

    def gate(product: sp.Mul) -> sp.Expr:
        gates, rest = sp.sift(product.args, _may_vanish, binary=True)
        if not gates or all(factor.is_Atom for factor in rest):
            return product
        return reduce(lambda inner, factor: functions.Gated(factor, inner), gates, sp.Mul(*rest))

    result = result.replace(lambda node: node.is_Mul, _without_signs)
    return result.replace(lambda node: node.is_Mul, gate)


def _slope(value: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """What `diff` gives. On arithmetic it spends nearly all its time asking what is 0."""
    if value == symbol or not value.has_xfree({symbol}):
        return sp.S.One if value == symbol else sp.S.Zero
    if value.is_Add:
        return sp.Add(*(_slope(term, symbol) for term in value.args))
    if value.is_Mul:
        slopes, own = enumerate(_slope(factor, symbol) for factor in value.args), value.args
        return sp.Add(*(sp.Mul(*own[:k], d, *own[k + 1 :]) for k, d in slopes if d != 0))
    if value.is_Pow and value.exp.is_Number:
        return value * (_slope(value.base, symbol) * value.exp / value.base)
    return value.diff(symbol)


def _without_signs(product: sp.Mul) -> sp.Expr:
    """x sign(x) is |x|, as in the derivative of a drag x |x|."""
    for factor in product.args:
        if isinstance(factor, functions.Sign) and (x := factor.args[0]) in product.args:
            return product / factor / x * functions.Magnitude(x)
    return product


def _may_vanish(factor: sp.Expr) -> bool:
    """Whether a factor is a switch, or a sum of terms that each hold one."""
    if factor.is_Add:
        return all(map(_may_vanish, factor.args))
    if factor.is_Mul:
        return any(map(_may_vanish, factor.args))
    return isinstance(factor, (*_SWITCHES, functions.Gated))


def gradient(value: sp.Expr, by: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The derivatives of a sum, each taken of the terms that hold its symbol."""
    terms: dict[sp.Symbol, list[sp.Expr]] = {symbol: [] for symbol in by}
    for term in sp.Add.make_args(value):
        for symbol in term.free_symbols & terms.keys():
            terms[symbol].append(term)
    return [derivative(sp.Add(*terms[symbol]), symbol) for symbol in by]


def may_fuse(values: Iterable[sp.Expr]) -> bool:
    """Whether fused multiply-adds are safe in these lowered expressions.

    Fused, a² − b² is not 0 at a = b. That matters under a root, in a divisor or in a comparison.
    """
    for node in sp.Tuple(*values).atoms(sp.Pow, *_DELICATE):
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            continue
        for terms in (total.args for total in node.atoms(sp.Add)):
            subtracts = any(term.could_extract_minus_sign() for term in terms)
            if subtracts and not all(term.is_Atom or (-term).is_Atom for term in terms):
                return False
    return True


def is_restricted(value: sp.Expr) -> bool:
    """Whether a lowered expression holds something that is undefined below 0, such as a root."""
    has_roots = any(not power.exp.is_Integer for power in value.atoms(sp.Pow))
    return has_roots or value.has(functions.Root, functions.Power, sp.log)
