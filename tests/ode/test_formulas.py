"""Formulas as modellers write them, and the accuracy that rtol promises."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import k, t, u, v, x, y

import symlmm
from symlmm import ControlProblem, Measurement

pytestmark = pytest.mark.usefixtures("quick_compiles")
a, b, n = sp.symbols("a b n")


def adaptive(dynamics, initial, horizon, parameters=None, **more):
    problem = ControlProblem(dynamics, initial, horizon, time=t, parameters=parameters, **more)
    return problem.compile("bdf5", rtol=1e-8)


@pytest.mark.parametrize("value, unit", [(0, 1), (1e-13, 1), (0, 1e-12), (0, 1e12)])
def test_rtol_holds_for_the_gradient_of_a_state_at_rest(value, unit):
    data = Measurement(x, [1, 2, 3], 1)
    solver = adaptive({x: k * a - x}, {x: 0}, 100, {a: 0, k: 1}, measurements=data)
    exact = np.expm1([-1, -2, -3]).sum()  # −2.4470
    assert solver.gradient({a: value, k: unit})[a] == pytest.approx(exact * unit, rel=1e-6)


def test_rtol_holds_for_each_coefficient_of_a_resting_control():
    problem = ControlProblem(
        {x: u - x}, {x: 0}, 100, controls=[u], measurements=Measurement(x, [52], 1)
    )
    found = problem.compile("bdf5", rtol=1e-8, controls=symlmm.Spline(20, 0)).gradient(
        {u: np.zeros(20)}
    )
    exact = np.diff(-np.exp(np.minimum(np.linspace(0, 100, 21) - 52, 0)))
    np.testing.assert_allclose(found[u], exact, atol=1e-6)


@pytest.mark.parametrize("size", [1e-20, 1e-9, 1e9])
def test_the_default_atol_follows_the_size_of_each_state(size):
    solver = adaptive({x: v, v: k * sp.sin(3 * t) - x}, {x: 0, v: 0}, 20, {k: 1})
    exact = size * (3 * np.sin(20) - np.sin(60)) / 8
    assert solver.simulate({k: size})[x][-1] == pytest.approx(exact, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    "rate, total",
    [
        (1 / (1 + sp.exp((t - 293.15) / 0.4)), 293.15),
        *slow(
            (1 / (1 + sp.exp((293.15 - t) / 0.4)), 106.85),
            (sp.exp((t - 293.15) / 0.1) / (1 + sp.exp((t - 293.15) / 0.1)), 106.85),
            (sp.log(1 + sp.exp((t - 300) / 0.1)) / 10, 5000 + np.pi**2 / 600),
        ),
    ],
)
def test_exponentials_that_sympy_splits(rate, total):
    assert adaptive({x: rate}, {x: 0}, 400).simulate()[x][-1] == pytest.approx(total, rel=1e-6)


def test_a_steep_logistic_has_a_gradient():
    solver = adaptive(
        {x: 1 / (1 + sp.exp(-100 * (t - a))) - x}, {x: 0}, 11, {a: 10}, terminal_cost=x
    )
    assert solver.gradient()[a] == pytest.approx(-0.36794, abs=1e-5)


@pytest.mark.parametrize("power", [2, 2.5, 0.5])
def test_a_hill_function_of_a_state_that_decays_into_its_error(power):
    solver = adaptive({x: -x, y: x**n / (1 + x**n)}, {x: 1, y: 0}, 1000, {n: 2}, terminal_cost=y)
    found = solver.gradient({n: power})
    assert (found.cost, found[n]) == pytest.approx(
        (np.log(2) / power, -np.log(2) / power**2), rel=2e-4
    )


def test_drag_on_a_body_at_rest():
    speed = sp.sqrt(u**2 + v**2)
    dynamics = {u: sp.Heaviside(t - 1) - k * u * speed, v: -k * v * speed}
    found = adaptive(dynamics, {u: 0, v: 0}, 2, {k: 0.1}, terminal_cost=u).gradient()
    assert found[k] == pytest.approx(-0.30820, abs=1e-5)


def test_roots_of_states_at_rest():
    dynamics = {x: sp.Heaviside(t - 1) * k, y: x ** sp.sqrt(2) + sp.sqrt(x)}
    found = adaptive(dynamics, {x: 0, y: 0}, 2, {k: 1}, terminal_cost=y).gradient()
    assert found[k] == pytest.approx(np.sqrt(2) / (1 + np.sqrt(2)) + 1 / 3, rel=1e-6)


def test_a_tank_runs_empty():
    """Torricelli's law: x = (1 − kt/2)² until that is 0."""
    solver = adaptive({x: -k * sp.sqrt(x)}, {x: 1}, 5, {k: 1}, running_cost=x)
    found = solver.gradient()
    assert (found.cost, found[k]) == pytest.approx((2 / 3, -2 / 3), rel=1e-5)


