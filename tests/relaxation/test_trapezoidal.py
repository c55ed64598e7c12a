"""The trapezoidal rule and its limiter as a scheme: exact adjoints, any ε, and the tuned path."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import assert_exact_gradient, fourier_solution, g, h, m, n, slope, u

import symlmm
from symlmm.native import team
from symlmm.relaxation.engine.schedules import layout

t, RULE = sp.Symbol("t"), "trapezoidal"
FLUX = {h: m, m: m**2 / h + g * h**2 / 2}
WATER = symlmm.BalanceLaw(FLUX, speed=1.8, parameters={g: 1}, positive=[h])
TIDE = symlmm.Inflow({h: 1 + g * sp.sin(5 * t) / 10, m: 0.1}, time=t)
SIDES = {"periodic": "periodic", "wall": "wall", "open": (TIDE, "outflow")}


def rough(shape, seed=0):
    return np.random.default_rng(seed).uniform(-0.1, 0.1, shape)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("limiter", [True, *slow(False)])
def test_taylor_for_a_balance_law(side, limiter):
    grid = symlmm.Grid(0, 1, 30, SIDES[side])
    inputs = {h: 1 + rough(30), m: rough(30, 1), g: 1.1}
    for options in ({}, {"epsilon": 1e-3}, {"epsilon": 0.1}, {"steps": 11}, {"horizon": 1e-3}):
        solver = WATER.compile(RULE, grid=grid, limiter=limiter, **{"horizon": 0.2} | options)
        assert_exact_gradient(lambda given, s=solver: s.gradient(given, {h: 1}), inputs, 1e-6, 1e-5)
        assert solver.check_gradient(inputs, {m: 0}).order == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("limiter", [True, *slow(False)])
@pytest.mark.parametrize("epsilon", [0, 2e-3, 0.1])
def test_taylor_from_populations_and_with_a_short_last_step(epsilon, limiter):
    model = symlmm.jin_xin(FLUX, speed=2, parameters={g: 1}, positive=[h])
    grid = symlmm.Grid(0, 1, 30, ("wall", "outflow"))
    solver = model.compile("trapezoidal", grid=grid, horizon=0.21, epsilon=epsilon, limiter=limiter)
    run = solver.simulate({h: 1 + rough(30), m: 0})
    inputs = {f: run[f] + rough(30, j) / 20 for j, f in enumerate(model.populations)} | {g: 0.9}
    assert_exact_gradient(lambda given: solver.gradient(given, {h: 1}), inputs, 1e-6, 1e-5)


@pytest.mark.parametrize("epsilon", [1, 1e-2, 1e-5])
@pytest.mark.parametrize("horizon", [0.5, 0.5003])
def test_order_two_at_any_epsilon(epsilon, horizon):
    model, sizes, errors = symlmm.jin_xin({u: u / 2}, speed=1), [100, 200, 400], []
    for cells in sizes:
        solver = model.compile(
            "trapezoidal", grid=symlmm.Grid(0, 1, cells), horizon=horizon, epsilon=epsilon
        )
        wave = np.sin(2 * np.pi * solver.grid.x)
        exact = fourier_solution(solver, np.array([0.75 * wave, 0.25 * wave]))
        errors.append(abs(solver.simulate({u: wave})[u] - exact.sum(axis=0)).max())
    assert slope(sizes, errors) == pytest.approx(2, abs=0.3)


def test_populations_and_snapshots_are_the_systems_own():
    """The kernel stores them with half of the next step's source added."""
    model, grid = symlmm.jin_xin({u: u / 2}, speed=1), symlmm.Grid(0, 1, 200)
    whole, half = (
        model.compile("trapezoidal", grid=grid, horizon=T, epsilon=0.05) for T in (0.5, 0.25)
    )
    start = np.array([np.sin(2 * np.pi * grid.x), np.cos(2 * np.pi * grid.x)])
    inputs = dict(zip(model.populations, start, strict=True))
    run, halfway = whole.simulate(inputs, snapshots=3), half.simulate(inputs)
    continued = half.simulate({f: halfway[f] for f in model.populations})
    for f, first, exact in zip(
        model.populations, start, fourier_solution(whole, start), strict=True
    ):
        np.testing.assert_allclose(run[f], exact, atol=1e-3)
        np.testing.assert_allclose(run.snapshots[f], [first, halfway[f], continued[f]], atol=1e-13)


