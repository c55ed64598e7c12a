"""Shallow water that wets and dries the land."""

import pickle

import numpy as np
import pytest
import sympy as sp
from marks import slow
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.interpolate import interpn
from support import ROOT

import symlmm
from symlmm import Grid, Inflow, Measurement, Spline, shallow_water

pytestmark = pytest.mark.usefixtures("quick_compiles")
h, m, n, b, x, y, t, a, k, rain = sp.symbols("h m n b x y t a k rain")
q = sp.Function("q")(t)
LINE = shallow_water(
    h, m, bed=b, gravity=1, speed=2.2, manning=k, source={h: rain}, space=x, time=t,
    parameters={k: 0, rain: 0, a: 0},
)  # fmt: skip
PLANE = shallow_water(
    h, (m, n), bed=b, gravity=1, speed=1.6, manning=k, space=(x, y), time=t,
    parameters={k: 0, a: 0}, controls=[q],
)  # fmt: skip
BOWL = shallow_water(h, m, bed=x**2 / 2, gravity=1, speed=1.45, space=x, parameters={a: 0.4})
FED = Inflow({m: a * (1 + sp.sin(t))})
BASIN = (Inflow({h: 0.3 + q - b}), "open"), ("wall", Inflow({n: -a * q}))


def bowl(cells):
    """Thacker's: the water's plane surface swings to and fro."""
    solver = BOWL.compile(grid=Grid(-2, 2, cells, "wall"), horizon=5)
    return solver, {h: sp.Max(0, (1 - (x - a) ** 2) / 2), m: 0}


def test_thackers_bowl_and_its_gradient():
    errors, largest = [], []
    for cells in (200, 800):
        solver, inputs = bowl(cells)
        run = solver.simulate(inputs, snapshots=300)
        found = solver.gradient(inputs, cost=x**2 * h / 2)
        exact = np.maximum(0, 1 - (solver.grid.x - 0.4 * np.cos(5)) ** 2) / 2
        errors.append(abs(run[h] - exact).sum() * solver.grid.dx)
        largest.append(abs(found[h]).max() / solver.grid.dx)
        assert run.snapshots[h].min() >= 0 and np.ptp(run.snapshots[h].mean(axis=1)) < 1e-15
    assert found[a] == pytest.approx(2 / 3 * 0.4 * np.cos(5) ** 2, rel=0.01)
    assert errors[0] < 1.35e-3 and errors[1] < 1.7e-4 and largest[1] < 1.05 * largest[0]


@pytest.mark.slow
def test_a_solitary_wave_climbs_as_high_as_synolakis_found():
    law, steepness = shallow_water(h, m, bed=b, gravity=1, speed=1.1), np.sqrt(0.75 * 0.019)
    solver = law.compile(grid=(grid := Grid(-4, 80, 2100, ("wall", "open"))), horizon=60)
    wave = 0.019 / np.cosh(steepness * (grid.x - 19.85) - np.arccosh(np.sqrt(20))) ** 2
    depth = np.maximum(wave - (bed := np.maximum(-grid.x / 19.85, -1)), 0)
    run = solver.simulate({h: depth, m: -wave * depth, b: bed}, snapshots=np.linspace(50, 60, 101))
    highest = np.where(run.snapshots[h] > 1e-4, run.snapshots[h] + bed, 0).max()
    assert highest == pytest.approx(0.089, rel=0.03)


@pytest.mark.slow
def test_the_monai_valley_model_is_met(shipped_flags):
    survey, record = (
        np.loadtxt(ROOT / f"examples/data/monai_{name}.csv", delimiter=",")
        for name in ("bed", "gauges")
    )
    depth = symlmm.Table(record[:, 0], record[:, 1])(t) - b
    side = Inflow({h: depth, m: 2 * depth * (sp.sqrt(9.81 * depth) - sp.sqrt(-9.81 * b)), n: 0})
    grid = Grid((0, 0), (5.488, 3.388), (98, 60), ((side, "wall"), "wall"))
    bed = interpn([0.028 * np.arange(size) for size in survey.shape], survey / 1e3, grid.mesh)
    law = shallow_water(h, (m, n), bed=b, speed=1.5, manning=0.01, time=t)
    run = law.compile(grid=grid, horizon=22.5).simulate(
        {h: np.maximum(-bed, 0), m: 0, n: 0, b: bed},
        gauges=[(4.521, 1.196 + j / 2) for j in range(3)],
        gauge_times=record[:, 0],
    )
    levels, measured = run.gauges[h + b], record[:, 2:]
    np.testing.assert_allclose(levels.max(axis=0), measured.max(axis=0), rtol=0.04)
    assert np.linalg.norm(levels - measured) < 0.34 * np.linalg.norm(measured)


