"""The limited trapezoidal rule against exact solutions, and its gradients against exact ones."""

from itertools import pairwise

import numpy as np
import pytest
import riemann
import sympy as sp
from marks import slow
from riemann import TUBES, burgers, energy, h, m, n, rho, u
from support import slope

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

# 1.2 times what a first version of this rule reached on 400 cells.
L1_ERRORS = dict(
    zip(TUBES, 1.2 * np.array([4.4e-3, 4.0e-3, 7.5e-2, 2.9e-3, 3.7e-3, 3.1e-3]), strict=True)
)


def errors_of(tube, cells=400):
    """In L1, and the overshoot as a share of the range."""
    solver = tube.solver(cells)
    run, exact = solver.simulate(tube.inputs(solver.grid.x)), tube.solution(solver.grid.x)
    found = run[tube.law.conserved[0]]
    for value in tube.law.positive:
        assert (
            sp.lambdify(tube.law.conserved, value)(*(run[key] for key in tube.law.conserved)).min()
            > -1e-12
        )
    return abs(found - exact).mean(), max(
        found.max() - exact.max(), exact.min() - found.min()
    ) / np.ptp(exact)


def test_the_exact_solver_gives_the_published_states_of_sods_tube():
    densities = TUBES["Sod"]().solution(np.array([0.59, 0.77]))
    np.testing.assert_allclose(densities, [0.426319428, 0.265573712], atol=1e-9)


@pytest.mark.parametrize("name", TUBES)
def test_riemann_problems(name):
    error, overshoot = errors_of(TUBES[name]())
    assert error <= L1_ERRORS[name] and overshoot <= 0.04


