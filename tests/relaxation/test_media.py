"""Sources that couple or use up variables, choked outlets, and media that jump."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from riemann import h, m, n
from support import assert_exact_gradient

import symlmm
from symlmm import BalanceLaw, Grid, Inflow

pytestmark = pytest.mark.usefixtures("quick_compiles")
a, b, k, x = sp.symbols("a b k x")


@pytest.mark.parametrize(
    "source, kept",
    [({m: k * n, n: -k * m}, np.hypot), *slow(({m: k * (n - m), n: k * (m - n)}, np.add))],
)
def test_momenta_that_drive_each_other_keep_their_invariant(source, kept):
    law = BalanceLaw({h: (m, n), m: (h, 0), n: (0, h)}, 1, parameters={k: 1}, source=source)
    solver = law.compile(grid=Grid((0, 0), (1, 1), cells=(8, 8)), horizon=5)
    for stiffness in (0.1, 2, 100):
        run = solver.simulate({h: 0, m: 1, n: 0, k: stiffness / solver.dt})
        np.testing.assert_allclose(kept(run[m], run[n]), 1, rtol=1e-9)


def test_a_saturating_sink_stops_at_zero():
    law = BalanceLaw({a: a}, 1, parameters={k: 1e-3}, source={a: -a / (k + a)})
    solver = law.compile(grid=Grid(0, 1, cells=40), horizon=1)
    for half in (1e-2, 1e-3, 1e-5):
        assert abs(solver.simulate({a: 0.1, k: half})[a]).max() < 1e-12


@pytest.mark.slow
def test_a_fast_reaction_uses_up_its_reactants_and_has_its_exact_gradient():
    source = {a: -k * a * b, b: -k * a * b}
    law = BalanceLaw({a: a, b: 0}, 1, parameters={k: 1}, source=source, positive=[a, b])
    solver = law.compile(grid=Grid(0, 1, cells=100, boundary=(Inflow({a: 1}), "open")), horizon=1)
    for rate in (1e2, 1e4, 1e6):  # the front moves at half the flow's speed
        run = solver.simulate({a: 0, b: 1, k: rate})
        assert run[b].mean() == pytest.approx(0.5, abs=0.01) and run[b].min() > -1e-30
    inputs = {a: 0.5 + np.sin(5 * solver.grid.x) / 4, b: 1 + solver.grid.x, k: 20.0}
    assert_exact_gradient(lambda at: solver.gradient(at, cost=a * b + a**2), inputs, 1e-6, 1e-5)


@pytest.mark.slow
def test_a_choked_outlet_ignores_the_level_beyond_it():
    law = BalanceLaw({h: m, m: m**2 / h + h**2 / 2}, 3, parameters={k: 1}, positive=[h])
    grid = Grid(0, 1, cells=100, boundary=("open", Inflow({h: k})))
    solver = law.compile(grid=grid, horizon=0.5)
    for level, discharge in ((0.1, 8 / 27), (0.3, 8 / 27), (0.64, 2 * 0.64 * 0.2)):
        run = solver.simulate({h: 1, m: 0, k: level})
        assert run[m][-1] == pytest.approx(discharge, rel=2e-3)


def test_layers_resist_diffusion_in_series():
    law = BalanceLaw({a: 0}, 1e-9, fields=[b], diffusion={a: b}, diffusivity=1)
    grid = Grid(0, 1, cells=10, boundary=(Inflow({a: 1}), Inflow({a: 0})))
    layers = np.where(abs(grid.x - 0.5) < 0.1, 0.01, 1)
    state = law.compile(grid=grid, horizon=20).simulate({a: 0, b: layers})[a]
    assert (state[0] - state[1]) * 10 == pytest.approx(1 / (0.8 + 0.2 / 0.01), rel=1e-3)


def test_a_jump_in_impedance_that_the_scheme_cannot_bear_is_warned_of():
    law = BalanceLaw({h: -m / b, m: -b * h}, 1, fields=[b])
    solver = law.compile(grid=(grid := Grid(0, 2, cells=200, boundary="wall")), horizon=1)
    pulse = np.exp(-(((grid.x - 0.5) / 0.08) ** 2))
    run = solver.simulate({h: pulse, m: -pulse, b: (medium := np.where(grid.x < 1, 1.0, 8))})
    assert sum(medium * run[h] ** 2 + run[m] ** 2 / medium) == pytest.approx(
        2 * pulse @ pulse, rel=0.01
    )
    with pytest.warns(symlmm.SymlmmWarning, match="medium jumps too much"):
        solver.simulate({h: pulse, m: -pulse, b: np.where(grid.x < 1, 1.0, 30)})


@pytest.mark.slow
def test_a_search_keeps_a_point_source_on_the_grid():
    law = BalanceLaw({a: a}, 1, parameters={k: 0.5}, source={a: sp.DiracDelta(x - k)}, space=x)
    solver = law.compile(grid=Grid(0, 1, cells=40, boundary="open"), horizon=2)
    best = solver.optimize({a: 0}, cost=-a, controls=[k])
    assert 0 <= best[k] < 0.05
