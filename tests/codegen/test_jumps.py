"""Which formulas jump."""

import pytest
import sympy as sp

from symlmm.codegen.jumps import hidden_jumps

x, y, a, b = sp.symbols("x y a b")


def branches(*pairs):
    return sp.Piecewise(*zip(pairs[::2], [*pairs[1::2], True], strict=True))


@pytest.mark.parametrize(
    "formula",
    [
        branches(x**2 / 2, abs(x) <= a, a * (abs(x) - a / 2)),
        branches(0.1 * x, x < 3, 0.3),
        branches(x / 3, x < 1, 0.333333333),
        branches(0, x < 0, x, (x >= 0) & (x < 1), 1),
        branches(x * y, x * y < a, a),
        branches(1 - x**2 - y**2, x**2 + y**2 < 1, 0),
        branches(sp.sqrt(x - a), x > a, 0),
        branches(sp.exp(x), x < 0, 1 + x) + 1e9 * y,
        branches(1, sp.Eq(x, 0), sp.sin(x) / x),
        branches(1e-20 * x, x < 6.4e6, 6.4e-14),
        branches(1, a > 0, 0) * x,
        sp.floor(a / b) * x,
        x**2 * sp.sign(x),
        branches(sp.sin(x), sp.sin(x) > 0, 0),
        (x - 300) * sp.Heaviside(x - 300),
    ],
    ids=str,
)
def test_these_do_not_jump(formula):
    assert hidden_jumps([formula], [x, y], [a, b]) == []


@pytest.mark.parametrize(
    "formula",
    [
        branches(1, x > a, 0),
        branches(x, x < 1, 1.001),
        branches(a * x, x < 1, b),
        branches(1e-20, x > 6.4e6, 0) + y,
        branches(x, (x > 0) & (y > 0), 0),
        branches(1, (abs(x - 300) < 1e-3) & (abs(y - 7) < 1e-3), 0),
        branches(0, x < 0, x, x < 1, 2),
        branches(y, sp.sin(x) > 0.5, 0),
        sp.sign(x) * y,
        branches(1, sp.floor(x) > 2, 0),
        sp.floor(x),
    ],
    ids=str,
)
def test_these_jump(formula):
    assert hidden_jumps([formula], [x, y], [a, b])
