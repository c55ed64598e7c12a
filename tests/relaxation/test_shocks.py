"""The relaxed scheme against exact solutions, and its gradients against exact ones."""

from itertools import pairwise

import numpy as np
import pytest
import riemann
import sympy as sp
from marks import slow
from riemann import TUBES, burgers, energy, h, m, n, rho, u
from support import central_difference, slope

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

# On 400 cells, rounded up to two digits.
L1_ERRORS = [2.8e-3, 3.5e-3, 6.6e-2, 1.7e-3, 2.7e-3, 2.0e-3, 7.8e-4, 2.2e-4, 4.0e-4]


def errors_of(tube, cells=400):
    """In L1; the overshoot, as a share of the range; and the ratio of the total variations."""
    solver = tube.solver(cells)
    run, exact = solver.simulate(tube.inputs(solver.grid.x)), tube.means(solver.grid.x)
    found = run[tube.law.conserved[0]]
    for value in tube.law.positive:  # 1 − u is positive to a share of its 1
        state = (run[key] for key in tube.law.conserved)
        assert sp.lambdify(tube.law.conserved, value)(*state).min() > -1e-8 * (value == 1 - u)
    overshoot = max(found.max() - exact.max(), exact.min() - found.min()) / np.ptp(exact)
    return (
        abs(found - exact).mean(),
        overshoot,
        abs(np.diff(found)).sum() / abs(np.diff(exact)).sum(),
    )


def test_the_exact_solver_gives_the_published_states_of_sods_tube():
    densities = TUBES["Sod"]().solution(np.array([0.59, 0.77]))
    np.testing.assert_allclose(densities, [0.426319428, 0.265573712], atol=1e-9)


@pytest.mark.parametrize("name, most", zip(TUBES, L1_ERRORS, strict=True))
def test_riemann_problems(name, most):
    error, overshoot, variation = errors_of(TUBES[name]())
    assert error <= most and overshoot <= 0.015 and variation <= 1.015


@pytest.mark.slow
@pytest.mark.parametrize("name", TUBES)
def test_no_entry_of_a_gradient_grows_under_refinement(name):
    """By the first variable: ahead of the blast, the true gradient by the others has a pole."""
    tube, largest = TUBES[name](), []
    key = tube.law.conserved[0]
    for cells in (400, 3200):
        solver = tube.solver(cells)
        found = solver.gradient(tube.inputs(solver.grid.x), {key: 0})
        keys = [key] if name == "Blast" else tube.law.conserved
        largest.append(cells * max(abs(found[k][cells // 40 : -cells // 40]).max() for k in keys))
    assert largest[1] < 1.25 * largest[0]


@pytest.mark.parametrize("cells", [400, *slow(3200)])
def test_a_gauge_behind_a_shock_has_its_derivative(cells):
    solver = burgers(1.2).compile(grid=(grid := symlmm.Grid(0, 1, cells, "outflow")), horizon=1)
    for place in (0.3, 0.4, 0.5, 0.6):
        seen = symlmm.Measurement(u, [1], [0], at=place)
        found = solver.gradient({u: grid.x < 0.2}, measurements=seen)
        assert found[u][grid.x < 0.2].sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("offset", [0, 10_000])
def test_a_jump_in_a_linear_law_does_not_ring(offset):
    solver = symlmm.BalanceLaw({h: m, m: h}, 1.3).compile(grid=symlmm.Grid(0, 1, 400), horizon=1.1)
    box = offset + (abs(solver.grid.x - 0.5) < 0.2)
    found = solver.simulate({h: box, m: box})[h]
    assert abs(np.diff(found)).sum() < 2.01
    assert solver.check_gradient({h: offset + 1, m: offset + 1}, {h: box})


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
    (coarse, overshoot, _), (fine, *_) = errors_of(tube()), errors_of(tube(), 1600)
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
    assert abs(solver.simulate({h: wave, m: wave})[h] - wave).mean() <= 4e-4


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
        assert found[u] @ mass / (mass.sum() * grid.dx) == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize("sizes", [[200, 800], *slow([[200, 400, 1600, 3200, 6400]])])
def test_sods_gradient_converges_and_its_entries_do_not_grow(sizes):
    tube, largest = TUBES["Sod"](), []
    for cells in np.ravel(sizes):
        solver = tube.solver(int(cells))
        found = solver.gradient(tube.inputs(solver.grid.x), {rho: 0})
        by_pressure = found[energy][solver.grid.x < 0.5].sum() / 0.4
        assert by_pressure == pytest.approx(-0.02296, rel=0.11 / cells**0.5)
        # The cells at the ends also stand for all that lies beyond them.
        largest.append(max(abs(found[key][10:-10]).max() for key in (rho, m, energy)) * cells)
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
def test_a_round_dam_in_the_plane_follows_the_law_in_the_radius():
    radii, depths = riemann.round_dam_depths(0.15, 2000)
    sizes, errors = [50, 100, 200], []
    for cells in sizes:
        grid = symlmm.Grid((0, 0), (1, 1), cells, "outflow")
        solver, (x, y) = riemann.pond(1.25).compile(grid=grid, horizon=0.15), grid.mesh
        found = solver.simulate({h: riemann.round_dam(x, y), m: 0, n: 0})[h]
        errors.append(abs(found - np.interp(np.hypot(x - 0.5, y - 0.5), radii, depths)).mean())
    assert slope(sizes, errors) == pytest.approx(1, abs=0.3) and errors[-1] < 3.2e-3


@pytest.mark.parametrize("residual", [0, *slow(0.1)])
@pytest.mark.parametrize("is_flood", [True, *slow(False)])
def test_coreys_exponents_have_their_derivatives(residual, is_flood):
    a, b = sp.symbols("a b")
    water, oil = (sp.Max(v - residual, 0) if residual else v for v in (u, 1 - u))
    law = symlmm.BalanceLaw({u: water**a / (water**a + oil**b / 2)}, 4.6, {a: 2, b: 2})
    start, fed = (residual, 1 - residual)[:: 1 if is_flood else -1]
    grid = symlmm.Grid(0, 1, 100, (symlmm.Inflow({u: fed}), "outflow"))
    for scheme in ("relaxed", "bdf1"):
        solver = law.compile(scheme, grid=grid, horizon=0.2)
        for key, value in ((a, 2), (a, 1.5), (b, 2), (b, 1.2)):

            def gradient(change, solver=solver, key=key, value=value):
                return solver.gradient({u: start, key: value + change}, {u: 0})

            expected = central_difference(lambda change, g=gradient: g(change).cost, 1e-5)
            assert gradient(0)[key] == pytest.approx(expected, rel=1e-4)


def test_waves_a_little_beyond_the_speed_are_warned_of():
    solver = burgers().compile(grid=symlmm.Grid(0, 1, 100, "outflow"), horizon=0.1)
    solver.simulate({u: 1.02})
    for call in (solver.simulate, lambda inputs: solver.gradient(inputs, {u: np.zeros(100)})):
        with pytest.warns(symlmm.SymlmmWarning, match="Raise speed to at least 1.2.*may be wrong"):
            call({u: np.full(100, 1.06)})


@pytest.mark.slow
def test_a_gradient_through_a_shock_without_the_limiter_warns():
    grid = symlmm.Grid(-1, 1, 400, "outflow")
    plain, options = symlmm.jin_xin({u: u**2 / 2}, speed=1.5), {"grid": grid, "horizon": 0.8}
    for solver in (
        plain.compile(epsilon=0, **options),
        burgers(2.5).compile("bdf2", **options),
        burgers(1.5).compile(limiter=False, **options),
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
