"""Problems in awkward units, with pulses, or with singular formulas."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, v, x
from scipy.integrate import solve_ivp
from support import assert_exact_gradient

import symlmm
from symlmm import ControlProblem, Measurement, Spline, SymlmmWarning

pytestmark = pytest.mark.usefixtures("quick_compiles")
AT_REST = [sp.Eq(x, 0), sp.Eq(v, 0)]


def dosed(rate, **options):
    problem = ControlProblem({x: rate - x / 10}, {x: 0}, 24, time=t, parameters={k: 10})
    return problem.compile("bdf5", rtol=1e-8, atol=1e-12, **options).simulate()[x][-1]


def left_of_a_dose(start):
    return 1000 * np.exp((start - 24) / 10) * np.expm1(0.01)


@pytest.mark.parametrize(
    "condition, starts",
    [((t > k) & (t < k + 0.1), [10]), (sp.Mod(t + 1, 8) < 0.1, [7, 15, 23])],
    ids=["single", "periodic"],
)
def test_error_control_does_not_step_over_a_dose(condition, starts):
    found = dosed(sp.Piecewise((100, condition), (0, True)))
    assert found == pytest.approx(sum(map(left_of_a_dose, starts)), rel=1e-5)


def test_given_times_catch_a_smooth_pulse():
    exact = np.sqrt(np.pi / 1e4) * np.exp(-1.4 + 0.01 / 4e4)
    found = dosed(sp.exp(-1e4 * (t - 10) ** 2), times=[0, 10, 10 + 1e-13, 24])
    assert found == pytest.approx(exact, rel=1e-5)


def test_runs_that_cannot_be_trusted_warn():
    decay = ControlProblem({x: u - 400 * x}, {x: 1e-9}, 1, controls=[u])
    with pytest.warns(SymlmmWarning, match="unstable at this step"):
        decay.compile("am3", steps=100).simulate({u: 0})
    resting = ControlProblem({x: k * sp.sin(300 * t) - x}, {x: 0}, 1, time=t, parameters={k: 0})
    with pytest.warns(SymlmmWarning, match="could not hold rtol for the gradient"):
        resting.compile(rtol=1e-6, max_steps=100).gradient()
    with pytest.warns(SymlmmWarning, match="changes too fast"):
        decay.compile().simulate({u: lambda time: 1.0 * (abs(time - 0.42) < 0.01)})


def test_a_thrust_in_newtons_is_found_from_zero():
    mass = sp.Symbol("mass")
    lander = ControlProblem(
        {x: v, v: u / mass - 1.62, mass: -u / 3000},
        {x: 2000, v: -50, mass: 10000},
        T,
        controls=[u],
        parameters={T: 60},
        free=[T],
        bounds={u: (0, 45000), T: (10, 200)},
        terminal_cost=-mass,
        terminal_constraints=AT_REST,
    ).compile("bdf3", steps=100, controls=Spline(20, 0))
    for guess in (0, 1):
        best = lander.optimize({u: guess})
        assert best.success and best[u][[0, -1]] == pytest.approx([0, 45000], abs=1)
        assert best.cost == pytest.approx(lander.optimize({u: 2e4}).cost, rel=1e-4)


def test_a_path_constraint_may_repeat_a_terminal_one():
    lander = ControlProblem(
        {x: v, v: u - 1.5},
        {x: 10, v: -2},
        T,
        controls=[u],
        parameters={T: 4},
        free=[T],
        bounds={u: (0, 3), T: (1, 10)},
        running_cost=u,
        terminal_constraints=AT_REST,
        path_constraints=[x >= 0],
    )
    best = lander.compile("bdf3", steps=100, controls=Spline(20, 0)).optimize({u: 1})
    assert best.success and best.cost == pytest.approx(2 * np.sqrt(17), rel=1e-3)


@pytest.mark.parametrize("goal, feasible", [(5e-8, True), (5e-7, False)])
def test_constraints_count_in_their_own_units(goal, feasible):
    problem = ControlProblem(
        {x: 1e-7 * u},
        {x: 0},
        1,
        controls=[u],
        bounds={u: (-1, 1)},
        running_cost=u**2,
        terminal_constraints=[sp.Eq(x, goal)],
    )
    best = problem.compile("bdf2", steps=40).optimize({u: 0})
    assert best.success == feasible and ("at the horizon is violated" in best.message) != feasible
    assert best.violation == pytest.approx(max(goal - 1e-7, 0), abs=1e-12)
    if feasible:
        np.testing.assert_allclose(best.costate[x], -1e7, rtol=1e-4)


@pytest.mark.parametrize("scheme", ["ms2", *slow("nystrom2")])
def test_the_costate_of_a_weakly_stable_scheme(scheme):
    problem = ControlProblem({x: -k * x}, {x: 1}, 1, parameters={k: 1}, terminal_cost=x)
    found = problem.compile(scheme).gradient()
    np.testing.assert_allclose(found.costate[x], np.exp(found.t - 1), rtol=1e-4)
    assert found[k] == pytest.approx(-np.exp(-1), rel=1e-4)


def test_a_logarithm_is_fitted_though_it_is_infinite_at_the_start():
    times = np.array([0.5, 1, 2])

    def problem(when):
        data = Measurement(sp.log(x), when, np.log(3 * times))
        return ControlProblem({x: k}, {x: 0}, 2, parameters={k: 1}, free=[k], measurements=[data])

    best = problem(times).compile().optimize()
    assert best[k] == pytest.approx(3) and best.plot().axes
    with pytest.raises(symlmm.IntegrationError, match=r"log\(x\) is NaN or infinite at t = 0,"):
        problem(times - 0.5).compile().simulate()


@pytest.mark.parametrize(
    "rate", [1 - x**k / (1 + x**k), *slow(1 - k * sp.sqrt(x) / 2)], ids=["hill", "root"]
)
def test_a_start_where_a_power_has_no_plain_derivative(rate):
    problem = ControlProblem({x: rate}, {x: 0}, 3, parameters={k: 2}, terminal_cost=x)
    slope = sp.lambdify((t, x), rate.subs(k, 2))
    exact = solve_ivp(slope, (0, 3), [0], rtol=1e-11, atol=1e-14).y[0, -1]
    assert problem.compile(rtol=1e-9).simulate().cost == pytest.approx(exact, rel=1e-6)
    assert_exact_gradient(problem.compile(steps=50).gradient, {k: 2.0})
