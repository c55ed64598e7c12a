"""Kinks, goals that imply each other, horizons that collapse, and receding ones."""

import itertools
import pickle

import numpy as np
import pytest
import sympy as sp

from symlmm import ControlProblem, Event, InputError, Spline, at, integral

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, y, v, u, k, x0, v0, t, T = sp.symbols("x y v u k x0 v0 t T")
LEAST_FUEL = 8 * (1 - 0.5**0.5)


def cart(unit=1, **keywords):
    goals = [sp.Eq(x, 1), sp.Eq(v, 0), *keywords.pop("goals", [])]
    return ControlProblem(
        {x: v, v: u / unit},
        {x: 0, v: 0},
        1,
        controls=[u],
        bounds={u: (-8 * unit, 8 * unit)},
        terminal_constraints=goals,
        **keywords,
    )


@pytest.mark.parametrize(
    "keywords",
    [
        {"running_cost": abs(u)},
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (
                {"running_cost": abs(u) / k, "parameters": {k: 1e-7}, "unit": 1e-7},
                {"running_cost": k * sp.Min(u, 0), "parameters": {k: -2}},
                {"terminal_cost": integral(sp.Max(u, -u, -1))},
                {
                    "terminal_cost": k,
                    "parameters": {k: 5},
                    "free": [k],
                    "goals": [integral(abs(u)) <= k],
                },
                {
                    "terminal_cost": abs(x - 3) - 2 + k,
                    "parameters": {k: 5},
                    "free": [k],
                    "goals": [integral(abs(u)) <= k],
                },
            )
        ),
    ],
)
def test_a_convex_kink_gets_a_slack(keywords):
    best = cart(**keywords).solve()
    assert best.success and best.cost == pytest.approx(LEAST_FUEL, 2e-4)
    assert {*best} <= {u, k} and best.solver.simulate(best).cost == pytest.approx(best.cost, 1e-3)


@pytest.mark.slow
def test_a_loose_budget_shows_what_was_spent():
    best = cart(running_cost=u**2, goals=[integral(abs(u)) <= 100]).solve()
    assert best.success and best.run[integral(abs(u))][-1] == pytest.approx(3, 1e-3)


@pytest.mark.slow
def test_any_other_kink_is_named():
    problem = ControlProblem({x: abs(u - 0.3) + abs(x)}, {x: 0}, 1, controls=[u], terminal_cost=x)
    best = problem.solve(iterations=300)
    assert not best.success and "The kink in Abs(" in best.message


def turn(order, angle=2, length=1):
    goals = [sp.Eq(x, length * np.cos(angle)), sp.Eq(y, length * np.sin(angle)), sp.Eq(v, 0)]
    return ControlProblem(
        {x: -v * y, y: v * x, v: u},
        {x: 1, y: 0, v: 0},
        T,
        parameters={T: 3},
        free=[T],
        controls=[u],
        bounds={u: (-1, 1), T: (0.1, 10)},
        terminal_cost=T,
        terminal_constraints=[goals[i] for i in order],
    )


@pytest.mark.parametrize(
    "order",
    [
        (0, 1, 2),
        *(pytest.param(p, marks=pytest.mark.slow) for p in [*itertools.permutations(range(3))][1:]),
    ],
)
def test_a_goal_that_the_others_imply_does_no_harm(order):
    best = turn(order).solve()
    assert best.success and best.cost == pytest.approx(8**0.5, 1e-4) and best.iterations < 100
    assert best.violation < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("length", [1.0004, 1.1])
def test_a_goal_off_what_is_conserved_is_no_success(length):
    assert not turn((0, 1, 2), length=length).solve(iterations=500).success


@pytest.mark.slow
def test_a_quaternion_is_turned_about_the_shortest_axis():
    q, spin = sp.Matrix(sp.symbols("q:4")), sp.Matrix(sp.symbols("w:3"))
    rates = [-spin.dot(q[1:, 0]) / 2, *(q[0] * spin + q[1:, 0].cross(spin)) / 2]
    goal = [np.cos(1), *np.sin(1) * np.array([2, -1, 2]) / 3]
    problem = ControlProblem(
        dict(zip(q, rates, strict=True)),
        dict(zip(q, [1, 0, 0, 0], strict=True)),
        1,
        controls=[*spin],
        running_cost=spin.dot(spin),
        terminal_constraints=[*map(sp.Eq, q, goal)],
    )
    for best in (problem.solve(), problem.compile().optimize(dict.fromkeys(spin, 0))):
        assert best.success and best.cost == pytest.approx(4, 1e-5)


