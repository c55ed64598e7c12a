import numpy as np
import pytest
import sympy as sp
from support import burgers, h, m, shallow_water, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

STILL = symlmm.jin_xin({u: 0}, speed=1)
GRID = symlmm.Grid(0, 1, 200)
GROWTH = {
    0: [1, 1, 1.0456, 1.1910, 1.3791, 1.5850],
    0.1: [1, 1, 1, 1.0722, 1.2202, 1.3916],
    2.2: [1] * 6,
}


@pytest.mark.parametrize("order", range(1, 7))
def test_growth_factors(order):
    for ratio, factors in GROWTH.items():
        solver = STILL.compile(f"bdf{order}", grid=GRID, horizon=1, epsilon=ratio * GRID.dx)
        assert solver.stability({u: 0}).growth == pytest.approx(factors[order - 1], abs=1e-4)


@pytest.mark.parametrize("steps_per_horizon", [200, 130])
def test_the_predicted_growth_is_what_the_kernel_does(steps_per_horizon):
    noise, sizes = np.random.default_rng(0).normal(size=200), []
    for horizon in (2, 3):
        steps = steps_per_horizon * horizon
        solver = STILL.compile("bdf4", grid=GRID, horizon=horizon, epsilon=0, steps=steps)
        with pytest.warns(symlmm.SymlmmWarning, match="unstable.*'bdf2'"):
            sizes.append(np.linalg.norm(solver.simulate({u: noise})[u]))
    measured = (sizes[1] / sizes[0]) ** (1 / steps_per_horizon)
    assert solver.stability({u: 0}).growth == pytest.approx(measured, abs=3e-3)


def test_a_speed_that_is_too_low_warns_and_then_fails_by_name():
    solver = burgers().compile(grid=GRID, horizon=3, epsilon=1e-4)
    solver.simulate({u: np.sin(2 * np.pi * GRID.x) / 2})
    with (
        pytest.warns(symlmm.SymlmmWarning, match="subcharacteristic.*Raise the model's speed"),
        pytest.raises(symlmm.IntegrationError, match=r"blew up.*speed"),
    ):
        solver.gradient({u: 3 * np.sin(2 * np.pi * GRID.x)}, {u: 0})


def test_the_subcharacteristic_condition():
    solver = burgers().compile(grid=GRID, horizon=1, epsilon=0.01)
    slow, fast = solver.stability({u: [0.2, -0.9]}), solver.stability({u: [0.2, -1.1]})
    assert slow.subcharacteristic and slow.growth == 1 and slow.wave_speed == pytest.approx(0.9)
    assert not fast.subcharacteristic and fast.growth > 1


@pytest.mark.parametrize("closure, holds", [("paper", False), ("classical", True)])
def test_broadwells_closures(closure, holds):
    model = symlmm.broadwell(closure=closure)
    rho, m = model.conserved
    found = model.compile(grid=GRID, horizon=1, epsilon=0.01).stability({rho: 1, m: 0.5})
    assert found.subcharacteristic == holds
    assert holds or found.wave_speed == pytest.approx(1.5)


def test_an_inflow_that_is_too_fast_warns():
    grid = symlmm.Grid(0, 1, 200, (symlmm.Inflow({u: 1.5}), "outflow"))
    with pytest.raises(symlmm.SymlmmWarning, match="subcharacteristic"):
        burgers().compile(grid=grid, horizon=1, epsilon=1e-4).simulate({u: 0})


def test_a_flux_that_is_not_convex_warns_where_its_shock_would_be_wrong():
    model = symlmm.jin_xin({u: u**2 / (u**2 + (1 - u) ** 2 / 2)}, speed=2.5)
    grid = symlmm.Grid(0, 1, 1600, (symlmm.Inflow({u: 1}), "outflow"))

    def front(scheme, epsilon):
        run = model.compile(scheme, grid=grid, horizon=0.4, epsilon=epsilon).simulate({u: 0})
        return grid.x[run[u] > 0.3].max()

    exact = 0.4 * (1 + np.sqrt(3)) / 2  # Buckley–Leverett, by Welge's tangent
    with pytest.warns(symlmm.SymlmmWarning, match="not convex"):
        assert abs(front("bdf2", 0) - exact) > 0.02
    assert front("bdf2", grid.dx / 2.5) == pytest.approx(exact, abs=0.01)


def test_a_blow_up_names_an_undefined_flux_or_inflow():
    t, options = sp.Symbol("t"), {"horizon": 0.5, "epsilon": 0.01}
    with pytest.raises(symlmm.IntegrationError, match="depth or density zero"):
        shallow_water().compile(grid=GRID, **options).simulate({h: 1.0 * (GRID.x < 0.5), m: 0})
    grid = symlmm.Grid(0, 1, 50, symlmm.Inflow({u: sp.sqrt(0.2 - t)}, time=t))
    with pytest.raises(symlmm.IntegrationError, match="An inflow is NaN"):
        burgers().compile(grid=grid, **options).simulate({u: 0})
