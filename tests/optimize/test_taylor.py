"""check_gradient passes what is right and fails what is a little wrong."""

import numpy as np
import pytest
import sympy as sp
from support import u

import symlmm
from symlmm.optimize.problem import Block, Problem
from symlmm.optimize.taylor import taylor_test

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.fixture(scope="module")
def shock():
    grid = symlmm.Grid(-1, 1, 6400, "outflow")
    model = symlmm.jin_xin({u: u**2 / 2}, speed=1.1)
    return model.compile(grid=grid, horizon=0.8, epsilon=grid.dx / 1.1), 1.0 * (grid.x < 0)


@pytest.mark.slow
def test_round_off_that_adds_up_over_a_shock_is_no_failure(shock):
    solver, start = shock
    assert solver.check_gradient({u: start}, {u: 0.4}).order == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This run is unstable")  # at the points that size the steps
def test_the_same_gradient_fails_if_it_is_one_percent_off(shock):
    solver, start = shock

    def evaluate(point):
        found = solver.gradient({u: point}, {u: 0.4})
        return found.cost, 1.01 * found[u]

    problem = Problem.unbounded(evaluate, start, [Block(size=len(start), is_scalar=False)])
    assert taylor_test(problem, 0).order == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("error", [0, 0.01])
def test_the_steps_follow_the_units(start, unit, error):
    def evaluate(point):
        first, second = point[0] / unit, point[1]
        return np.exp(first) + np.sin(second), np.array(
            [(1 + error) * np.exp(first) / unit, np.cos(second)]
        )

    problem = Problem.unbounded(evaluate, np.array([start * unit, 1.0]), [Block(), Block()])
    assert taylor_test(problem, 0).passed == (error == 0)


def test_an_input_without_effect_is_not_moved_without_limit():
    top = sp.Symbol("top")
    model = symlmm.jin_xin({u: top * u * (1 - u / 0.2)}, speed=40, parameters={top: 30})
    solver = model.compile(grid=symlmm.Grid(0, 1000, 100), horizon=20, epsilon=0.5)
    assert solver.check_gradient({u: 0.05}, {u: 0.1}).order == pytest.approx(2, abs=0.3)
