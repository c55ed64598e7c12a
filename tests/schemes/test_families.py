import pytest
import sympy as sp
from nodepy import linear_multistep_method as nodepy

import symlmm

R = sp.Rational
theta = sp.Symbol("theta")


@pytest.mark.parametrize(
    "ours, theirs, fewest",
    [
        (symlmm.bdf, nodepy.backward_difference_formula, 1),
        (symlmm.adams_bashforth, nodepy.Adams_Bashforth, 1),
        (symlmm.adams_moulton, nodepy.Adams_Moulton, 1),
        (symlmm.nystrom, nodepy.Nystrom, 2),
        (symlmm.milne_simpson, nodepy.Milne_Simpson, 2),
        (symlmm.ssp2, nodepy.elm_ssp2, 3),
    ],
)
def test_families_agree_with_nodepy(ours, theirs, fewest):
    for steps in range(fewest, 9):
        scheme, peer = ours(steps), theirs(steps)
        assert scheme == symlmm.Scheme.from_alpha_beta(peer.alpha, peer.beta)
        assert scheme.order == peer.order(tol=1e-4)  # it sums large powers in floating point
        assert scheme.steps == steps and scheme.is_explicit == peer.is_explicit()
        assert all(c.is_Rational for c in scheme.a + scheme.b)


def test_textbook_values():
    assert symlmm.bdf(2).alpha == (R(1, 3), R(-4, 3), 1) and symlmm.bdf(2).beta == (0, 0, R(2, 3))
    assert symlmm.adams_moulton(4).b == tuple(R(c, 720) for c in (251, 646, -264, 106, -19))
    assert [symlmm.bdf(s).error_constant for s in (1, 2, 3)] == [R(-1, 2), R(-2, 9), R(-3, 22)]
    assert symlmm.adams_bashforth(4).error_constant == R(251, 720)
    assert symlmm.bdf(2).rho.all_roots() == [R(1, 3), 1] and symlmm.bdf(2).sigma.eval(1) == R(2, 3)
    assert symlmm.adams_bashforth(20).order == 20


def test_a_family_and_its_members():
    family = symlmm.derive_scheme(a=(None, theta), b=(None, None, None))
    assert family.order == 3 and family.free_symbols == {theta}
    assert family.subs({theta: 0}) == symlmm.adams_moulton(2)
    assert family.subs({theta: -1}) == symlmm.milne_simpson(2)
    assert family.subs({theta: 0.2}) == family.subs({theta: R(1, 5)})
    with pytest.raises(symlmm.InputError, match="give theta a value"):
        _ = family.is_zero_stable


def test_floats_become_the_fractions_they_stand_for():
    assert symlmm.Scheme((-4 / 3, 1 / 3), (2 / 3, 0, 0)) == symlmm.bdf(2)


@pytest.mark.parametrize("name", ["bdf3", "BDF(3)", "bdf 3", "Bdf-3"])
def test_names(name):
    assert symlmm.derive_adjoint(name).scheme == symlmm.bdf(3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: symlmm.bdf(0), "between 1 and"),
        (lambda: symlmm.bdf(10**9), "limit of 64"),
        (lambda: symlmm.bdf(2.5), "whole number"),
        (lambda: symlmm.nystrom(1), "between 2"),
        (lambda: symlmm.derive_adjoint("rk4"), "Unknown scheme"),
        (lambda: symlmm.derive_adjoint(3), "a Scheme or a name"),
        (lambda: symlmm.Scheme((-1,), (1,)), "b needs 2"),
        (lambda: symlmm.Scheme((-1,), ("1/2", "1/2")), "finite real numbers"),
        (lambda: symlmm.Scheme((-1,), (float("nan"), 1)), "finite real numbers"),
        (lambda: symlmm.Scheme.from_alpha_beta((1, 0), (1, 0)), "must not be 0"),
        (lambda: symlmm.derive_scheme((-2,), (None, None)), "no solution"),
        (lambda: symlmm.derive_scheme((None,), (0, 0)), "no solution"),
        (lambda: symlmm.derive_scheme((theta,), (None, 0)), "no solution"),
        (lambda: symlmm.bdf(2).subs({theta: 1}), "Unknown symbol"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(symlmm.InputError, match=message):
        call()
