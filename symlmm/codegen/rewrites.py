"""Formulas as modellers write them, in forms that double precision can evaluate.

Each rewrite is an identity. It takes a node whose arguments are lowered already.
"""

from functools import cache

import sympy as sp

from symlmm.codegen.functions import (
    Exp,
    Expm1,
    Inverse,
    Log1p,
    NearZero,
    Power,
    Root,
    Softplus,
)

_EXTREME = 1e30  # a factor this far from 1 beside an exponential was split off from it
_SERIES_TERMS = 13  # enough for round-off within NearZero.RADIUS
_ODD = (sp.sin, sp.tan, sp.sinh, sp.tanh, sp.asin, sp.atan, sp.asinh, sp.atanh, sp.erf)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base.is_number and (exponent.is_number or base.is_positive):
        return base**exponent
    if not exponent.is_Number:
        return Power(base, exponent)
    if 0 < exponent < 1 and not base.is_Symbol:
        return Root(base, exponent)
    if isinstance(base, Exp):
        return Exp(exponent * base.args[0])
    if exponent < 0 and base.has(Exp, sp.cosh, sp.sinh, Power):
        return Inverse(base) ** -exponent
    return base**exponent


def logarithm(value: sp.Expr) -> sp.Expr:
    if (parts := _shifted_exponential(value)) and min(parts[:2]) > 0:
        constant, factor, exponent = parts
        return sp.log(constant) + Softplus(exponent + sp.log(factor / constant))
    return sp.log(value)


def product(factors: list[sp.Expr]) -> sp.Expr:
    return _without_removable_singularities(_with_one_exponential(sp.Mul(*factors)))


def _with_one_exponential(value: sp.Expr) -> sp.Expr:
    """Exponentials that overflow on their own, though their product or quotient does not."""
    coefficient, rest = value.as_coeff_Mul()
    exponentials, others = sp.sift(sp.Mul.make_args(rest), _is_exponential, binary=True)
    if not exponentials:
        return value
    exponent = sp.Add(*(_exponent(factor) for factor in exponentials))
    if coefficient.is_Float and not 1 / _EXTREME < abs(coefficient) < _EXTREME:
        coefficient, exponent = sp.sign(coefficient), exponent + sp.log(abs(coefficient))
    for k, factor in enumerate(others):  # eˣ/(a + eˣ) is 1/(a e⁻ˣ + 1)
        base, count = factor.as_base_exp()
        if isinstance(base, Inverse) and base.has(Exp(exponent)) and base.args[0].is_Add:
            terms = (_with_one_exponential(term * Exp(-exponent)) for term in base.args[0].args)
            others[k] = Inverse(sp.Add(*terms)) * base ** (count - 1)
            return coefficient * sp.Mul(*others)
    exponential = sp.exp(exponent) if exponent.is_number else Exp(exponent)
    return sp.Mul(coefficient, exponential, *others)


def _is_exponential(factor: sp.Expr) -> bool:
    return isinstance(factor.as_base_exp()[0], Exp)


def _exponent(factor: sp.Expr) -> sp.Expr:
    base, count = factor.as_base_exp()
    return count * base.args[0]


def _shifted_exponential(value: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """The numbers a and b, and z, of a + b eᶻ."""
    constant, rest = value.as_coeff_Add()
    factor, exponential = rest.as_coeff_Mul()
    if constant != 0 and isinstance(exponential, Exp):
        return constant, factor, exponential.args[0]
    return None


def _without_removable_singularities(value: sp.Expr) -> sp.Expr:
    """Quotients such as x/(1 − e⁻ˣ) and sin(x)/x, which are 0/0 at x = 0 and noise beside it."""
    powers = [_unfolded(factor) for factor in sp.Mul.make_args(value)]
    for k, (base, count) in enumerate(powers):
        if not count.is_Integer or (zero := _simple_zero(base)) is None:
            continue
        factor, function, argument, multiplicity = zero
        for j, (other, other_count) in enumerate(powers):
            opposed = other_count.is_Integer and other_count * count < 0
            if opposed and (ratio := _ratio(argument, other)) is not None:
                quotient = ratio * _over_argument(function, ratio * other)
                order = multiplicity * count
                rest = (f for i, f in enumerate(sp.Mul.make_args(value)) if i not in (j, k))
                regular = Inverse(quotient) ** -order if order < 0 else quotient**order
                return sp.Mul(factor**count, regular, other ** (other_count + order), *rest)
    return value


def _unfolded(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    base, count = factor.as_base_exp()
    return (base.args[0], -count) if isinstance(base, Inverse) else (base, count)


def _simple_zero(value: sp.Expr) -> tuple[sp.Expr, sp.FunctionClass, sp.Expr, int] | None:
    """c, F, z and m of c F(z)ᵐ, for a function F that is 0 at 0."""
    if isinstance(value, _ODD):
        return sp.S.One, value.func, value.args[0], 1
    if isinstance(value, sp.log):
        return sp.S.One, Log1p, value.args[0] - 1, 1
    if (parts := _shifted_exponential(value)) and parts[0] * parts[1] < 0:
        constant, factor, exponent = parts
        return -constant, Expm1, exponent + sp.log(-factor / constant), 1
    constant, rest = value.as_coeff_Add()
    if constant != 0 and isinstance(cosine := -rest / constant, sp.cos):
        return 2 * constant, sp.sin, cosine.args[0] / 2, 2
    return None


def _ratio(value: sp.Expr, divisor: sp.Expr) -> sp.Expr | None:
    """value/divisor if that is free of one of their symbols, up to the round-off of floats."""
    for symbol in sorted(value.free_symbols & divisor.free_symbols, key=str):
        slope = divisor.diff(symbol)
        if slope == 0 or (ratio := value.diff(symbol) / slope).has(symbol):
            continue
        terms = sp.expand(value).as_coefficients_dict()
        left = sp.expand(value - ratio * divisor).as_coefficients_dict()
        if all(abs(c) <= 1e-13 * abs(terms.get(term, 0)) for term, c in left.items()):
            return ratio
    return None


def _over_argument(function: sp.FunctionClass, argument: sp.Expr) -> sp.Expr:
    """F(z)/z."""
    series = sp.S.Zero
    for coefficient in reversed(_taylor_coefficients(function)):
        series = coefficient + argument * series
    return NearZero(argument, series, function(argument) / argument)


@cache
def _taylor_coefficients(function: sp.FunctionClass) -> list[sp.Expr]:
    """From that of z on."""
    z = sp.Dummy()
    plain = {Expm1: sp.exp(z) - 1, Log1p: sp.log(1 + z)}.get(function, function(z))
    series = plain.series(z, 0, _SERIES_TERMS + 1).removeO()
    return [series.coeff(z, degree + 1) for degree in range(_SERIES_TERMS)]