def test_smooth_wet_flow_with_friction_and_rain_is_of_second_order():
    runs = []
    for cells in (800, 1600, 3200):
        solver = LINE.compile(grid=Grid(0, 2 * np.pi, cells, "wall"), horizon=1)
        start = {h: 1 + sp.cos(x) / 5 - b, m: sp.sin(x) / 3, b: sp.cos(2 * x) / 5, k: 1, rain: 0.1}
        runs.append(solver.simulate(start)[m].reshape(200, -1).mean(axis=1))
    changes = abs(np.diff(runs, axis=0)).mean(axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("level", [-1, 0.05, 0.3, 2.0 / 3])
def test_a_lake_with_islands_and_steps_rests(level):
    grid = Grid(0, 5, 57, "wall")
    bed = np.where(grid.x < 2, np.sin(5 * grid.x), np.random.default_rng(0).uniform(-0.5, 1, 57))
    depth = np.maximum(level - bed, 0)
    run = LINE.compile(grid=grid, horizon=30).simulate({h: depth, m: 0, b: bed, k: 0.05})
    assert abs(run[h] - depth).max() < 1e-13 and abs(run[m]).max() < 1e-13


@pytest.mark.parametrize("width", [1, 3, 6])
def test_no_disturbance_of_a_lake_grows_on_a_rough_bed(width):
    """The gradient carries all of them back through 4,000 steps."""
    noise = np.convolve(np.random.default_rng(1).normal(size=3000), np.hanning(width + 2), "same")
    bed = 2 * (noise - noise.min()) / np.ptp(noise)
    solver = LINE.compile(grid=Grid(0, 3000, 3000, "wall"), horizon=1700)
    found = solver.gradient({h: np.maximum(1 - bed, 0), m: 0, b: bed}, cost=sp.sin(x**2) * h)
    assert abs(found[h]).max() < 1.01


@pytest.mark.parametrize("cells", [50, 100, 200])
def test_rain_runs_off_as_a_sheet_that_is_thinner_than_a_cells_drop(cells):
    solver = LINE.compile(grid=Grid(0, 100, cells, ("wall", "outflow")), horizon=1e4)
    run = solver.simulate({h: 0, m: 0, b: -x / 30, k: 0.1, rain: 1e-5}, gauges=[50])
    assert run.gauges[h][-1, 0] == pytest.approx((5e-4 * 0.1 * 30**0.5) ** 0.6, rel=0.02)


def test_no_film_runs_ahead_of_a_flood_and_its_gradient_is_smooth():
    flood = Inflow({m: a * sp.exp(-(((t - 600) / 250) ** 2))})
    solver = LINE.compile(grid=Grid(0, 500, 100, (flood, "open")), horizon=2800)
    inputs = {h: 0, m: 0, b: -x / 300 - sp.exp(-(((x - 200) / 40) ** 2)) / 2, a: 0.16, k: 0.125}
    assert solver.simulate(inputs, snapshots=[600]).snapshots[h][0, 35:].max() < 1e-12
    found = [solver.gradient(inputs | {k: n}, cost=h) for n in np.linspace(0.123, 0.127, 5)]
    secant = (found[-1].cost - found[0].cost) / 0.004
    np.testing.assert_allclose([each[k] for each in found], secant, rtol=0.05)


@pytest.mark.slow
def test_the_gradient_of_films_on_rough_land_stays_bounded():
    grid = Grid((0, 0), (20, 20), 40, "wall")
    bed = np.random.default_rng(0).normal(0, 0.02, grid.shape) - grid.mesh[0] / 80
    inputs = {h: np.maximum(0.1 - bed, 0) * (grid.mesh[0] < 5), m: 0, n: 0, b: bed, q: 0}
    found = PLANE.compile(grid=grid, horizon=150).gradient(inputs, cost=h * x)
    assert abs(found[h]).max() < 2 * 20 * grid.cell_volume


@pytest.mark.slow
def test_a_lake_rests_beside_a_level_over_a_bed_that_is_a_formula():
    law = shallow_water(h, m, bed=(bed := sp.sin(3 * x) / 2), speed=4, space=x)
    grid = Grid(0, 5, 50, Inflow({h: 0.4 - bed}))
    run = law.compile(grid=grid, horizon=10).simulate({h: sp.Max(0.4 - bed, 0), m: 0})
    assert abs(run[m]).max() < 1e-13


@pytest.mark.slow
def test_it_rests_in_a_plane_beside_every_kind_of_side():
    grid = Grid((0, 0), (2, 3), (23, 31), BASIN)
    bed = np.random.default_rng(1).uniform(-0.5, 0.6, grid.shape)
    depth = np.maximum(0.3 - bed, 0)
    run = PLANE.compile(grid=grid, horizon=10).simulate({h: depth, m: 0, n: 0, b: bed, q: 0})
    assert max(abs(run[h] - depth).max(), abs(run[m]).max(), abs(run[n]).max()) < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_rough_dry_land_takes_exactly_what_enters_and_no_depth_is_negative(seed):
    random, grid = np.random.default_rng(seed), Grid(0, 10, 80, (FED, "wall"))
    bed = np.cumsum(random.normal(0, 0.01 * (1 + seed), 80))
    inputs = {h: 0, m: 0, b: bed, a: 0.03, k: 0.1, rain: 1e-3 * (seed % 2)}
    run = LINE.compile(grid=grid, horizon=20).simulate(inputs, snapshots=True)
    entered = 0.03 * (run.t + 1 - np.cos(run.t)) + 10 * inputs[rain] * run.t
    np.testing.assert_allclose(run.snapshots[h].sum(axis=1) * grid.dx, entered, 1e-10, 1e-30)
    assert run.snapshots[h].min() >= 0


@pytest.mark.parametrize(
    "side", [Inflow({h: 0.5, m: 0}), *slow(Inflow({h: 2 / 9}), Inflow({m: (2 / 9) ** 1.5}))]
)
def test_a_side_that_floods_dry_land_gives_ritters_wave(side):
    """All three leave the flow critical at the side, as at a broken dam of height 1/2."""
    grid = Grid(0, 2, 800, (side, "outflow"))
    run = LINE.compile(grid=grid, horizon=1).simulate({h: 0, m: 0, b: 0})
    exact = np.maximum(np.sqrt(2) - grid.x, 0) ** 2 / 9
    assert abs(run[h] - exact).mean() < 1e-3


def test_a_dry_channel_fills_to_its_normal_depth():
    grid = Grid(0, 200, 100, (Inflow({m: a}), "outflow"))
    inputs = {h: 0, m: 0, b: -x / 100, a: 0.1, k: 0.3}
    run = LINE.compile(grid=grid, horizon=3000).simulate(inputs, gauges=[0, 100, 200])
    assert run.gauges[h][-1, 1] == pytest.approx((0.1 * 0.3 / 0.1) ** 0.6, rel=2e-3)
    np.testing.assert_allclose(run.gauges[m][-1], 0.1, rtol=2e-3)
    assert run.gauges[h][-1, 2] == pytest.approx(0.1 ** (2 / 3), rel=0.02)  # critical, at the brink


@pytest.mark.slow
def test_an_open_side_lets_a_wave_leave():
    grid = Grid(0, 20, 400, "open")
    start = {h: 1 - b + sp.exp(-((x - 10) ** 2)) / 100, m: 0, b: sp.S.Half}
    run = LINE.compile(grid=grid, horizon=25).simulate(start)
    assert abs(run[h] - 0.5).max() < 1e-6


@pytest.mark.slow
def test_friction_slows_an_oblique_flow_as_its_ode_says():
    solver = PLANE.compile(grid=Grid((0, 0), (1, 1), 20), horizon=3)
    run = solver.simulate({h: 0.5, m: 0.2, n: -0.1, b: 0, k: 0.8, q: 0})
    peer = solve_ivp(
        lambda _, v: -0.64 * v * np.hypot(*v) / 0.5 ** (7 / 3), (0, 3), [0.2, -0.1], rtol=1e-9
    )
    np.testing.assert_allclose([run[m].mean(), run[n].mean()], peer.y[:, -1], rtol=2e-3)


def test_a_sink_takes_no_more_than_there_is():
    solver = LINE.compile(grid=Grid(0, 1, 20, "wall"), horizon=2)
    run = solver.simulate({h: 0.1, m: 0, b: 0, rain: -0.1}, snapshots=True)
    np.testing.assert_allclose(run.snapshots[h][:, 3], np.maximum(1 - run.t, 0) / 10, atol=1e-14)


def beach():
    solver = LINE.compile(grid=Grid(0, 10, 60, (FED, "wall")), horizon=12)
    inputs = {
        h: sp.Max(0.3 - b, 0),
        m: 0.0,
        b: x / 20 + sp.sin(x) / 50,
        a: 0.02,
        k: 0.1,
        rain: 1e-3,
    }
    return solver, inputs, [a, k, rain], [0, 5.5, 7]


def basin(**options):
    grid = Grid((0, 0), (2, 3), (17, 22), BASIN)
    solver = PLANE.compile(grid=grid, horizon=3, controls=Spline(2, 1), **options)
    bed = 0.6 * np.exp(-3 * ((grid.mesh[0] - 1) ** 2 + (grid.mesh[1] - 2.2) ** 2))
    inputs = {h: sp.Max(0.3 - b, 0), m: 0, n: 0, b: bed, a: 0.3, k: 0.1, q: [0.01, 0.1, 0.05]}
    return solver, inputs, [a, k, q], [(0, 1), (0.6, 2), (2, 2.9)]


@pytest.mark.parametrize("problem", [beach, *slow(basin)])
def test_gradients_match_differences_and_tangents(problem):
    solver, inputs, keys, gauges = problem()
    times, random = np.linspace(0, solver.horizon, 7), np.random.default_rng(0)
    seen = [Measurement(u, times, 0 * times, at=g) for g in gauges for u in (h, m)]
    found = solver.gradient(inputs, measurements=seen)
    run = solver.simulate(inputs, gauges=gauges, gauge_times=times)
    slopes = solver.sensitivities(inputs, gauges=gauges, gauge_times=times, controls=keys)
    for key in keys:
        total = sum(np.tensordot(run.gauges[u], slopes[u][key], 2) for u in (h, m))
        np.testing.assert_allclose(total, found[key], rtol=1e-9)
    start = solver.simulate(inputs, snapshots=[0]).snapshots[h][0]
    arrays = inputs | {h: start, m: 0.01 * start, b: run._shore.beds[0]}
    found = solver.gradient(arrays, measurements=seen)
    for key in (*keys, h, m, b):
        way = random.uniform(0, 1, np.shape(arrays[key])) * (start if key in (h, m) else 1)
        up, down = (
            solver.gradient(arrays | {key: arrays[key] + step * way}, measurements=seen).cost
            for step in (1e-9, -1e-9)
        )
        assert np.sum(found[key] * way) == pytest.approx((up - down) / 2e-9, rel=2e-4)


def test_the_taylor_test_passes_beside_dry_land():
    solver = BOWL.compile(grid=Grid(-2, 2, 50, "wall"), horizon=2)
    assert solver.check_gradient({h: np.maximum(0.5 - solver.grid.x**2, 0), m: 0}, cost=x * h**2)


@pytest.mark.slow
def test_a_floods_friction_and_inflow_are_found_with_error_bars():
    solver, inputs, _, gauges = beach()
    times = np.linspace(0, 12, 40)
    data = solver.simulate(inputs, gauges=gauges, gauge_times=times).gauges[h]
    data = np.random.default_rng(0).normal(data, 1e-4)
    seen = [Measurement(h, times, d, at=g, sigma=1e-4) for g, d in zip(gauges, data.T, strict=True)]
    best = solver.optimize(inputs | {a: 0.01, k: 0.2}, measurements=seen, controls=[a, k])
    assert best.success and all(
        abs(best[key] - inputs[key]) < 3 * best.stderr[key] for key in (a, k)
    )
    assert len(best.plot().axes) > 3


@pytest.mark.slow
def test_threads_and_checkpoints_change_no_bit():
    grid, found = Grid((0, 0), (2, 3), (270, 40), BASIN), []
    bed = 0.6 * np.exp(-3 * ((grid.mesh[0] - 1) ** 2 + (grid.mesh[1] - 2.2) ** 2))
    inputs = {h: sp.Max(0.3 - b, 0), m: 0, n: 0, b: bed, k: 0.1, q: 0.05}
    for options in ({"threads": 1}, {"threads": 2, "memory_limit": 4e7}):
        solver = PLANE.compile(grid=grid, horizon=1, controls=Spline(2, 1), **options)
        found.append(solver.gradient(inputs, cost=h**2 * x))
    np.testing.assert_allclose(
        found[0][b], found[1][b], rtol=0, atol=1e-13 * abs(found[0][b]).max()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("length", "time", "sea"), [(1e-4, 1e3, 0), (1e3, 1e-2, 1e6)])
def test_units_the_seas_level_and_the_direction_do_not_matter(length, time, sea):
    solver, inputs, _, _ = beach()
    usual, flow = solver.simulate(inputs), length**2 / time
    law = shallow_water(
        h, m, bed=b, gravity=length / time**2, speed=2.2 * length / time, space=x, time=t,
        manning=0.1 * time / length ** (1 / 3), source={h: 1e-3 * length / time},
    )  # fmt: skip
    grid = Grid(-10 * length, 0, 60, ("wall", Inflow({m: -0.02 * flow * (1 + sp.sin(t / time))})))
    bed = usual._shore.beds[0, ::-1]
    start = {h: length * np.maximum(0.3 - bed, 0), m: 0, b: sea + length * bed}
    run = law.compile(grid=grid, horizon=12 * time).simulate(start)
    np.testing.assert_allclose(run[h][::-1] / length, usual[h], atol=1e-10)


def test_pictures_and_films(tmp_path):
    solver, inputs, _, gauges = beach()
    run = pickle.loads(pickle.dumps(solver.simulate(inputs, snapshots=4, gauges=gauges)))
    surface = run.plot().axes[0].lines[0].get_ydata()
    assert np.isnan(surface[-1]) == (run[h][-1] < 100e-5 * 2.2**2) and surface[0] > 0.3
    with Image.open(run.animate(tmp_path / "film.gif")) as film:
        assert film.n_frames == 4
    assert run.animate(tmp_path / "film.html").read_text().count("data:image/png") == 4
    for path, message in (("film.txt", "must end in"), ("no/film.gif", "existing folder")):
        with pytest.raises(symlmm.InputError, match=message):
            run.animate(tmp_path / path)
    with pytest.raises(symlmm.InputError, match="snapshots="):
        solver.simulate(inputs).animate(tmp_path / "film.gif")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["film.gif", "film.html"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shallow_water(h, (m, n, a), speed=1), "a pair in a plane"),
        (lambda: shallow_water(h, h, speed=1), "h"),
        (lambda: shallow_water(h, m, speed=1, bed=x**2), "space="),
        (lambda: shallow_water(h, m, speed=1, manning=k), "manning"),
        (lambda: shallow_water(h, m, speed=1, manning=h), "manning"),
        (lambda: shallow_water(h, m, speed=1, gravity=-1), "gravity"),
        (lambda: shallow_water(h, m, speed=1, dry=0), "dry"),
        (lambda: shallow_water(h, m, speed=1, steady={h: 1, m: 0}), "steady="),
        (lambda: shallow_water(h, m, speed=1, diffusion={m: 1}), "diffusion="),
        (lambda: LINE.compile("bdf2", grid=Grid(0, 1, 9), horizon=1), "shallow_water needs"),
        (lambda: LINE.compile(grid=Grid(0, 1, 9), horizon=1, limiter=False), "limiter"),
    ],
)
def test_bad_statements_are_named(call, message):
    with pytest.raises(symlmm.InputError, match=message):
        call()


def test_a_negative_depth_and_a_low_speed_stop_the_run():
    solver = LINE.compile(grid=Grid(0, 1, 20, "wall"), horizon=1)
    with pytest.raises(symlmm.IntegrationError, match="Correct the initial state"):
        solver.simulate({h: 0.5 - x, m: 0, b: 0})
    with pytest.raises(symlmm.IntegrationError, match=r"Raise speed to at least 3\.3"):
        solver.simulate({h: 9, m: 0, b: 0})


@pytest.mark.parametrize("positive", [[h], *slow([])])
def test_a_plain_law_that_runs_dry_names_the_way_out(positive):
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + h**2 / 2}, speed=2, positive=positive)
    solver = law.compile(grid=Grid(0, 1, 20, (Inflow({m: 0.1}), "wall")), horizon=1)
    with pytest.raises(symlmm.IntegrationError, match="shallow_water"):
        solver.simulate({h: 0, m: 0})