@pytest.mark.parametrize("side", ["open", *slow("periodic", "wall")])
def test_tiles_threads_and_checkpoints_change_nothing_on_a_line(side, monkeypatch):
    grid = symlmm.Grid(0, 1, 6001, SIDES[side])
    inputs = {h: 1 + rough(6001), m: 0}

    def results(**options):
        found = WATER.compile(RULE, grid=grid, horizon=0.05, **options).gradient(inputs, {h: 1})
        return np.concatenate([[found.cost, found[g]], found[h] / grid.dx])

    monkeypatch.setattr(layout, "_SERIAL_WORK", 0)
    tiled = results(threads=1)
    np.testing.assert_array_equal(results(threads=3), tiled)
    np.testing.assert_array_equal(results(threads=1, memory_limit=2.5e7), tiled)
    monkeypatch.setattr(layout, "_LINE_TILE_BYTES", 10**9)
    np.testing.assert_allclose(results(), tiled, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "boundary", [(("inflow", "outflow"), "wall"), *slow(["periodic", "outflow"])]
)
@pytest.mark.slow
def test_a_plane_with_oblong_cells_whole_and_in_tiles(boundary, monkeypatch):
    pressure = g * h**2 / 2
    flux = {h: (m, n), m: (m**2 / h + pressure, m * n / h), n: (m * n / h, n**2 / h + pressure)}
    law = symlmm.BalanceLaw(flux, speed=1.8, parameters={g: 1}, positive=[h])
    if boundary[0] != "periodic":
        boundary = ((symlmm.Inflow({h: g, m: 0.1, n: 0}), "outflow"), "wall")
    grid = symlmm.Grid((0, 0), (1, 0.77), (41, 47), boundary)
    inputs = {h: 1 + rough(grid.shape), m: rough(grid.shape, 1), n: 0.05, g: 1.1}
    whole = law.compile(RULE, grid=grid, horizon=0.06)
    assert whole.is_aligned
    assert_exact_gradient(lambda given: whole.gradient(given, {h: 1}), inputs, 1e-6, 1e-5)
    expected = whole.gradient(inputs, {h: 1})
    monkeypatch.setattr(layout, "_PLANE_TILE", (8, 8))
    for cores in (1, 100):  # copied, resident
        monkeypatch.setattr(team.Team, "cpu_count", cores)
        found = law.compile(RULE, grid=grid, horizon=0.06).gradient(inputs, {h: 1})
        np.testing.assert_allclose(found[h], expected[h], rtol=0, atol=1e-16)
        assert found[g] == pytest.approx(expected[g], rel=1e-11)


@pytest.mark.parametrize("cells", [400, *slow(100, 3200)])
def test_a_trail_under_a_gauge_is_warned_of(cells):
    grid = symlmm.Grid(0, 1, cells, "outflow")
    solver = symlmm.BalanceLaw({u: u**2 / 2}, 1.2).compile(RULE, grid=grid, horizon=1)

    def gradient(left, right, place):
        seen = symlmm.Measurement(u, [1], [0], at=place)
        return solver.gradient({u: np.where(grid.x < 0.2, left, right)}, measurements=seen)

    for right in (0, 0.9):
        with pytest.warns(symlmm.SymlmmWarning, match=r"zigzag under the gauge near x = 0\.[45]"):
            gradient(1, right, 0.5)
    gradient(1, 0, 0.9)  # ahead of the shock
    gradient(0, 1, 0.5)  # in a fan


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda grid: WATER.compile("bdf2", grid=grid, horizon=1, limiter=True), "limiter is for"),
        (lambda grid: WATER.compile(grid=grid, horizon=1, limiter="mc"), "True or False"),
        (lambda grid: symlmm.BalanceLaw({u: u}, 1, positive=u), r"as in \[u\]"),
        (lambda grid: symlmm.BalanceLaw({u: u}, 1, positive=[1]), "conserved variables"),
        (lambda grid: symlmm.BalanceLaw({u: u}, 1, positive=[u > 0]), "SymPy expression"),
        (lambda grid: symlmm.BalanceLaw({u: u * h}, 1), "Unknown symbol h"),
        (lambda grid: symlmm.BalanceLaw({u: u}, 0), "speed must be positive"),
    ],
)
def test_bad_laws_and_settings(call, message):
    with pytest.raises(symlmm.InputError, match=message):
        call(symlmm.Grid(0, 1, 8))
