import numpy as np
import pytest
import sympy as sp

import symlmm

R, z = sp.Rational, sp.Symbol("z")


def test_angles():
    """Hairer and Wanner, Solving Ordinary Differential Equations II, section V.2."""
    angles = [symlmm.bdf(steps).stability_angle for steps in range(1, 8)]
    assert angles == pytest.approx([90, 90, 86.03, 73.35, 51.84, 17.84, 0], abs=0.01)
    assert symlmm.adams_moulton(1).stability_angle == 90
    assert symlmm.adams_moulton(2).stability_angle == symlmm.adams_bashforth(1).stability_angle == 0


@pytest.mark.parametrize(
    "rho, stable",
    [
        ((z - 1) * (z + 1), True),
        ((z - 1) ** 2, False),
        ((z - 1) * (z + 1) ** 2, False),
        ((z - 1) * (z**2 + 1), True),
        ((z - 1) * (z**2 + 1) ** 2, False),
        ((z - 1) * (z - R(999, 1000)) ** 3, True),
        ((z - 1) * (z + 1 + R(1, 10**30)), False),
        ((z - 1) * (z - 2) * (z - R(1, 2)), False),
        ((z - 1) * (z**2 - sp.sqrt(2) * z + 1), True),
    ],
)
def test_zero_stability_is_exact(rho, stable):
    alpha = sp.Poly(rho, z).all_coeffs()[::-1]
    assert symlmm.Scheme.from_alpha_beta(alpha, [1] * len(alpha)).is_zero_stable == stable


def test_bdf_is_zero_stable_up_to_six_steps():
    assert [symlmm.bdf(steps).is_zero_stable for steps in range(1, 10)] == [True] * 6 + [False] * 3


def test_real_intervals():
    assert [symlmm.adams_bashforth(s).stability_interval[0] for s in (1, 2, 3, 4)] == [
        -2,
        -1,
        R(-6, 11),
        R(-3, 10),
    ]
    assert [symlmm.adams_moulton(s).stability_interval[0] for s in (1, 2, 3, 4)] == [
        -sp.oo,
        -6,
        -3,
        R(-90, 49),
    ]
    assert symlmm.nystrom(2).stability_interval == (0, 0)


def test_real_intervals_of_random_schemes_against_their_roots():
    random, finite = np.random.default_rng(3), 0
    for _ in range(25):
        a1, a2, b2, b3 = (R(int(k), 10) for k in random.integers(-4, 5, 4))
        scheme = symlmm.derive_scheme((None, a1, a2), (0, None, b2, b3))
        left = float(scheme.stability_interval[0])
        rho, sigma = (np.array(p[::-1], float) for p in (scheme.alpha, scheme.beta))
        inside = [abs(np.roots(rho - x * sigma)).max() for x in np.linspace(left, 0, 30)[1:-1]]
        assert left == 0 or max(inside) < 1
        assert abs(np.roots(rho - (left - 1e-3) * sigma)).max() > 1
        finite += left < 0
    assert finite > 15


def test_ssp_coefficients():
    assert [symlmm.ssp2(s).ssp_coefficient for s in (3, 4, 8)] == [R(1, 2), R(2, 3), R(6, 7)]
    assert symlmm.adams_moulton(1).ssp_coefficient == 2 and symlmm.bdf(1).ssp_coefficient == sp.oo
    assert symlmm.bdf(2).ssp_coefficient == symlmm.adams_bashforth(2).ssp_coefficient == 0
