"""One multistep step, and the derivatives of its Lagrangian."""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.codegen.expressions import symbols
from symlmm.schemes.collocation import classical, integration_weights, radau
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme
from symlmm.schemes.variable import growth_limit, variable_bdf


@dataclass(frozen=True, kw_only=True)
class StepFormulas:
    """One multistep step, solved for its new value, and its Lagrangian's derivatives."""

    coefficients: list[list[sp.Expr]]  # a and b of each order, for uneven steps
    implicit: sp.Expr  # the weight of the new slope
    known: list[sp.Expr]  # the terms in earlier nodes, oldest first
    by_values: list[sp.Expr]
    by_slopes: list[sp.Expr]
    uses_slopes: bool  # at earlier nodes
    predicted: sp.Expr
    cost_history: list[list[sp.Expr]]
    growth: list[float]


@cache
def step_formulas(scheme: Scheme, variable: bool, chooses_order: bool) -> StepFormulas:
    s, (h, multiplier) = scheme.steps, sp.symbols("dt multiplier")
    a, b = list(scheme.a), list(scheme.b)
    orders = range(1 if chooses_order else s, s + 1) if variable else ()
    if variable:
        a, b = symbols("w->a[{}]", s), [sp.Symbol("w->b"), *b[1:]]
    values, slopes = (
        [sp.Symbol(f"{name}[{lag} * back][k]") for lag in range(s + 1)] for name in "yf"
    )
    residual = step_residual(a, b, h, values, slopes)
    term = lagrangian([multiplier], [residual])
    oldest_first = [x for pair in zip(values[:0:-1], slopes[:0:-1], strict=True) for x in pair]
    past = [-lag for lag in range(s)]
    return StepFormulas(
        coefficients=[
            sp.flatten(variable_bdf([1, *symbols("lag{}", k)[1:]]))[: k + 1] for k in orders
        ],
        implicit=-residual.diff(slopes[0]),
        known=[-residual.diff(x) * x for x in oldest_first if residual.has(x)],
        by_values=[term.diff(value) for value in values[1:]],
        by_slopes=[term.diff(slope) for slope in slopes[1:]],
        uses_slopes=any(c != 0 for c in scheme.b[1:]),
        predicted=sp.Add(*map(sp.Mul, lagrange_weights(past, 1), values[1:])),
        cost_history=[integration_weights(past, node) for node in past],
        growth=list(map(growth_limit, orders)),
    )


@dataclass(frozen=True, kw_only=True)
class StartFormulas:
    """One Radau step, whose last stage is the new value, and its Lagrangian's derivatives."""

    matrix: list[list[sp.Expr]]  # the weight of each slope in each stage, over the step's length
    by_slopes: list[sp.Expr]  # from the new value's `multiplier` alone
    by_value: sp.Expr  # the earlier one, in terms of the whole derivatives by the slopes


@cache
def start_formulas(count: int) -> StartFormulas:
    h, earlier, new = sp.symbols("dt earlier multiplier")
    stages, slopes, multipliers = (symbols(f"{name}{{}}", count) for name in ("y", "f", "mu"))
    residuals = [
        step_residual([-1], row, h, [stage, earlier], slopes)
        for stage, row in zip(stages, radau(count)[1], strict=True)
    ]
    term = lagrangian(multipliers, residuals)
    by_slopes = sp.Matrix([term.diff(slope) for slope in slopes])
    at_end = dict.fromkeys(multipliers, 0) | {multipliers[-1]: new}
    unit = by_slopes.jacobian(multipliers).subs(h, 1)
    found = unit.inv() * sp.Matrix(symbols("by_f[{}][k]", count))
    return StartFormulas(
        matrix=(-sp.Matrix(residuals).jacobian(slopes) / h).tolist(),
        by_slopes=list(by_slopes.subs(at_end)),
        by_value=term.diff(earlier).subs(zip(multipliers, found, strict=True)) / h,
    )


@dataclass(frozen=True, kw_only=True)
class ExplicitFormulas:
    """One explicit Runge–Kutta step. Its last row, and multiplier, are those of the new value."""

    nodes: list[sp.Expr]
    matrix: list[list[sp.Expr]]
    by_slopes: list[sp.Expr]
    by_value: sp.Expr


@cache
def explicit_formulas() -> ExplicitFormulas:
    (nodes, matrix), (h, earlier) = classical(), sp.symbols("dt earlier")
    slopes, multipliers = symbols("f{}", len(nodes)), symbols("mu[{}][k]", len(matrix))
    residuals = [step_residual([-1], row, h, [sp.Dummy(), earlier], slopes) for row in matrix]
    term = lagrangian(multipliers, residuals)
    by_slopes = [term.diff(slope) for slope in slopes]
    return ExplicitFormulas(
        nodes=nodes, matrix=matrix, by_slopes=by_slopes, by_value=term.diff(earlier)
    )
