import numpy as np
import pytest
import sympy as sp
from support import burgers, g, h, m, shallow_water, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRID = symlmm.Grid(-3, 3, 120)
SUPPORT = abs(GRID.x + 1) <= 0.5


def ramp_problem(**options):
    solver = burgers().compile("bdf2", grid=GRID, horizon=3, epsilon=1e-2)
    target = solver.simulate({u: (1.5 + GRID.x) * SUPPORT})[u]
    return solver.optimize({u: 0.5 * SUPPORT}, target={u: target}, iterations=30, **options), target


@pytest.mark.parametrize("adjoint", ["discrete", "continuous"])
@pytest.mark.parametrize("method", ["lbfgs", "bb"])
def test_burgers_control(method, adjoint):
    best, target = ramp_problem(method=method, adjoint=adjoint)
    assert best.history[0] == pytest.approx(1.83e-2, rel=5e-3)
    assert best.cost < best.history[0] / (1000 if adjoint == "discrete" else 100)
    assert best.cost == min(best.history) and len(best.history) <= 31
    assert best.cost == pytest.approx(GRID.dx / 2 * np.sum((best.run[u] - target) ** 2))
    assert not best.success and "Not converged" in best.message
    assert len(best.plot().axes) == 3


@pytest.mark.parametrize("method", ["lbfgs", "bb"])
def test_the_filter_lowers_the_total_variation(method):
    plain, filtered = (ramp_problem(method=method, tv_filter=on)[0] for on in (False, True))
    assert abs(np.diff(filtered[u])).sum() < 0.95 * abs(np.diff(plain[u])).sum()
    assert filtered.cost < filtered.history[0] / 100


@pytest.mark.parametrize("options", [{}, {"method": "bb"}, {"tv_filter": True}])
def test_bounds_hold(options):
    best, _ = ramp_problem(bounds={u: (0, 0.6)}, **options)
    assert best[u].min() == 0 and 0.55 < best[u].max() <= 0.6
    assert best.cost < best.history[0] / 100


@pytest.mark.parametrize("method", ["lbfgs", "bb"])
def test_a_trial_step_that_blows_up_is_shortened(method):
    """The first step has length 1, far beyond where the flux is defined."""
    grid, model = symlmm.Grid(0, 1, 30), symlmm.jin_xin({u: sp.sqrt(u) / 100}, speed=1)
    solver = model.compile(grid=grid, horizon=0.1, epsilon=0.01)
    best = solver.optimize({u: 0.03}, {u: 0.01}, method=method)
    assert best.cost < 1e-8 * best.history[0]


def test_some_fields_and_a_parameter_as_controls():
    grid = symlmm.Grid(0, 1, 60, "wall")
    solver = shallow_water().compile(grid=grid, horizon=0.2, epsilon=0.01)
    hump = 1 + 0.2 * np.exp(-60 * (grid.x - 0.4) ** 2)
    seen = solver.simulate({h: hump, m: 0, g: 1.7})
    target = {h: seen[h], m: seen[m]}
    best = solver.optimize({h: hump, m: 0}, target, controls=[g], bounds={g: (0.1, 3)})
    assert best.success and best[g] == pytest.approx(1.7, rel=1e-6)
    best = solver.optimize({h: 1, m: 0, g: 1.7}, target, controls=[h], iterations=200)
    np.testing.assert_allclose(best[h], hump, atol=2e-3)
    assert not best[m].any()
    np.testing.assert_array_equal(solver.simulate(dict(best))[h], best.run[h])


def test_populations_as_controls():
    model = burgers()
    solver = model.compile(grid=GRID, horizon=0.5, epsilon=1)
    target = {u: 0.3 * np.exp(-(GRID.x**2))}
    right, left = model.populations
    best = solver.optimize({right: 0, left: 0}, target, controls=[right])
    assert best.cost < 1e-8 * best.history[0] and not best[left].any()


def test_a_guess_that_is_the_answer():
    solver = burgers().compile(grid=GRID, horizon=1, epsilon=0.01)
    best = solver.optimize({u: 0}, {u: 0})
    assert best.success and best.cost == 0 and best.iterations == 0