@pytest.mark.parametrize(
    "tube",
    [
        lambda: riemann.gas_tube((0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.14, 4.8),
        lambda: riemann.gas_tube(
            (5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.095), 0.035, 31
        ),
        lambda: riemann.dam((1, 1), (1, -1), 0.2, 2),
        lambda: riemann.scalar_tube(u**2 / 2, -0.5, 1, 0.4, 1),
        *slow(lambda: riemann.scalar_tube(u**3, 1, -1, 0.1, 3)),
    ],
    ids=["Lax", "two shocks", "two bores", "sonic fan", "cubic"],
)
@pytest.mark.slow
def test_other_riemann_problems_converge(tube):
    (coarse, overshoot), (fine, _) = errors_of(tube()), errors_of(tube(), 1600)
    assert overshoot <= 0.04 and fine < coarse / 1.9


@pytest.mark.parametrize("limiter", [True, False])
def test_order_two_on_smooth_burgers(limiter):
    sizes, errors = [1600, 3200, 6400], []  # on fewer cells, the limiter's third-order term shows
    for cells in sizes:
        solver = burgers(0.75).compile(grid=symlmm.Grid(0, 1, cells), horizon=0.2, limiter=limiter)
        run = solver.simulate({u: lambda x: riemann.smooth_burgers(x, 0)})
        errors.append(abs(run[u] - riemann.smooth_burgers(solver.grid.x, 0.2)).mean())
    assert slope(sizes, errors) == pytest.approx(2, abs=0.3)


def test_order_two_where_waves_cross():
    law, sizes = riemann.shallow_water(1.3), [100, 200, 400, 800, 1600]
    start = {h: lambda x: 1 + np.sin(2 * np.pi * x) / 10, m: lambda x: np.cos(4 * np.pi * x) / 20}
    runs = [
        law.compile(grid=symlmm.Grid(0, 1, cells), horizon=0.4).simulate(start)[h]
        for cells in sizes
    ]
    errors = [abs(a - (b[::2] + b[1::2]) / 2).mean() for a, b in pairwise(runs)]
    assert slope(sizes[:-1], errors) == pytest.approx(2, abs=0.3)


def test_sound_keeps_its_shape_for_ten_periods():
    solver = symlmm.BalanceLaw({h: m, m: h}, speed=1).compile(
        grid=symlmm.Grid(0, 1, 400), horizon=10
    )
    wave = np.sin(2 * np.pi * solver.grid.x)
    assert abs(solver.simulate({h: wave, m: wave})[h] - wave).mean() <= 1.2 * 1.4e-4


@pytest.mark.parametrize("speed", [1, 1.1, 1.5])
@pytest.mark.parametrize("cells", [400, *slow(3200)])
def test_the_gradient_through_a_shock(speed, cells):
    """Unit mass that ends in the shock changes ½∫(u − d)² by ½ − d."""
    grid = symlmm.Grid(-1, 1, cells, "outflow")
    mass = np.cos(2 * np.pi * grid.x) ** 2 * (abs(grid.x) < 0.25)
    for horizon in np.linspace(0.8, 0.8 + 4 * grid.dx, 9):
        found = (
            burgers(speed).compile(grid=grid, horizon=horizon).gradient({u: grid.x < 0}, {u: 0.4})
        )
        assert found[u] @ mass / (mass.sum() * grid.dx) == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("sizes", [[200, 800], *slow([[200, 400, 1600, 3200, 6400]])])
def test_sods_gradient_converges_and_its_entries_do_not_grow(sizes):
    tube, largest = TUBES["Sod"](), []
    for cells in np.ravel(sizes):
        solver = tube.solver(int(cells))
        found = solver.gradient(tube.inputs(solver.grid.x), {rho: 0})
        assert found[energy][solver.grid.x < 0.5].sum() / 0.4 == pytest.approx(-0.02296, rel=0.005)
        # The two end cells also stand for all that lies beyond them.
        largest.append(max(abs(found[key][1:-1]).max() for key in (rho, m, energy)) * cells)
    assert max(largest) <= 1.1 * largest[0]


@pytest.mark.slow
def test_a_circular_blast_stays_round_and_its_gradient_converges():
    law, slopes = riemann.euler(2.3, dimension=2), []
    for cells in (64, 128, 256):
        grid = symlmm.Grid((-1, -1), (1, 1), cells, "outflow")
        inside = np.clip(0.5 + (0.4 - np.hypot(*grid.mesh)) / grid.dx, 0, 1)
        inputs = {rho: 0.125 + 0.875 * inside, m: 0, n: 0, energy: 0.25 + 2.25 * inside}
        solver = law.compile(grid=grid, horizon=0.2)
        slopes.append((solver.gradient(inputs, {rho: 0})[energy] * inside).sum())
    density, radii = solver.simulate(inputs)[rho], grid.x[cells // 2 :]
    along_axis = density[cells // 2 :, cells // 2]
    along_diagonal = np.interp(radii, np.sqrt(2) * radii, density.diagonal()[cells // 2 :])
    assert abs(along_axis - along_diagonal).mean() < 3e-3
    assert abs(slopes[2] - slopes[1]) < min(0.7 * abs(slopes[1] - slopes[0]), 0.03 * abs(slopes[2]))


def test_a_dry_bed_stays_dry_ahead_of_the_water_and_has_a_gradient():
    tube = TUBES["Ritter"]()
    solver = tube.solver(400)
    x, inputs = solver.grid.x, tube.inputs(solver.grid.x)
    depth = solver.simulate(inputs)[h]
    assert depth.min() >= 0 and depth[x > 0.95].max() < 1e-9
    fine = (np.arange(20000) + 0.5) / 20000
    costs = [
        (riemann.dam((level, 0), (0, 0), 0.2, 2).solution(fine) ** 2).mean() / 2
        for level in (0.999, 1.001)
    ]
    assert solver.gradient(inputs, {h: 0})[h][x < 0.5].sum() == pytest.approx(
        np.diff(costs)[0] / 0.002, rel=0.01
    )


@pytest.mark.slow
def test_a_gradient_through_a_shock_without_the_limiter_warns():
    grid = symlmm.Grid(-1, 1, 400, "outflow")
    plain, options = symlmm.jin_xin({u: u**2 / 2}, speed=1.5), {"grid": grid, "horizon": 0.8}
    for solver in (
        plain.compile(epsilon=0, **options),
        burgers(2.5).compile("bdf2", **options),
    ):
        with pytest.warns(symlmm.SymlmmWarning, match=r"shock near x = 0\.(39|4).*limiter=True"):
            solver.gradient({u: grid.x < 0}, {u: 0.4})
        solver.gradient({u: grid.x > 0}, {u: 0.4})  # a fan is no shock
    for scheme, more in (
        ("bdf1", {}),
        ("trapezoidal", {"limiter": True}),
        ("bdf2", {"epsilon": grid.dx}),
    ):
        plain.compile(scheme, **options | {"epsilon": 0} | more).gradient({u: grid.x < 0}, {u: 0.4})


@pytest.mark.parametrize(
    "speed, state, message",
    [
        (1.1, {}, r"At t = 0\.0\d+, x = 0\.5\d*, waves move at 1\.\d+ and outrun.*Raise speed"),
        (0.5, {}, r"At t = 0, x = 0\.005, waves move at 1 .*at least 1\.1"),
        (
            2,
            {h: lambda x: 0.5 - x},
            r"At t = 0, x = 0\.505, h is no longer positive.*initial state",
        ),
    ],
)
def test_a_run_out_of_range_stops_with_time_place_and_advice(speed, state, message):
    tube = riemann.dam((1, 0), (0.01, 0), 0.2, speed)
    solver = tube.solver(100)
    for call in (solver.simulate, lambda inputs: solver.gradient(inputs, {h: 0})):
        with pytest.raises(symlmm.IntegrationError, match=message):
            call(tube.inputs(solver.grid.x) | state)


def test_losing_a_positive_quantity_without_the_limiter_points_to_it():
    tube = TUBES["123"]()
    solver = tube.solver(100, scheme="bdf2")
    with pytest.raises(symlmm.IntegrationError, match=r"At t = 0\.0.*limiter"):
        solver.simulate(tube.inputs(solver.grid.x))
