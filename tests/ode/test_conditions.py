"""Values at other times, integrals, free initial values and the rates of controls."""

import pickle

import numpy as np
import pytest
import sympy as sp
from support import assert_exact_gradient

from symlmm import ControlProblem, InputError, IntegrationError, Spline, at, integral

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, v, u, k, a, t, T = sp.symbols("x v u k a t T")
w = sp.Function("w")(t)


def cart(*goals, control=u, **keywords):
    keywords = {"running_cost": control**2, "horizon": 1, "initial": {x: 0, v: 0}} | keywords
    return ControlProblem(
        {x: v, v: control}, controls=[control], terminal_constraints=goals, **keywords
    )


def test_values_at_times_and_integrals_meet_their_closed_forms():
    cost = at(x, a) * integral(t * x) + at(x**2, 0.25) + at(2 * x, 0)
    solver = ControlProblem(
        {x: k * x}, {x: None}, 1, time=t, parameters={k: 1, a: 0.5}, terminal_cost=cost
    ).compile()
    found, root = solver.gradient({x: 3}), np.exp(0.5)
    assert found.cost == pytest.approx(18 * root + 6, 1e-7)
    assert [found[a], found[at(x, 0)]] == pytest.approx([9 * root, 12 * root + 2], 1e-7)
    assert solver.simulate({at(x, 0): 3})[integral(t * x)][-1] == pytest.approx(3, 1e-7)
    assert not len(solver.simulate().event_times)
    with pytest.raises(IntegrationError, match=r"at\(x, a\) at t = 1.5, outside the horizon"):
        solver.simulate({a: 1.5})
    assert pickle.loads(pickle.dumps(solver)).gradient({x: 3}).cost == found.cost


def test_a_waypoint_is_met():
    """Until then the push falls linearly to 0, at the cost 3/a³."""
    problem = cart(sp.Eq(at(x, 0.75), 1))
    best = problem.solve()
    assert best.success and best.cost == pytest.approx(3 / 0.75**3, 1e-6)
    assert best.solver.simulate(best, times=[0.75])[x] == pytest.approx(1, 1e-6)
    assert best.multipliers[sp.Eq(at(x, 0.75), 1)] == pytest.approx(-6 / 0.75**3, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["solve", "newton", "slsqp"])
def test_a_budget_is_spent(method):
    """The farthest way for ∫u² = 3 is 1."""
    problem = cart(integral(u**2) <= 3, running_cost=0, terminal_cost=-x)
    best = (
        problem.solve()
        if method == "solve"
        else problem.compile().optimize({u: 0.1}, method=method)
    )
    assert best.success and best.cost == pytest.approx(-1, 1e-5)


@pytest.mark.parametrize("method", ["solve", pytest.param("slsqp", marks=pytest.mark.slow)])
def test_a_periodic_orbit_has_free_initial_values(method):
    """Tracking sin t at the price u² gives the amplitude 1/2, and the cost π/2."""
    problem = cart(
        sp.Eq(x, at(x, 0)),
        sp.Eq(v, at(v, 0)),
        initial={x: None, v: None},
        horizon=2 * np.pi,
        time=t,
        running_cost=(x - sp.sin(t)) ** 2 + u**2,
    )
    best = (
        problem.solve({x: sp.lambdify(t, sp.cos(t))})
        if method == "solve"
        else problem.compile().optimize({u: 0, x: 1}, method=method)
    )
    assert best.success and best.cost == pytest.approx(np.pi / 2, 1e-5)
    assert [best[at(x, 0)], best[at(v, 0)]] == pytest.approx([0, 0.5], abs=1e-3)


def test_a_limit_on_a_rate_is_kept():
    """From w = 0 at the rate 2 up to the bound 1, which covers 3/4."""
    problem = ControlProblem(
        {x: w},
        {x: 0},
        1,
        controls=[w],
        bounds={w: (None, 1)},
        terminal_cost=-x,
        path_constraints=[limit := abs(w.diff(t)) <= 2],
        terminal_constraints=[sp.Eq(at(w, 0), 0)],
    )
    best = problem.solve()
    assert best.success and best.cost == pytest.approx(-0.75, 1e-5)
    assert best.multipliers[limit].sum() == pytest.approx(1 / 8, 0.1)
    with pytest.raises(InputError, match="degree 0"):
        problem.compile(controls=Spline(10, 0))


@pytest.mark.slow
def test_a_rate_in_a_cost_has_an_exact_gradient_and_follows_the_horizon():
    problem = ControlProblem(
        {x: w.diff(t) * x},
        {x: 1},
        T,
        controls=[w],
        parameters={T: 2},
        running_cost=w.diff(t) ** 2,
        terminal_cost=x,
    )
    solver = problem.compile("bdf4", steps=200, controls=Spline(4, 2))
    assert solver.simulate({w: lambda time: time**2 / 4}).cost == pytest.approx(np.e + 2 / 3, 1e-7)
    assert_exact_gradient(solver.gradient, {w: np.linspace(0, 1, 6) ** 2, T: 2.0})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"running_cost": at(x, 1)}, "only in terminal costs"),
        ({"path_constraints": [x <= integral(x)]}, "only in terminal costs"),
        ({"terminal_cost": integral(at(x, 0.5))}, "not within each other"),
        ({"terminal_cost": at(x, 2)}, "between 0 and the horizon"),
        ({"terminal_cost": at(x, v)}, "Unknown symbol v"),
        ({"terminal_cost": integral(k)}, "Unknown symbol k"),
        ({"path_constraints": [abs(u.diff(t)) <= 2]}, r"function u\(t\)"),
    ],
)
def test_a_misplaced_one_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        cart(**keywords)


def test_they_are_formulas_like_any_other():
    assert at(x, 0) == at(x, 0.0) != at(x, 1) and at(k * x, a).subs({k: 2, a: 1}) == at(2 * x, 1)
    assert sp.latex(integral(u**2)) == r"\operatorname{integral}\left(u^{2}\right)"
