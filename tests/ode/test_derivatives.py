"""Tangents and Hessians, against closed forms and differences of the adjoint."""

import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, x, y
from scipy.optimize import minimize
from support import central_difference

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")
w, c = sp.symbols("w c")
SPLINE = symlmm.Spline(degree=1, knots=[0, 0.1, 0.55, 1])


def bent_everywhere(horizon):
    seen = [symlmm.Measurement(x * y * k + u, [0, 0.37, 1], 0.3, [1, 2, 3])] * (horizon == 1)
    pulse = sp.Piecewise((1, t < 0.4), (x, True)) if horizon == 1 else t
    return symlmm.ControlProblem(
        {x: y * sp.cos(u) - k * x**2 + pulse, y: w * u - c * sp.sin(x * k)}, {x: k**2, y: T * k},
        horizon, time=t, controls=[u, w], parameters={k: 0.7, T: 1.1, c: 2}, free=[k, T],
        running_cost=(x * u) ** 2 + w**2 * k, terminal_cost=x * y * T + u**3, measurements=seen,
    )  # fmt: skip


@pytest.mark.parametrize(
    "scheme, horizon, grid",
    [
        ("bdf3", T**2, {"steps": 30}),
        *slow(
            ("ab3", T, {"steps": 30}),
            ("am2", 1, {"steps": 30}),
            ("bdf4", 1, {"times": np.linspace(0, 1, 40) ** 1.5}),
        ),
    ],
)
def test_the_hessian_is_the_derivative_of_the_gradient(scheme, horizon, grid):
    solver = bent_everywhere(horizon).compile(scheme, controls=SPLINE, **grid)
    point = solver.pack({u: np.cos, w: np.sin})
    expected = [
        central_difference(lambda s, e=e: solver.value_and_grad(point + s * e, {c: 3})[1])
        for e in np.eye(len(point))
    ]
    np.testing.assert_allclose(solver.hessian(point, {c: 3}), expected, atol=1e-8, rtol=1e-8)


@pytest.mark.slow
def test_sensitivities_have_their_closed_form():
    """A dose that ends at c, and a horizon that does not matter at fixed times."""
    rate = sp.Piecewise((u, t < c), (0, True)) - k * x
    problem = symlmm.ControlProblem(
        {x: rate}, {x: w}, T, time=t, controls=[u], parameters={k: 2, c: 0.5, w: 1, T: 2}, free=[c]
    )
    solver = problem.compile("bdf5", rtol=1e-10, controls=symlmm.Spline(1, 0))
    times = np.array([0.6, 1.234, 2])
    found = solver.sensitivities({u: 3}, times=times)
    exact = sp.exp(-k * t) * (w + u * (sp.exp(k * c) - 1) / k)
    for key in (u, k, c, w, T):
        slope = sp.lambdify(t, exact.diff(key).subs(problem.parameters | {u: 3}))(times)
        np.testing.assert_allclose(np.ravel(found[x][key]), slope, atol=1e-7)
    with pytest.raises(symlmm.InputError, match="switch or an event in time that the free c"):
        solver.hessian([3, 0.5])


@pytest.mark.slow
def test_scipy_takes_the_hessian():
    solver = problems.hager().compile("bdf4", steps=80)
    start = solver.pack({u: 0})
    found = minimize(
        solver.value_and_grad, start, jac=True, hess=solver.hessian, method="Newton-CG"
    )
    assert found.fun == pytest.approx(problems.HAGER_COST, rel=1e-6)


@pytest.mark.parametrize("knots", [[0, 0.5], [0.1, 1], [0, 0.6, 0.5, 1], [1]])
def test_bad_knots_are_refused(knots):
    with pytest.raises(symlmm.InputError, match="must start at 0, rise, and end at 1"):
        symlmm.Spline(degree=1, knots=knots)