def test_a_difference_of_equal_squares_is_zero(shipped_flags):
    assert adaptive({x: sp.sqrt(a**2 - b**2)}, {x: 0}, 1, {a: 0.1, b: 0.1}).simulate()[x][-1] == 0


def test_a_removable_singularity_gives_its_limit():
    solver = adaptive(
        {x: 0.1 * (a + 40) / (1 - sp.exp(-(a + 40) / 10.0))}, {x: 0}, 1, {a: -40}, terminal_cost=x
    )
    for offset in (0, 1e-13, -1e-7):
        found = solver.gradient({a: offset - 40})
        assert (found.cost, found[a]) == pytest.approx((1, 0.05), rel=1e-7)


def test_derivatives_of_states_are_filled_in():
    q, w, f = (sp.Function(name)(t) for name in "qwf")
    runs = [
        adaptive(
            {q: rate, rate: -q - 0.1 * q.diff(t)}, {q: 1, rate: 0}, 5, running_cost=cost
        ).simulate()
        for rate, cost in ((w, q.diff(t, 2)), (q.diff(t), (q + q.diff(t)).diff(t) - q.diff(t)))
    ]
    omega = np.sqrt(1 - 0.05**2)
    for run in runs:
        assert run.cost == pytest.approx(-np.exp(-0.25) * np.sin(5 * omega) / omega, rel=1e-6)
    with pytest.raises(symlmm.InputError, match=r"sympy\.solve"):
        ControlProblem({q: w, w: -q - 0.1 * w.diff(t)}, {q: 1, w: 0}, 1)
    with pytest.raises(symlmm.InputError, match=r"Make f\(t\) a state"):
        ControlProblem({q: f.diff(t, 2)}, {q: 1}, 1, controls=[f])


@pytest.mark.parametrize("grid", [{"rtol": 1e-8}, *slow({}, {"scheme": "ab2"})])
def test_a_real_nan_names_its_formula_and_time(grid):
    problem = ControlProblem({x: -1, y: 3 + sp.sqrt(x)}, {x: 1, y: 0}, 2)
    with pytest.raises(
        symlmm.IntegrationError, match=r"t = (1|1\.00\d*), in the dynamics of y, sqrt\(x\) becomes"
    ):
        problem.compile(**grid).simulate()


def test_an_infinite_derivative_names_its_formula_and_matters_only_if_wanted():
    problem = ControlProblem(
        {x: -1, y: k * x + sp.sqrt(a)},
        {x: 1, y: 0},
        1,
        parameters={k: 1, a: 0},
        free=[k],
        terminal_cost=(y - 1) ** 2,
    )
    with pytest.raises(symlmm.IntegrationError, match=r"dynamics of y, sqrt\(a\) has no finite"):
        problem.compile().gradient()
    assert problem.compile().optimize()[k] == pytest.approx(2)
    resting = ControlProblem(
        {x: k, y: sp.sqrt(x)}, {x: 0, y: 0}, 1, parameters={k: 0}, terminal_cost=y
    )
    with pytest.raises(symlmm.IntegrationError, match=r"sqrt\(x\) has no finite"):
        resting.compile().gradient()


@pytest.mark.parametrize("scheme", ["bdf5", *slow("bdf2", "bdf3", "bdf4", "bdf6")])
def test_round_off_in_stiff_terms_stalls_no_order(scheme):
    k1, k2, k3, k4, k5 = rates = sp.symbols("k1:6")
    on = sp.Piecewise((30.0, t <= 3600.0), (0, True))
    problem = ControlProblem(
        {
            a: -k1 * a + 68190 * k1 - k2 * a * on + k3 * b,
            b: -k4 * b + k2 * a * on - k3 * b,
            x: k4 * b - k5 * x,
        },
        {a: 0, b: 0, x: 0},
        3600,
        time=t,
        parameters=dict(zip(rates, (160, 1e5, 4e6, 6.5e-6, 9.1e6), strict=True)),
    )
    run = problem.compile(scheme, rtol=1e-8).simulate()
    assert (run[a][-1], run[b][-1]) == pytest.approx((68189.9979, 51142.4984), abs=1e-4)
    assert run.steps < (10_000 if scheme == "bdf2" else 2500)
