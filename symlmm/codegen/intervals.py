"""A lowered expression as C that bounds it over an interval, by templates/interval.c.j2."""

from functools import reduce

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.printer import CALLS, condition_to_c, to_c
from symlmm.data.table import Confined, Lookup

_MONOTONE = (
    *(functions.Exp, functions.Expm1, functions.Log1p, functions.Softplus, sp.exp, sp.log),
    *(sp.erf, sp.erfc, sp.asin, sp.acos, sp.atan, sp.sinh, sp.tanh, sp.asinh, sp.acosh, sp.atanh),
)


def range_to_c(node: sp.Expr, variable: sp.Symbol) -> str:
    """A `Range` that holds all values of `node`, where `variable` names a `Range` itself.

    >>> s, a = sp.symbols("s a")
    >>> range_to_c(sp.sin(s) - a, s)
    'range_sum(exactly(-a), range_sin(s))'
    """
    if not node.has(variable):
        return f"exactly({to_c(node)})"
    if node == variable:
        return to_c(node)

    def bounded(part: sp.Expr) -> str:
        return range_to_c(part, variable)

    if node.is_Add or node.is_Mul or isinstance(node, functions.Gated):
        parts = node.args
        if not isinstance(node, functions.Gated):
            fixed, varying = sp.sift(node.args, lambda part: not part.has(variable), binary=True)
            parts = [node.func(*fixed)] * bool(fixed) + varying
        call = "range_sum" if node.is_Add else "range_product"
        return reduce(lambda a, b: f"{call}({a}, {b})", map(bounded, parts))
    if isinstance(node, functions.Inverse):
        return f"range_power({bounded(node.args[0])}, -1.0)"
    if isinstance(node, sp.Pow | functions.Root | functions.Power):
        base, exponent = node.args
        if exponent.has(variable):
            return bounded(functions.Exp(exponent * sp.log(base)))
        return f"range_power({bounded(base)}, {to_c(exponent)})"
    if isinstance(node, _MONOTONE):
        return f"range_monotone({CALLS[node.func]}, {bounded(node.args[0])})"
    if isinstance(node, sp.sin | sp.cos | sp.tan | sp.cosh):
        return f"range_{CALLS[node.func]}({bounded(node.args[0])})"
    if isinstance(node, Lookup | Confined):
        handle, argument, last = node.args
        call = "range_table" if isinstance(node, Lookup) else "range_confined"
        return f"{call}(TABLES, {handle.number}, {bounded(argument)}, {to_c(last)})"
    if isinstance(node, functions.Branches):
        text = "exactly(NAN)"
        for value, condition in reversed(node.args[0].args):
            text = f"{condition_to_c(condition)} ? {bounded(value)} : {text}"
        return f"({text})"
    return "everything()"
