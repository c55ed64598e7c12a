"""The sides of the relaxed scheme."""

import numpy as np
import pytest
import riemann
import sympy as sp
from marks import slow
from riemann import h, m, n, rho, u
from support import assert_exact_gradient, slope

import symlmm
from symlmm import BalanceLaw, Grid, Inflow

pytestmark = pytest.mark.usefixtures("quick_compiles")

x, y, t = sp.symbols("x y t")
G = 9.81
WATER = {h: m, m: m**2 / h + G * h**2 / 2}
SOUND = BalanceLaw({h: m, m: h}, 1.2, time=t)
PULSE = sp.exp(-(((t - 0.6) / 0.15) ** 2))


def pulse(z):
    return np.exp(-((z / 0.15) ** 2))


@pytest.mark.parametrize(
    "left, right",
    [
        (Inflow({m: PULSE}), "open"),
        *slow(
            (Inflow({h: PULSE, m: PULSE}), "outflow"), (Inflow({h: PULSE}), Inflow({h: 0, m: 0}))
        ),
    ],
)
def test_a_pulse_comes_and_goes_at_order_two_and_leaves_no_echo(left, right):
    sizes, errors = [400, 800, 1600], []
    for cells in sizes:
        grid = Grid(0, 2, cells, (left, right))
        solver = SOUND.compile(grid=grid, horizon=2.6, limiter=False)
        run = solver.simulate({h: 0, m: 0}, gauges=(places := np.array([0, grid.dx / 4, 2])))
        read = run.gauges[h] - pulse(run.gauge_times[:, None] - 0.6 - places)
        errors.append([abs(run[h] - pulse(2 - grid.x)).max(), abs(read).max()])
    np.testing.assert_allclose(slope(sizes, errors), 2, atol=0.3)
    solver = SOUND.compile(grid=Grid(0, 2, 200, (left, right)), horizon=4.5)
    assert abs(solver.simulate({h: 0, m: 0})[h]).max() < 1e-10


@pytest.mark.slow
def test_a_wall_is_a_mirror():
    tube = riemann.gas_tube((1, 2, 0.1), (1, -2, 0.1), 0.3, 2.6)
    half = tube.law.compile(grid=Grid(0, 0.5, 100, ("outflow", "wall")), horizon=0.3)
    whole = tube.solver(200).simulate(tube.inputs(Grid(0, 1, 200).x))[rho]
    run = half.simulate(tube.inputs(half.grid.x), gauges=[0.5])
    np.testing.assert_allclose(run[rho], whole[:100], rtol=1e-9)
    assert not run.gauges[m].any()


@pytest.mark.slow
def test_a_wall_keeps_order_two_where_a_source_tilts_the_water():
    law = BalanceLaw({h: m, m: h}, 1.2, source={m: 1})
    solver = law.compile(grid=Grid(0, 1, 20, "wall"), horizon=3)
    np.testing.assert_allclose(
        solver.simulate({h: solver.grid.x, m: 0})[h], solver.grid.x, atol=1e-12
    )


def test_an_outflow_in_a_varying_medium_sends_in_no_growing_wave():
    depth = 5 + x / 200
    law = BalanceLaw(WATER, 12, source={m: G * h / 200}, space=x, steady={h: depth, m: 0})
    solver = law.compile(grid=Grid(0, 1000, 100, ("outflow", "wall")), horizon=3600)
    run = solver.simulate({h: depth + sp.exp(-(((x - 500) / 100) ** 2)) / 100, m: 0})
    assert abs(run[h] - 5 - solver.grid.x / 200).max() < 2e-4


@pytest.mark.slow
def test_linear_waves_leave_a_varying_medium():
    law = BalanceLaw({h: m * (1 + x) ** 2, m: h}, 2.1, space=x)
    solver = law.compile(grid=Grid(0, 1, 100, "outflow"), horizon=200)
    assert abs(solver.simulate({h: lambda x: pulse(x - 0.5), m: 0})[h]).max() < 1e-4


