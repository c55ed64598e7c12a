"""Error control, fitting and large sparse systems."""

import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import K, Y, k, u, x
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import central_difference

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize(
    "problem, end, atol",
    [
        (lambda: problems.rober(terminal_cost=Y[0]), problems.ROBER_END, 1e-20),
        *slow(
            (problems.vdpol, problems.VDPOL_END, 1e-12),
            (problems.hires, problems.HIRES_END, 1e-13),
        ),
    ],
    ids=["rober", "vdpol", "hires"],
)
def test_the_bari_problems(problem, end, atol):
    problem = problem()
    solver = problem.compile("bdf5", rtol=1e-9, atol=atol)
    run = solver.simulate()
    np.testing.assert_allclose([run[state][-1] for state in problem.states], end, rtol=1e-7)
    # The oscillator's fronts leave their grid before any curvature rises above round-off.
    order = np.inf if k in problem.parameters else 2
    assert solver.check_gradient().order == pytest.approx(order, abs=0.3)
    replayed, chosen = problem.compile("bdf5", times=run.t).gradient(), solver.gradient()
    assert dict(replayed) == pytest.approx(dict(chosen), rel=1e-6)


def test_rtol_holds_for_a_gradient_through_sharp_fronts():
    """The fronts move with k, so the tangent is for a moment a million times its final size."""
    precise = problems.vdpol().compile("bdf5", rtol=1e-12, atol=1e-12)
    exact = central_difference(lambda step: precise.simulate({k: 1000 + step}).cost, 1)
    found = problems.vdpol().compile("bdf5", rtol=1e-8, atol=1e-12).gradient()
    assert found[k] == pytest.approx(exact, rel=1e-4)


def rober_rates(time, y, rates):
    first, third = -rates[0] * y[0] + rates[1] * y[1] * y[2], rates[2] * y[1] ** 2
    return np.array([first, -first - third, third])


