import numpy as np
import pytest
from scipy.interpolate import BSpline

from symlmm.data.spline import spline_basis


@pytest.mark.parametrize("degree", range(6))
@pytest.mark.parametrize("knots", [[0, 1], [0, 0.3, 1], [0, 1e-9, 0.1, 0.11, 0.5, 0.7, 0.99, 1]])
def test_the_basis_is_that_of_scipy(knots, degree):
    basis = spline_basis(np.array(knots, float), degree)
    coefficients, times = np.random.default_rng(0).normal(size=basis.size), basis.probes()
    expected = BSpline(np.pad(knots, degree, mode="edge"), coefficients, degree)(times)
    assert basis.values(coefficients, times) == pytest.approx(expected, abs=1e-13)