@pytest.mark.slow
def test_an_outflow_in_an_even_medium_keeps_an_even_state_even():
    law = BalanceLaw({h: m, m: h}, 1, source={h: 1, m: -m})
    run = law.compile(grid=Grid(0, 1, 40, "outflow"), horizon=2).simulate({h: 0, m: 1})
    np.testing.assert_allclose([run[h], run[m]], [[2] * 40, [np.exp(-2)] * 40], rtol=1e-4)


def test_a_discharge_enters_to_round_off_against_stiff_friction():
    friction = -G * 0.05**2 * m * abs(m) / h ** sp.Rational(7, 3)
    law = BalanceLaw(WATER, 8, source={m: friction}, positive=[h])
    solver = law.compile(grid=Grid(0, 5000, 100, (Inflow({m: 0.5}), "wall")), horizon=1000)
    run = solver.simulate({h: 0.1, m: 0}, gauges=[0])
    assert (run[h] - 0.1).sum() * solver.grid.dx == pytest.approx(500, rel=1e-13)
    np.testing.assert_allclose(run.gauges[m], 0.5, rtol=1e-13)


def test_round_off_below_zero_stops_no_run():
    grid = Grid(0, 1000, 100, (Inflow({u: sp.exp(-(((t - 200) / 50) ** 2))}), "outflow"))
    solver = BalanceLaw({u: u}, 1.5, positive=[u], time=t).compile(grid=grid, horizon=600)
    assert solver.simulate({u: 0})[u].sum() * grid.dx == pytest.approx(50 * np.pi**0.5, rel=1e-6)
    with pytest.raises(symlmm.IntegrationError, match="u is no longer positive"):
        solver.simulate({u: np.where(grid.x < 500, 1, -1e-6)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "law, outside, rate",
    [
        (lambda: BalanceLaw({u: u * (1 - u)}, 1), {u: 1}, 1 / 4),  # a light turns green
        (lambda: riemann.burgers(), {u: 1}, 1 / 2),
        (lambda: riemann.shallow_water(2.05), {h: 1, m: 0}, 8 / 27),  # Ritter's dam
    ],
)
def test_a_state_outside_enters_an_empty_line_as_in_its_riemann_problem(law, outside, rate):
    solver = law().compile(grid=Grid(0, 1, 400, (Inflow(outside), "open")), horizon=0.4)
    run = solver.simulate(dict.fromkeys(outside, 0))
    assert run[next(iter(outside))].mean() / 0.4 == pytest.approx(rate, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["outflow", "open"])
def test_sods_shock_leaves(side):
    tube = riemann.TUBES["Sod"]()
    solver = tube.law.compile(grid=(grid := Grid(0, 1, 200, side)), horizon=0.4)
    assert solver.simulate(tube.inputs(grid.x))[rho][-8:] == pytest.approx(0.265573712, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(1, 9), (2, 2), (19, 3), (140, 11)])
def test_the_gradient_is_exact_on_thin_planes_with_gauges_on_the_sides(cells):
    sides = ("open", Inflow({m: -y * t / 10})), ("wall", "outflow")
    grid = Grid((0, 0), (1, 1), cells, sides)
    flux = riemann.pond(1.5).flux
    solver = BalanceLaw(flux, 1.5, space=(x, y), time=t).compile(grid=grid, horizon=0.1)
    east, north = grid.mesh
    wave = np.sin(5 * east + 3 * north + 1) / 10
    places = [(0, 0), (1, 0.5), (0.4, 1), (0.999, 0.01)]
    seen = [symlmm.Measurement(h + m * n, [0, 0.03, 0.1], 2, at=place) for place in places]
    assert_exact_gradient(
        lambda given: solver.gradient(given, {h: 1}, measurements=seen),
        {h: 1 + wave, m: 0.1 - wave**2, n: wave},
        1e-5,
        1e-6,
    )
