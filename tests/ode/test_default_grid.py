"""With no grid given, a run is right or says that it is not."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import k, t, v, x

import symlmm
from symlmm import ControlProblem, Measurement

pytestmark = pytest.mark.usefixtures("quick_compiles")
a = sp.Symbol("a")


def oscillator():
    data = Measurement(x, [1.0], [0.5])
    return ControlProblem(
        {x: k * v, v: -k * x},
        {x: a, v: 0},
        1,
        parameters={a: 1, k: 10},
        free=[a],
        measurements=data,
    )


def test_error_control_reports_at_the_same_nodes():
    solver = oscillator().compile()
    slow_run, fast_run = solver.simulate(), solver.simulate({k: 150})
    assert 400 <= slow_run.steps < fast_run.steps
    np.testing.assert_array_equal(fast_run.t, slow_run.t)
    np.testing.assert_allclose(fast_run[x], np.cos(150 * fast_run.t), atol=1e-4)
    best = solver.optimize({k: 150})
    assert best.success and best[a] == pytest.approx(0.5 / np.cos(150), rel=1e-4)


def test_another_scheme_keeps_its_steps_and_warns():
    solver = oscillator().compile("am2")
    with pytest.warns(symlmm.SymlmmWarning, match="do not resolve this run"):
        solver.simulate({k: 150})
    best = solver.optimize({k: 150})
    assert not best.success and "error control" in best.message


@pytest.mark.parametrize(
    "rate, start, cost, exact",
    [
        (sp.cos(800 * sp.pi * t) ** 2, 0, x, 0.25),  # at its crest on every node
        *slow(
            (-1e6 * x, 1, x**2, 5e-7),
            (sp.exp(-1e10 * (t - 0.3003) ** 2), 0, x, np.sqrt(np.pi) * 1e-5 * 0.6997),
            (2e4, -1e4, 1 / (1 + x**2), np.arctan(1e4) / 1e4),
        ),
    ],
)
def test_what_falls_between_the_nodes_is_not_lost(rate, start, cost, exact):
    problem = ControlProblem({x: rate}, {x: start}, 1, time=t, running_cost=cost)
    assert problem.compile().simulate().cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_state_at_rest_does_not_hide_its_gradient():
    data = Measurement(x, [1, 2, 3], 1)
    problem = ControlProblem({x: a - x}, {x: 0}, 1000, parameters={a: 0}, measurements=data)
    assert problem.compile().gradient()[a] == pytest.approx(np.expm1([-1, -2, -3]).sum(), rel=1e-6)


@pytest.mark.parametrize("count", [90, *slow(399)])
def test_many_doses_keep_the_value_and_the_gradient_right(count):
    ages = 24.0 * np.arange(count, 0, -1)

    def exact(rate):
        return np.sum(2 / (2 - rate) * (np.exp(-rate * ages) - np.exp(-2 * ages)))

    doses = symlmm.Event(ages[0] - ages, {x: x + 1})
    rates = {x: -2 * x, v: 2 * x - k * v}
    problem = ControlProblem(
        rates, {x: 0, v: 0}, ages[0], parameters={k: 0.1}, events=doses, terminal_cost=v
    )
    found = problem.compile().gradient()
    assert found.cost == pytest.approx(exact(0.1), rel=1e-5)
    assert found[k] == pytest.approx(exact(0.1 + 1e-20j).imag * 1e20, rel=1e-5)


def test_a_state_that_sinks_and_grows_back_is_right_or_warned_of():
    stop = symlmm.Event([10], {v: 0})
    problem = ControlProblem({x: (1.2 - 5 * v) * x, v: 0}, {x: 1, v: 1}, 10 + 38 / 1.2, events=stop)
    assert problem.compile("bdf").simulate()[x][-1] == pytest.approx(1, rel=1e-4)
    with pytest.warns(symlmm.SymlmmWarning, match="x sinks below .* atol"):
        problem.compile("bdf", rtol=1e-8, atol=1e-10).simulate()


@pytest.mark.slow
def test_states_that_feed_each_other_grow_back_too():
    from scipy.linalg import expm

    rates = {x: a * v - x, v: x - v, k: 0, a: 0}
    events = symlmm.Event([60], {a: 4})
    problem = ControlProblem(rates, {x: 1, v: 1, k: 0, a: 0.04}, 108, events=events)
    exact = expm(48 * np.array([[-1, 4], [1, -1]])) @ expm(60 * np.array([[-1, 0.04], [1, -1]]))
    assert problem.compile("bdf").simulate()[x][-1] == pytest.approx(exact[0].sum(), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["running_cost", "terminal_cost"])
def test_a_logarithm_of_a_deep_decay_is_right(where):
    problem = ControlProblem({x: -60 * x}, {x: 1}, 1, **{where: sp.log(x)})
    exact = -30 if where == "running_cost" else -60
    assert problem.compile("bdf").simulate().cost == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_the_cost_is_smooth_enough_for_scipy():
    from scipy.optimize import minimize

    rates = {x: v, v: (1 - x**2) * v - x + a}
    problem = ControlProblem(rates, {x: 2, v: 0}, 8, controls=[a], running_cost=x**2 + v**2 + a**2)
    solver = problem.compile()
    start = solver.pack({a: 0})
    found = minimize(solver.value_and_grad, start, jac=True, method="L-BFGS-B")
    assert found.success
    assert found.fun == pytest.approx(solver.optimize(solver.unpack(found.x)).cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ends", [[], [sp.Eq(x, 0)]])
def test_a_cost_with_a_kink_is_minimized(ends):
    problem = ControlProblem(
        {x: a},
        {x: 1},
        2,
        controls=[a],
        bounds={a: (-1, 1)},
        running_cost=abs(x),
        terminal_constraints=ends,
    )
    best = problem.compile().optimize({a: 0})
    assert best.success and best.cost == pytest.approx(0.5, abs=2e-3)


@pytest.mark.slow
def test_a_step_crosses_no_pole_but_an_apparent_one():
    rates = {x: -x / (k + x), v: (v**2 - 1) / (v - 1)}
    solver = ControlProblem(rates, {x: 1, v: 0}, 2, parameters={k: 1}).compile()
    for half in (1e-6, 1e-10, 1e-12):
        run = solver.simulate({k: half})
        assert abs(run[x][-1]) < 1e-9 and run[v][-1] == pytest.approx(np.expm1(2), rel=1e-6)
