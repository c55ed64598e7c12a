"""Success means a minimum, in any units and from any guess."""

import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import T, k, u, v, x

import symlmm
from symlmm import ControlProblem, Measurement, Spline

pytestmark = pytest.mark.usefixtures("quick_compiles")
a, b, c, s = sp.symbols("a b c s")
ADAPTIVE = {"scheme": "bdf5", "rtol": 1e-8}


def assert_a_restart_agrees(solver, best, size=None):
    again = solver.optimize(best)
    assert again.success and again.cost == pytest.approx(
        best.cost, rel=1e-6, abs=1e-9 * (size or 0)
    )


@pytest.mark.parametrize("bounds", [(1e-3, 10), (None, None)])
@pytest.mark.parametrize("guess", [2, 9, 0.01])
def test_a_guess_that_is_wrong_by_many_powers_of_ten_in_cost(guess, bounds):
    times = np.arange(1.0, 11)
    problem = ControlProblem(
        {x: k * x},
        {x: 1},
        10,
        parameters={k: guess},
        free=[k],
        bounds={k: bounds},
        measurements=Measurement(x, times, np.exp(times / 2)),
    )
    solver = problem.compile(**ADAPTIVE)
    best = solver.optimize()
    assert best.success and best[k] == pytest.approx(0.5, rel=1e-6)
    assert_a_restart_agrees(solver, best, size=1)


def relaxing(size, time=1.0, rate=1.0, weight=1.0, noise=0.0):
    """x' = b − kx, with its state, time, parameter k and cost each in other units."""
    times = np.linspace(0, 5, 20)
    values = 0.3 + 0.7 * np.exp(-times) + noise * np.cos(7 * times)
    return ControlProblem(
        {x: b - s * k * x},
        {x: a},
        5 * time,
        free=[k, a, b],
        parameters={k: 3 * rate / time, a: size / 2, b: 0, s: 1 / rate},
        measurements=Measurement(x, times * time, size * values, weight),
    )


@pytest.mark.parametrize("grid", [{}, ADAPTIVE], ids=["default", "adaptive"])
@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_fit_of_very_small_and_very_large_data(size, grid):
    best = relaxing(size).compile(**grid).optimize()
    assert best.success and best[k] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("method", ["lbfgs", "bb", "slsqp"])
@pytest.mark.parametrize("seed", range(6))
def test_units_change_neither_a_fit_nor_its_verdict(seed, method):
    size, rate, weight = 10 ** np.random.default_rng(seed).uniform(-9, 9, 3)
    time, noise = 10.0 ** (9 * (seed % 3 - 1)), 0.02 * (seed % 2)
    plain = relaxing(1, noise=noise).compile().optimize()
    solver = relaxing(size, time, rate, weight, noise).compile()
    best = solver.optimize(method=method)
    found = best[k] * time / rate, best[a] / size, best[b] * time / size
    assert best.success and found == pytest.approx((plain[k], plain[a], plain[b]), rel=1e-5)
    assert not solver.optimize(method=method, iterations=2).success


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_units_change_neither_a_constrained_optimum_nor_its_verdict(seed, bounded):
    """From rest to rest: the least ½∫u² is 6 s²/T³."""
    reach, time, weight = (
        (1000, 1, 1) if seed == 0 else 10 ** np.random.default_rng(seed).uniform(-9, 9, 3)
    )
    most = 6.5 * reach / time**2 if bounded else None
    problem = ControlProblem(
        {x: v, v: u},
        {x: 0, v: 0},
        T,
        controls=[u],
        parameters={s: reach, T: time, c: weight},
        bounds={u: (most and -most, most)},
        running_cost=c * u**2 / 2,
        terminal_constraints=[sp.Eq(x, s), sp.Eq(v, 0)],
    )
    solver = problem.compile()
    best = solver.optimize({u: 0})
    assert (
        best.success and best.iterations < 100 and best.violation <= 1e-9 * max(reach, reach / time)
    )
    assert best.cost == pytest.approx(6 * weight * reach**2 / time**3, rel=1e-6, abs=0)
    assert_a_restart_agrees(solver, best)


def test_a_long_move_against_its_bounds():
    costs = []
    for reach in (1, 1000):
        best = ControlProblem(
            {x: v, v: u}, {x: 0, v: 0}, T, controls=[u], parameters={s: reach, T: 1, c: 1},
            bounds={u: (-5 * reach, 5 * reach)}, running_cost=c * u**2 / 2,
            terminal_constraints=[sp.Eq(x, s), sp.Eq(v, 0)],
        ).compile().optimize({u: 0})  # fmt: skip
        assert best.success and best.iterations < 100
        costs.append(best.cost / reach**2)
    assert costs[1] == pytest.approx(costs[0], rel=1e-9)
    assert costs[0] == pytest.approx(
        12.5 - 25 / 3 * np.sqrt(0.6), rel=2e-4
    )  # a spline has no kinks


