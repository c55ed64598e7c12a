"""Compiled expressions against mpmath, through the cost density of a run that changes nothing."""

import math
import random
import warnings

import mpmath
import numpy as np
import pytest
import sympy as sp
from marks import slow

import symlmm
from symlmm.codegen.printer import to_c

u, x, y = sp.symbols("u x y")
R = sp.Rational


@pytest.fixture(scope="module")
def compiled():
    model = symlmm.jin_xin({u: 0}, speed=1)
    solver = model.compile(grid=symlmm.Grid(0, 1, 1), horizon=1, epsilon=1)

    def evaluate(expression, at):
        found = solver.gradient({u: 0, **at}, cost=expression)
        return found.cost, *(found[key] for key in at)

    return evaluate


UNARY = [
    sp.sin, sp.cos, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.erfc, sp.sech, sp.Abs, sp.sign, sp.floor,
    sp.ceiling, sp.Heaviside,
    lambda a: sp.exp(sp.sin(a)), lambda a: sp.log(1 + a**2), lambda a: sp.sqrt(sp.Max(a, 0)),
    lambda a: a**3, lambda a: (2 + sp.cos(a)) ** R(-5, 2), lambda a: (1 + a**2) ** R(1, 3),
    lambda a: sp.tan(sp.tanh(a)), lambda a: sp.asin(sp.sin(a) / 2),
    lambda a: sp.atanh(sp.cos(a) / 2),
    lambda a: sp.Mod(a, R(-7, 10)), lambda a: R(-2, 7) * a + sp.pi,
]  # fmt: skip
BINARY = [
    lambda a, b: a + b, lambda a, b: a - 0.3 * b, lambda a, b: a * b, lambda a, b: a / (2 + b**2),
    lambda a, b: sp.Min(a, b + 0.123), lambda a, b: sp.Max(a, b - 0.321, -0.77),
    lambda a, b: (1 + a**2) ** sp.sin(b), lambda a, b: sp.atan2(a, 1.5 + sp.sin(b)),
    lambda a, b: sp.Piecewise((sp.log(x) * a, (x > 0) & (y < 1)), (b, True)),
]  # fmt: skip


def random_expression(source, depth):
    if depth == 0:
        return source.choice([x, y, x * y, x - y / 3])
    if source.random() < 0.5:
        return source.choice(UNARY)(random_expression(source, depth - 1))
    return source.choice(BINARY)(*(random_expression(source, depth - 1) for _ in range(2)))


@pytest.mark.filterwarnings("ignore:The jump")
@pytest.mark.parametrize("seed", [0, 1, *slow(*range(2, 20))])
def test_random_expressions_agree_with_mpmath(compiled, seed):
    source = random.Random(seed)
    expression = x * y + sum(random_expression(source, 3) for _ in range(3))
    real = expression.replace(sp.sech, lambda a: 1 / sp.cosh(a))  # lambdify's sech is complex
    exact = sp.lambdify((x, y), real, [{"Mod": lambda a, b: a % b}, "mpmath"])
    for _ in range(6):
        point = [source.uniform(-2, 2), source.uniform(-2, 2)]
        with mpmath.workdps(50):
            precise = [mpmath.mpf(c) for c in point]
            expected = [float(mpmath.diff(exact, precise, n)) for n in ((0, 0), (1, 0), (0, 1))]
        found = compiled(expression, dict(zip((x, y), point, strict=True)))
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-11), expression


