import pytest
import sympy as sp

import symlmm

R = sp.Rational
h, t = sp.symbols("h t")
i = sp.Symbol("i", integer=True)
p, y, u, costate = map(sp.IndexedBase, ("p", "y", "u", "lambda"))
f_y, f_u = sp.Function("f_y"), sp.Function("f_u")


def left_over(equation):
    return sp.expand(equation.lhs - equation.rhs)


def test_the_recurrences_of_ab2():
    adjoint, q = symlmm.derive_adjoint("ab2"), (3 * p[i + 1] - p[i + 2]) / 2
    assert left_over(adjoint.discrete) == sp.expand(p[i] - p[i + 1] - h * f_y(y[i], u[i]) * q)
    assert left_over(adjoint.optimality) == sp.expand(h * f_u(y[i], u[i]) * q)
    slopes = [f_y(y[i + k], u[i + k]) * costate[i + k] for k in (1, 2)]
    expected = costate[i] - costate[i + 1] - h * (3 * slopes[0] - slopes[1]) / 2
    assert left_over(adjoint.continuous) == sp.expand(expected)


@pytest.mark.parametrize(
    "name, agree, multiplier, recovered",
    [(f"bdf{s}", True, s, s) for s in range(1, 7)]
    + [("ab1", False, 1, 1), ("ab3", False, 1, 3), ("am1", False, 1, 2), ("am4", False, 1, 5)],
)
def test_orders(name, agree, multiplier, recovered):
    adjoint = symlmm.derive_adjoint(name)
    assert (adjoint.variants_agree, adjoint.multiplier_order, adjoint.costate_order) == (
        agree,
        multiplier,
        recovered,
    )


@pytest.mark.parametrize("name", ["bdf3", "ab2", "am2", "ms2"])
def test_the_residual_is_what_an_exact_costate_leaves(name):
    adjoint = symlmm.derive_adjoint(name)
    a, b, exact = (1, *adjoint.scheme.a), adjoint.scheme.b, sp.exp(-(t**3) / 3)  # f_y = t²
    terms = ((a[k] - h * t**2 * b[k]) * exact.subs(t, t + k * h) for k in range(len(a)))
    left, powers = sum(terms).subs(t, 1), range(adjoint.residual.getn())
    expected = sum(left.diff(h, k).subs(h, 0) * h**k / sp.factorial(k) for k in powers)
    known = {sp.Function("lambda")(t): exact, f_y(t): t**2}
    assert sp.expand(adjoint.residual.removeO().subs(known).doit().subs(t, 1) - expected) == 0


def test_only_bdf_form_makes_the_variants_agree():
    free = sp.symbols("b0:3")
    family = symlmm.derive_scheme(a=(None, None, None), b=(None, *free))
    (solution,) = symlmm.derive_adjoint(family).agreement_conditions()
    assert solution == dict.fromkeys(free, 0) and family.subs(solution) == symlmm.bdf(3)
    assert symlmm.derive_adjoint("bdf2").agreement_conditions() == [{}]
    assert symlmm.derive_adjoint("am2").agreement_conditions() == []


def test_conditions_for_the_multipliers_order():
    theta = sp.Symbol("theta")
    family = symlmm.derive_scheme(a=(None, theta), b=(None, None, None))
    adjoint = symlmm.derive_adjoint(family)
    assert adjoint.order_conditions(1) == [{}] and adjoint.order_conditions(3) == []
    (solution,) = adjoint.order_conditions(2)
    assert symlmm.derive_adjoint(family.subs(solution)).multiplier_order == 2


def test_end_weights():
    assert symlmm.derive_adjoint("bdf2").end_weights(3) == [R(2, 3), R(8, 9), R(26, 27)]
    gregory = [R(5, 12), R(13, 12), 1, 1]
    assert symlmm.derive_adjoint("am2").end_weights(4) == gregory


def test_printing():
    adjoint = symlmm.derive_adjoint("am2")
    assert "variants agree      no" in str(adjoint) and r"\lambda" in adjoint._repr_latex_()
    assert r"86.03}^\circ" in symlmm.bdf(3).latex()
    assert repr(symlmm.bdf(1)) == "Scheme(a=(-1,), b=(1, 0))"