@pytest.mark.slow
def test_goddards_rocket_climbs_all_the_way():
    solver = problems.goddard().compile(controls=Spline(100, 1))
    best = solver.optimize({u: 1.75})
    assert best.success and -best.cost == pytest.approx(1.01283, abs=1e-5)
    assert_a_restart_agrees(solver, best)


@pytest.mark.parametrize("bounds", [(1e-6, None), (None, None)])
def test_a_plateau_is_no_minimum(bounds):
    """At the guess, the state has decayed before the first measurement."""
    times = np.arange(1.0, 6)
    problem = ControlProblem(
        {x: -k * x},
        {x: 1},
        5,
        parameters={k: 1e4},
        free=[k],
        bounds={k: bounds},
        measurements=Measurement(x, times, np.exp(-times / 2)),
    )
    best = problem.compile(**ADAPTIVE).optimize()
    assert best.success and best[k] == pytest.approx(0.5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [{}, ADAPTIVE], ids=["default", "adaptive"])
@pytest.mark.parametrize("guess", [1e-12, 1e-11, 3e-11, 1e-3])
def test_a_capacitance_in_farads_from_far_off(guess, grid):
    times = np.linspace(0, 2e-3, 21)[1:]
    problem = ControlProblem(
        {x: (5 - x) / (1e4 * c)},
        {x: 0},
        2e-3,
        parameters={c: 1e-9},
        free=[c],
        measurements=Measurement(x, times, -5 * np.expm1(-times / 47e-5)),
    )
    best = problem.compile(**grid).optimize({c: guess})
    assert best.success and best[c] == pytest.approx(47e-9, rel=1e-5)


def test_a_cost_that_nothing_changes_is_not_called_least():
    problem = ControlProblem(
        {x: 0}, {x: a}, 1, parameters={a: 0}, free=[a], terminal_cost=1 - sp.exp(-((x - 50) ** 2))
    )
    best = problem.compile("bdf1", steps=1).optimize()
    assert best.cost < 1e-12 if best.success else "does not change" in best.message


@pytest.mark.parametrize(
    "cost, guess, least",
    [
        ((x**2 - 1) ** 2, 0, 0),  # from the top of a hill
        (1e7 + (x - 3) ** 2, 0, 1e7),
        (x**4, 1, 0),
        (x**2, 1, 0),
        *slow((x + x**2, 0, -0.25), ((x - 1e8) ** 2, 1e-8, 0)),
    ],
)
def test_awkward_costs(cost, guess, least):
    problem = ControlProblem({x: 0}, {x: a}, 1, parameters={a: guess}, free=[a], terminal_cost=cost)
    best = problem.compile("bdf1", steps=1).optimize()
    assert best.success and best.cost == pytest.approx(least, abs=1e-8, rel=0)


def test_a_cost_without_a_minimum_does_not_converge():
    problem = ControlProblem({x: 0}, {x: a}, 1, parameters={a: 1}, free=[a], terminal_cost=x)
    assert not problem.compile("bdf1", steps=1).optimize().success


def test_slsqp_refuses_what_cannot_fit():
    solver = problems.hager().compile(steps=100_000, controls=Spline(100_000, 3))
    with pytest.raises(symlmm.InputError, match=r"100,003 unknowns.*lbfgs"):
        solver.optimize({u: 0}, method="slsqp")


@pytest.mark.parametrize("seed", range(4))
def test_units_change_nothing_for_a_conservation_law(seed):
    size, length, rate = (
        (1, 1, 1) if seed == 0 else 10 ** np.random.default_rng(seed).uniform(-9, 9, 3)
    )
    model = symlmm.jin_xin(
        {u: k * s * u + c * u**2}, speed=1, parameters={k: 0.3 * rate, s: 1 / rate, c: 0.1 / size}
    )
    grid = symlmm.Grid(0, length, 40)
    solver = model.compile(grid=grid, horizon=length / 4, epsilon=length)
    truth = size * np.sin(2 * np.pi * grid.x / length)
    target = {u: solver.simulate({u: truth})[u]}
    best = solver.optimize({u: 0}, target, iterations=300)
    assert best.success and best[u] / size == pytest.approx(truth / size, abs=1e-5)
    assert not solver.optimize({u: 0}, target, iterations=2).success
    best = solver.optimize({u: truth, k: 0, c: 0}, target, controls=[k, c])
    assert best.success and (best[k] / rate, best[c] * size) == pytest.approx((0.3, 0.1), rel=1e-6)