def test_robers_gradient_against_forward_sensitivities():
    rates = np.array([0.04, 1e4, 3e7])

    def extended(time, z):
        y, scaled = z[:3], z[3:].reshape(3, 3)  # k ∂y/∂k, by complex steps
        moved = [
            rober_rates(time, y + 1e-30j * s, rates * (1 + 1e-30j * e))
            for s, e in zip(scaled, np.eye(3), strict=True)
        ]
        return np.concatenate([rober_rates(time, y, rates), np.imag(moved).ravel() * 1e30])

    end = solve_ivp(extended, (0, 1e3), np.eye(12)[0], "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    solver = problems.rober(1e3, terminal_cost=Y[0]).compile("bdf5", rtol=1e-9, atol=1e-14)
    found = solver.gradient()
    np.testing.assert_allclose([found[key] for key in K], end[3::3] / rates, rtol=1e-6)
    with pytest.warns(symlmm.SymlmmWarning, match="does not resolve the costate"):
        solver.gradient(adjoint="continuous")


def test_the_continuous_adjoint_on_a_chosen_grid_that_resolves_it():
    solver = problems.van_der_pol().compile("bdf4", rtol=1e-9)
    one, other = (solver.gradient({u: np.sin}, adjoint=a)[u] for a in ("discrete", "continuous"))
    np.testing.assert_allclose(one, other, atol=1e-5)


def test_a_stiff_transient_on_a_few_equal_steps():
    run = problems.rober(40).compile("bdf2", steps=40).simulate()
    assert run[Y[0]][-1] == pytest.approx(0.7158, abs=1e-3) and run[Y[1]].min() >= 0


@pytest.mark.parametrize("order", [4, *slow(1, 2, 3, 5, 6)])
def test_the_error_follows_the_tolerance(order):
    problem = symlmm.ControlProblem({x: -50 * (x - u)}, {x: 1}, 1, controls=[u])
    times, errors = np.linspace(0, 1, 101), []
    exact = np.where(
        times <= 0.5, np.exp(-50 * times), 2 + (np.exp(-25) - 2) * np.exp(25 - 50 * times)
    )
    for rtol in (1e-4, 1e-7):
        solver = problem.compile(f"bdf{order}", rtol=rtol, atol=rtol, controls=symlmm.Spline(2, 0))
        errors.append(abs(solver.simulate({u: [0, 2]}, times=times)[x] - exact).max())
    assert errors[0] < 1e-2 and errors[1] < errors[0] / 20


@pytest.mark.parametrize("bounded", [True, *slow(False)])
def test_rate_constants_nine_powers_of_ten_apart_are_recovered(bounded):
    times = np.concatenate([[0], np.geomspace(1e-4, 1e3, 30)])
    truth = np.array([0.04, 1e4, 3e7])
    exact = solve_ivp(
        rober_rates, (0, 1e3), [1, 0, 0], "Radau", times, args=[truth], rtol=1e-10, atol=1e-14
    ).y
    exact[0, 5] = np.nan
    measured = [
        symlmm.Measurement(Y[0], times, exact[0]),
        symlmm.Measurement(Y[1], times, exact[1], 1e9),
    ]
    bounds = dict.fromkeys(K, (1e-6 if bounded else 0, None))
    problem = problems.rober(1e3, measurements=measured, free=K, bounds=bounds)
    solver = problem.compile("bdf5", rtol=1e-8, atol=1e-13)
    best = solver.optimize(dict(zip(K, truth * [0.03, 10, 0.1], strict=True)))
    assert best.success
    np.testing.assert_allclose([best[key] for key in K], truth, rtol=1e-4)
    np.testing.assert_allclose(best.fitted[1], exact[1], atol=1e-9)
    assert best.plot().axes[0].get_xscale() == "log"


def test_the_grid_is_chosen_again_when_the_solution_has_changed():
    problem = symlmm.ControlProblem(
        {x: -k * x},
        {x: 1},
        1,
        parameters={k: 0.01},
        free=[k],
        measurements=symlmm.Measurement(x, [0.02], [np.exp(-1)]),
    )
    solver = problem.compile("bdf4", rtol=1e-9)
    best = solver.optimize()
    assert best[k] == pytest.approx(50, rel=1e-6) and best.run.steps > 10 * solver.simulate().steps


def test_failures_give_the_time_reached():
    problem = symlmm.ControlProblem({x: x**2}, {x: 1}, 2)
    with pytest.raises(symlmm.IntegrationError, match=r"collapsed at t = (0\.9999|1\.0000)"):
        problem.compile("bdf4", rtol=1e-8).simulate()
    with pytest.raises(symlmm.IntegrationError, match=r"After 50 steps.*t = 0\.\d+ of 2"):
        problem.compile("bdf4", rtol=1e-8, max_steps=50).simulate()


def test_nodes_that_spread_too_fast_warn():
    problem = symlmm.ControlProblem({x: x**2}, {x: 1}, 2)
    with pytest.warns(symlmm.SymlmmWarning, match="steps change too fast"):
        problem.compile("bdf4", times=[0, *np.geomspace(1e-9, 2, 40)])


def test_a_shuffled_ring_of_200_states_is_solved_as_a_band():
    count, random = 200, np.random.default_rng(0)
    y, start = sp.symbols(f"y:{count}"), random.uniform(0, 1, count)
    dynamics = {
        y[i]: k * (3 * y[i - 1] - 4 * y[i] + y[(i + 1) % count]) for i in random.permutation(count)
    }
    problem = symlmm.ControlProblem(
        dynamics, dict(zip(y, start, strict=True)), 1, parameters={k: 5}, terminal_cost=y[7]
    )
    solver = problem.compile("bdf4", rtol=1e-9)
    shift = np.roll(np.eye(count), 1, axis=0)
    matrix = 3 * shift - 4 * np.eye(count) + shift.T
    end, found = expm(5 * matrix) @ start, solver.gradient()
    assert (found.cost, found[k]) == pytest.approx((end[7], (matrix @ end)[7]), abs=1e-7)
    assert "SIZE = 200, REACH = 2 " in solver.source
