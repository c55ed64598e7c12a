import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import T, k, u, v, x
from scipy.optimize import minimize

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize(
    "problem, guess, cost",
    [
        (problems.hager, 0, problems.HAGER_COST),
        *slow(
            (problems.van_der_pol, 0, 2.86726),
            (problems.catalyst, 0.5, -0.0480556),
            (problems.double_integrator, 0, 6),
            (problems.bryson_denham, 0, 4),
            (problems.brachistochrone, 0.5, 1.801603),
        ),
    ],
)
def test_published_optima_with_default_settings(problem, guess, cost):
    best = problem().compile().optimize({u: guess})
    assert best.success and best.violation <= 1e-6
    assert best.cost == pytest.approx(cost, rel=1e-3) and best.run.cost == best.cost
    assert [axes.get_title() for axes in best.plot().axes] == [
        "states",
        "controls",
        "costates",
        "cost",
    ]


@pytest.mark.slow
def test_hager_to_nine_digits_directly_and_through_scipy():
    solver = problems.hager().compile("bdf5", steps=400)
    best = solver.optimize({u: 0})
    assert best.cost == pytest.approx(problems.HAGER_COST, abs=1e-9)
    np.testing.assert_allclose(best.run[u], problems.hager_control(best.run.t), atol=1e-5)
    found = minimize(solver.value_and_grad, solver.pack({u: 0}), jac=True)
    assert found.fun == pytest.approx(problems.HAGER_COST, abs=1e-6)
    assert solver.optimize(dict(best)).success


def test_the_costate_includes_the_constraints():
    best = problems.double_integrator().compile().optimize({u: 0})
    np.testing.assert_allclose(best.costate[v], 12 * best.run.t - 6, atol=0.1)
    np.testing.assert_allclose(best.costate[x], -12, atol=1e-3)


def test_nodal_controls_are_first_order_at_the_ends():
    best = problems.hager().compile("bdf3", steps=320, controls="nodal").optimize({u: 0})
    error = abs(best[u] - problems.hager_control(best.run.t))
    assert error[100:220].max() < 1e-4 < error[:5].max()


def test_nodal_controls_warn_of_weights_that_are_not_positive():
    with pytest.warns(symlmm.SymlmmWarning, match="weight that is not positive"):
        solver = problems.hager().compile("ab4", steps=40, controls="nodal")
    best = solver.optimize({u: 0})
    assert best.cost < 0 and not best.success  # a sum of squares, weighted wrongly


@pytest.mark.parametrize(
    "problem, scheme, guess, cost, tolerance",
    [
        (problems.hager, "am3", 0, problems.HAGER_COST, 1e-9),
        *slow(
            (problems.van_der_pol, "bdf4", 0, 2.86726, 1e-5),
            (problems.brachistochrone, "bdf4", 0.5, 1.801603, 1e-6),
        ),
    ],
)
def test_the_optimality_system(problem, scheme, guess, cost, tolerance):
    best = problem().solve_optimality_system(scheme, {u: guess})
    assert best.success and best.cost == pytest.approx(cost, abs=tolerance)
    if problem is problems.hager:
        np.testing.assert_allclose(best[u], problems.hager_control(best.run.t), atol=1e-8)
        np.testing.assert_allclose(best.costate[x], -best[u], atol=1e-9)


def test_the_optimality_system_refuses_what_it_cannot_solve():
    with pytest.raises(symlmm.InputError, match="linear in u"):
        problems.catalyst().solve_optimality_system()
    with pytest.raises(symlmm.InputError, match="inequality constraints"):
        problems.bryson_denham().solve_optimality_system()


def test_an_impossible_constraint_is_reported():
    problem = symlmm.ControlProblem(
        {x: u}, {x: 0}, 1, controls=[u], bounds={u: (-1, 1)}, terminal_constraints=[x >= 3]
    )
    best = problem.compile("bdf2", steps=16).optimize({u: 0})
    assert (
        not best.success and best.violation == pytest.approx(2) and "violated by 2" in best.message
    )


@pytest.mark.parametrize("method", ["lbfgs", "bb", "slsqp"])
def test_a_trial_step_on_which_the_ode_blows_up(method):
    """x = 1/(1 − kt) blows up for k >= 1, and the first step goes from 0.6 to 1.2."""
    problem = symlmm.ControlProblem(
        {x: k * x**2}, {x: 1}, 1, parameters={k: 0.6}, free=[k], terminal_cost=(x - 10) ** 2
    )
    best = problem.compile("bdf4").optimize(method=method)
    assert best.success and best[k] == pytest.approx(0.9, abs=1e-5)


def test_callbacks_limits_and_interrupts():
    solver, seen = problems.van_der_pol().compile(), []
    best = solver.optimize(
        {u: 0}, callback=lambda point: seen.append(point) or point.iteration == 3
    )
    assert not best.success and "callback" in best.message
    assert [point.cost for point in seen] == list(best.history[1:]) and len(seen) == 3
    np.testing.assert_array_equal(seen[-1][u], best[u])

    def interrupt(point):
        if point.iteration == 3:
            raise KeyboardInterrupt

    interrupted = solver.optimize({u: 0}, callback=interrupt)
    assert "Interrupted" in interrupted.message and interrupted.cost == best.cost
    assert "limit of 2 iterations" in solver.optimize({u: 0}, iterations=2).message


def test_progress_is_shown_only_when_asked_for_or_on_a_terminal(capsys):
    solver = problems.hager().compile()
    solver.optimize({u: 0})
    assert capsys.readouterr().err == ""
    solver.optimize({u: 0}, progress=True)
    assert "cost 0.86" in capsys.readouterr().err


def test_minimum_time_with_a_speed_limit():
    """Accelerate for 1/2, cruise for 3/2, brake for 1/2."""
    problem = symlmm.ControlProblem(
        {x: v, v: u},
        {x: 0, v: 0},
        T,
        controls=[u],
        parameters={T: 4},
        free=[T],
        bounds={u: (-1, 1)},
        terminal_cost=T,
        terminal_constraints=[sp.Eq(x, 1), sp.Eq(v, 0)],
        path_constraints=[v <= 0.5],
    )
    best = problem.compile("bdf2", steps=100, controls=symlmm.Spline(10, 0)).optimize({u: 0})
    assert best.success and best[T] == pytest.approx(2.5, rel=1e-5)