@pytest.mark.parametrize(
    "expression, at, value, slope",
    [
        (R(1, 2) * x + 1 / sp.Integer(3), 1, 0.5 + 1 / 3, 0.5),
        (x * 10**30, 1, 1e30, 1e30),
        (x * R(10**400 + 1, 10**399), 1, 10, 10),
        (x * (0.1 + 0.2), 1, 0.30000000000000004, 0.30000000000000004),
        (sp.Mod(x, 3), -1, 2, 1),
        (sp.Mod(7, x), -2, -1, 4),
        (sp.real_root(x, 3), -8, -2, 1 / 12),
        (sp.Abs(sp.sqrt(x) - 3), 4, 1, -0.25),
        (sp.Abs(x), 0, 0, 0),
        (x + sp.Heaviside(x), 0, 0.5, 1),
        (sp.sqrt(sp.Max(x, 0)), -1, 0, 0),
        (sp.sqrt(sp.Max(x, 0) + sp.Max(x - 1, 0)), -1, 0, 0),
        (sp.Abs(x) ** R(3, 2), 0, 0, 0),
        (sp.Piecewise((sp.sqrt(x), x > 0), (x, True)) ** 2, -3, 9, -6),
        (sp.Piecewise((sp.sin(x) / x, sp.Ne(x, 0)), (1, True)), 0, 1, 0),
        (sp.sqrt(sp.Piecewise((sp.log(x), x > 1), (0, True))), -1, 0, 0),
        (sp.Piecewise((x, x > 0), (0, True)), 0, 0, 0.5),
        (sp.Piecewise((-x, x < 0), (3 * x, x > 0), (0, True)), 0, 0, 1),
        (sp.Piecewise((sp.sqrt(x), x > 0), (0, True)), 0, 0, 0),
        (x ** sp.sqrt(2), 0, 0, 0),
        (x * sp.sqrt(x**2 + u**2), 0, 0, 0),
        (x + 1 / (1 + sp.exp(x) + sp.exp(2 * x)), 800, 800, 1),
        (x + sp.sech(x) ** 2, 800, 800, 1),
        (sp.sin(x) / x, 0, 1, 0),
        ((1 - sp.cos(x)) / x**2, 0, 0.5, 0),
        (sp.log(x) / (x - 1), 1, 1, -0.5),
        ((sp.exp(3 * x) - 1) / x, 0, 3, 4.5),
    ],
)
def test_known_traps(compiled, expression, at, value, slope):
    assert compiled(expression, {x: at}) == pytest.approx((value, slope), rel=1e-15, abs=0)


def test_floats_print_to_the_last_bit():
    for value in np.random.default_rng(0).standard_cauchy(200) ** 9:
        assert float(to_c(sp.Float(value))) == value


@pytest.mark.parametrize(
    "expression",
    [x ** R(1, 3), sp.Max(sp.sqrt(x), 0), sp.Piecewise((x, x > 0)), sp.sign(sp.log(x))],
)
def test_an_undefined_value_is_an_error_not_a_number(compiled, expression):
    with pytest.raises(symlmm.IntegrationError, match="NaN"):
        compiled(expression, {x: -8})


@pytest.mark.parametrize(
    "expression, message",
    [
        (sp.besselj(0, x), "besselj cannot become C"),
        (sp.Function("system")(x), "system cannot become C"),
        (sp.Integral(x, x), "Integral cannot become C"),
        (sp.I * x, "not a real number"),
        (x * 10**400, "too large"),
        (x * y, "Unknown symbol y"),
        (x * sp.Symbol("x", positive=True), "differ in assumptions"),
        ("x + 1", "must be a number or a SymPy expression"),
        (math.sin, "sympy.sin rather than math.sin"),
        (np.sin, "numpy.sin"),
        (x > 0, "must be a number or a SymPy expression"),
    ],
)
def test_the_rest_is_refused_by_name(compiled, expression, message):
    with pytest.raises(symlmm.InputError, match=message):
        compiled(expression, {x: 1})


@pytest.mark.parametrize(
    "expression, jumps",
    [
        (sp.Heaviside(u - x), True),
        (sp.floor(u) + x, True),
        (sp.Piecewise((x, u > 1), (0, True)), True),
        (sp.Piecewise((u, x > 1), (0, True)), False),
        (sp.Piecewise((u - x, u > x), (0, True)), False),
        (x * u**2 * sp.sign(u), False),
        (sp.Max(u, x), False),
    ],
)
def test_only_a_jump_that_moves_warns(compiled, expression, jumps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compiled(expression, {x: 0.5})
    assert [("gradient lacks" in str(w.message), w.filename) for w in caught] == [
        (True, __file__)
    ] * jumps