@pytest.mark.slow
def test_a_horizon_that_collapses_is_tried_longer():
    """The cart rolls away at first, so that any short time only makes things worse."""
    problem = ControlProblem(
        {x: v, v: u},
        {x: 0, v: -1},
        T,
        parameters={T: 0.01},
        free=[T],
        controls=[u],
        bounds={u: (-1, 1)},
        terminal_cost=T,
        terminal_constraints=[sp.Eq(x, 0.1), sp.Eq(v, -1)],
    )
    best = problem.solve()
    assert best.success and best.cost == pytest.approx(2 + 2 * 1.1**0.5, 1e-4)


@pytest.fixture(scope="module")
def regulator():
    return ControlProblem(
        {x: v, v: u - sp.sin(x)},
        {x: x0, v: v0},
        3,
        controls=[u],
        parameters={x0: 2, v0: 0},
        bounds={u: (-2, 2), v: (-0.5, None)},
        running_cost=x**2 + v**2 / 10 + u**2 / 10,
    )


@pytest.mark.parametrize("is_fixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_shifted_optimum_is_a_warm_start(regulator, is_fixed):
    solve = regulator.compile(controls=Spline(30, 1)).optimize if is_fixed else regulator.solve
    best = solve({u: 0})
    later = best.shifted(0.5)
    assert later[x0] == pytest.approx(np.interp(0.5, best.run.t, best.run[x]))
    measured = {x0: later[x0] + 0.01, v0: -0.5001}  # past the bound
    warm, cold = solve(later | measured), solve({u: 0} | measured)
    assert warm.success and cold.success and warm.cost == pytest.approx(cold.cost, 2e-4)
    assert warm.iterations < cold.iterations
    assert "The start misses v >= -0.5 by 0.0001" in warm.message
    assert warm.violation == pytest.approx(1e-4, 0.01)
    assert warm.run[v][warm.run.t > 0.2].min() > -0.5 - 1e-5
    assert solve({**best, x0: 1.0}).cost == pytest.approx(solve({u: 0, x0: 1.0}).cost, 2e-4)
    assert not solve({u: 0, v0: -0.8}).success


def test_an_optimum_stays_plain_data(regulator):
    best = regulator.solve()
    assert type(2 * best[u]) is np.ndarray and type(best[u].max()) is np.float64
    copy = pickle.loads(pickle.dumps(best))
    assert np.array_equal(copy.shifted(0.1)[u], best.shifted(0.1)[u])
    assert regulator.solve({**copy}).success
    with pytest.raises(InputError, match="less than the horizon"):
        best.shifted(3)


@pytest.mark.slow
def test_the_size_of_a_rate_is_minimized_to_the_tolerance():
    """Up at the greatest rate, level, and down again."""
    w = sp.Function("w")(t)
    best = ControlProblem(
        {x: w}, {x: 0}, 100, controls=[w], running_cost=abs(w.diff(t)),
        path_constraints=[abs(w.diff(t)) <= 0.1],
        terminal_constraints=[sp.Eq(at(w, 0), 0), sp.Eq(w, 0), sp.Eq(x, 90)],
    ).solve()  # fmt: skip
    assert best.success and best.cost == pytest.approx(2, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0, lambda time: 0.4 * (time < 50)])
def test_the_edge_of_an_event_is_not_taken_for_a_minimum(guess):
    heater = ControlProblem(
        {x: u}, {x: 293}, 100, controls=[u], bounds={u: (0, 1)}, running_cost=u**2,
        terminal_cost=(x - 330) ** 2, events=[Event(when=x >= 320, set={x: 293})],
    )  # fmt: skip
    best = heater.compile().optimize({u: guess})
    assert not best.success or best.cost == pytest.approx(107.29, rel=1e-4)
