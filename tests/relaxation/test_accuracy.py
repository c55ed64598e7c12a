"""The forward and adjoint sweeps against exact solutions and a plain NumPy scheme."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import burgers, fourier_solution, g, h, m, shallow_water, slope, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

LINEAR = symlmm.jin_xin({u: u / 2}, speed=1)


def wave(x):
    return np.sin(2 * np.pi * x) + 0.3 * np.cos(4 * np.pi * x)


def fourier_errors(scheme, cells, epsilon=1.0, horizon=11 / 32, steps_per_cell=None):
    """Forward, discrete adjoint and continuous adjoint, each from data out of equilibrium.

    The horizon is no multiple of a mode's period, at which the leading error would cancel.
    """
    grid = symlmm.Grid(0, 1, cells)
    steps = steps_per_cell and round(cells * horizon * steps_per_cell)
    solver = LINEAR.compile(scheme, grid=grid, horizon=horizon, epsilon=epsilon, steps=steps)
    data = np.array([wave(grid.x), np.cos(2 * np.pi * grid.x)])
    given = dict(zip(LINEAR.populations, data, strict=True))
    runs = [solver.simulate(given)]
    runs += [solver.adjoint(given, given, adjoint=kind) for kind in ("discrete", "continuous")]
    return [
        abs([run[f] for f in given] - fourier_solution(solver, data, adjoint=k > 0)).max()
        for k, run in enumerate(runs)
    ]


@pytest.mark.parametrize(
    "steps_per_cell", [None, 7 / 11, 17 / 11], ids=["aligned", "long", "short"]
)
@pytest.mark.parametrize("order", [2, 3, *slow(1, 4, 5, 6)])
def test_order_forward_and_adjoint(order, steps_per_cell):
    # The highest orders get a longer run, so that the start is a small part of it, and
    # coarser grids, since round-off sets in near 3e-12.
    cells, horizon = ([128, 256], 55 / 32) if order > 4 else ([128, 256, 512], 11 / 32)
    errors = [fourier_errors(f"bdf{order}", n, 1, horizon, steps_per_cell) for n in cells]
    assert slope(cells, errors) == pytest.approx([order] * 3, abs=0.3)


@pytest.mark.parametrize("order", [2, 3, *slow(4)])
def test_a_partial_last_step_keeps_the_order(order):
    cells = [128, 256, 512]
    errors = [fourier_errors(f"bdf{order}", n, horizon=11 / 32 + 0.6 / n) for n in cells]
    assert slope(cells, errors) == pytest.approx([order] * 3, abs=0.3)


def test_a_users_scheme_of_bdf_form():
    scheme = symlmm.derive_scheme(a=(None, None, sp.Rational(-1, 10)), b=(None, 0, 0, 0))
    errors = [fourier_errors(scheme, n) for n in (128, 256)]
    assert slope([128, 256], errors) == pytest.approx([2] * 3, abs=0.3)


@pytest.mark.parametrize("epsilon", [1, 1e-2, 1e-4])
def test_bdf2_is_second_order_for_every_epsilon(epsilon):
    cells, errors = [100, 200, 400], []
    for count in cells:
        grid = symlmm.Grid(0, 1, count)
        solver = LINEAR.compile("bdf2", grid=grid, horizon=0.5, epsilon=epsilon)
        exact = fourier_solution(solver, np.outer([0.75, 0.25], wave(grid.x))).sum(axis=0)
        errors.append(abs(solver.simulate({u: wave})[u] - exact).max())
    assert slope(cells, errors) == pytest.approx(2, abs=0.3)


def test_epsilon_zero_solves_the_conservation_law():
    grid = symlmm.Grid(0, 1, 800)
    run = LINEAR.compile("bdf2", grid=grid, horizon=0.5, epsilon=0).simulate({u: wave})
    np.testing.assert_allclose(run[u], wave(grid.x - 0.25), atol=1e-3)


@pytest.mark.parametrize("cells", [1, 2, 3, 50, 5003])
def test_matches_the_scheme_written_in_numpy(cells):
    grid, steps, epsilon = symlmm.Grid(0, 1, cells), 90, 1e-3
    start = np.random.default_rng(0).uniform(-0.8, 0.8, cells)

    def equilibrium(v):
        return np.array([v / 2 + v**2 / 4, v / 2 - v**2 / 4])

    def moved(f, k):
        return np.array([np.roll(f[0], k), np.roll(f[1], -k)])

    def relaxed(f, b):
        theta = epsilon / (epsilon + grid.dx * b)
        return theta * f + (1 - theta) * equilibrium(f.sum(axis=0))

    old = equilibrium(start)
    new = relaxed(moved(old, 1), 1)
    for _ in range(steps - 1):
        old, new = new, relaxed(4 / 3 * moved(new, 1) - moved(old, 2) / 3, 2 / 3)
    solver = burgers().compile("bdf2", grid=grid, horizon=steps * grid.dx, epsilon=epsilon)
    run = solver.simulate({u: start})
    np.testing.assert_allclose([run[f] for f in solver.model.populations], new, atol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
@pytest.mark.parametrize("scheme, steps", [("bdf2", None), ("bdf2", 37), *slow(("bdf4", 151))])
def test_mass_is_conserved(boundary, scheme, steps):
    grid = symlmm.Grid(0, 1, 90, boundary)
    solver = burgers().compile(scheme, grid=grid, horizon=1.234, epsilon=0.05, steps=steps)
    start = 0.2 + 0.1 * wave(grid.x)
    assert solver.simulate({u: start})[u].sum() == pytest.approx(start.sum(), rel=1e-13)


def test_a_wall_reflects_water_as_its_mirror_image_would():
    def run(lower, cells, boundary):
        grid = symlmm.Grid(lower, 1, cells, boundary)
        solver = shallow_water().compile(grid=grid, horizon=1.1, epsilon=1e-3, steps=101)
        return solver.simulate(
            {h: lambda x: 1 + 0.2 * np.exp(-50 * (abs(x) - 0.3) ** 2), m: 0, g: 1.2}
        )

    walled, doubled = run(0, 60, "wall"), run(-1, 120, "periodic")
    for key in (h, m):
        np.testing.assert_allclose(walled[key], doubled[key][60:], atol=1e-12)


def test_inflow_carries_a_signal_in_and_outflow_lets_it_leave():
    t = sp.Symbol("t")
    grid = symlmm.Grid(0, 1, 1000, (symlmm.Inflow({u: sp.sin(3 * t) ** 2}, time=t), "outflow"))
    run = LINEAR.compile(grid=grid, horizon=3, epsilon=0).simulate({u: 0.7})
    np.testing.assert_allclose(run[u], np.sin(3 * (3 - 2 * grid.x)) ** 2, atol=1e-2)


@pytest.mark.slow
def test_sods_shock_tube():
    rho, energy = sp.symbols("rho E")
    pressure = 0.4 * (energy - m**2 / (2 * rho))
    flux = {rho: m, m: m**2 / rho + pressure, energy: (energy + pressure) * m / rho}
    grid = symlmm.Grid(0, 1, 2000, "outflow")
    solver = symlmm.jin_xin(flux, speed=2.5).compile(grid=grid, horizon=0.2, epsilon=1e-6)
    left = grid.x < 0.5
    run = solver.simulate({rho: np.where(left, 1, 0.125), m: 0, energy: np.where(left, 2.5, 0.25)})
    densities = np.interp([0.59, 0.77], grid.x, run[rho])
    np.testing.assert_allclose(densities, [0.426319428, 0.265573712], atol=1e-4)


def test_steps_and_alignment():
    grid = symlmm.Grid(0, 6, 639)

    def solver(**options):
        return symlmm.jin_xin({u: u}, speed=2.1).compile(grid=grid, epsilon=1, **options)

    assert solver(horizon=224 * 6 / 639 / 2.1, steps=224).is_aligned
    assert solver(horizon=224 * 6 / 639 / 2.1, steps=112).is_aligned
    assert solver(horizon=224 * 6 / 639 / 2.1).steps == 224
    assert not solver(horizon=1, steps=224).is_aligned
    uneven = solver(horizon=1)
    assert uneven.is_aligned and uneven.steps == 224
    assert uneven.simulate({u: 0}, snapshots=True).t[-1] == 1


def test_snapshots_are_the_runs_that_end_there():
    grid = symlmm.Grid(0, 1, 4000)

    def solver(horizon):
        return burgers().compile(grid=grid, horizon=horizon, epsilon=1e-3)

    start = {u: 0.5 * wave(grid.x)}
    run = solver(0.1).simulate(start, snapshots=[0, 0.03001, 0.1])
    np.testing.assert_allclose(run.t, [0, 0.03, 0.1])
    expected = [start[u], solver(0.03).simulate(start)[u], run[u]]
    np.testing.assert_allclose(run.snapshots[u], expected, atol=1e-13)


@pytest.mark.parametrize("adjoint", ["discrete", "continuous"])
def test_adjoint_snapshots_follow_the_characteristics_backwards(adjoint):
    grid = symlmm.Grid(0, 1, 1000)
    solver = LINEAR.compile(grid=grid, horizon=0.5, epsilon=0)
    run = solver.adjoint({u: 0}, {u: wave}, adjoint=adjoint, snapshots=6)
    exact = wave(grid.x + (0.5 - run.t[:, None]) / 2)
    np.testing.assert_allclose(run.snapshots[u], exact, atol=1e-2)
