"""Two dimensions."""

from itertools import product

import numpy as np
import pytest
import sympy as sp
from support import (
    assert_exact_gradient,
    burgers,
    fourier_solution,
    g,
    h,
    m,
    n,
    shallow_water,
    slope,
    u,
)

import symlmm
from symlmm.relaxation import layout, team

t, s, k = sp.symbols("t s k")


def d2q9():
    velocities = list(product((0, 1, -1), repeat=2))
    equilibrium = []
    for a, b in velocities:
        weight, flow = sp.Rational(4, 9) / 4 ** (abs(a) + abs(b)), a * m + b * n
        equilibrium.append(weight * (h + 3 * flow + (9 * flow**2 - 3 * (m**2 + n**2)) / (2 * h)))
    return symlmm.RelaxationModel(
        [h, m, n], velocities, [[1] * 9, *zip(*velocities, strict=True)], equilibrium
    )


@pytest.mark.parametrize(
    "ratio, steps", [(1, None), (2, None), (1.5, 10 / 32)], ids=["square", "oblong", "interpolated"]
)
def test_order_two_against_the_fourier_solution(ratio, steps):
    model, cells, errors = symlmm.jin_xin({u: (u / 2, -u / 4)}, speed=1), [64, 128], []
    for count in cells:
        grid = symlmm.Grid((0, 0), (1, 1), (count, int(ratio * count)))
        solver = model.compile(
            grid=grid, horizon=11 / 32, epsilon=0.1, steps=steps and int(steps * count)
        )
        assert solver.is_aligned == (steps is None)
        x, y = 2 * np.pi * np.array(grid.mesh)
        data = np.array([np.sin(x + y), np.cos(x), np.sin(y), np.cos(x - y)])
        given = dict(zip(model.populations, data, strict=True))
        runs = [solver.simulate(given), solver.adjoint(given, given, adjoint="continuous")]
        errors.append(
            [
                abs([r[f] for f in given] - fourier_solution(solver, data, a)).max()
                for a, r in enumerate(runs)
            ]
        )
    assert slope(cells, errors) == pytest.approx([2, 2], abs=0.3)


def side(kind):
    return (
        symlmm.Inflow({u: k * sp.cos(t + s) / 3}, time=t, position=s) if kind == "inflow" else kind
    )


AXES = [("periodic", "periodic"), ("wall", "outflow"), ("outflow", "inflow"), ("inflow", "wall")]


@pytest.mark.parametrize("along_x, along_y", list(product(AXES, repeat=2)), ids="-".join)
def test_taylor_with_every_corner_whole_and_in_tiles(along_x, along_y, monkeypatch):
    model = symlmm.jin_xin({u: (k * u**2 / 2, sp.sin(u) / 3)}, speed=1, parameters={k: 0.8})
    grid = symlmm.Grid(
        (0, 0), (1, 1), (54, 54), [tuple(map(side, axis)) for axis in (along_x, along_y)]
    )
    inputs = {u: np.random.default_rng(0).uniform(0, 0.5, grid.shape), k: 0.9}
    monkeypatch.setattr(layout, "_RESIDENT_MARGIN", 3)
    monkeypatch.setattr(layout, "_RESIDENT_STEPS", 9)
    for steps in (None, 13):
        found = []
        for tile, cores in ((1000, 1), (8, 1), (8, 100)):  # whole, copied, resident
            monkeypatch.setattr(team.Team, "cpu_count", cores)
            monkeypatch.setattr(layout, "_PLANE_TILE", (tile, tile))
            solver = model.compile(grid=grid, horizon=0.27, epsilon=0.02, steps=steps)
            assert solver.check_gradient(inputs, {u: 1}).order == pytest.approx(2, abs=0.3)
            assert_exact_gradient(lambda given, s=solver: s.gradient(given, {u: 1}), inputs)
            found.append(solver.gradient(inputs, {u: 1}, adjoint="continuous")[u])
        np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-16)


@pytest.mark.parametrize("steps", [None, 9])
def test_a_users_lattice_with_diagonal_velocities(steps):
    grid = symlmm.Grid((0, 0), (1, 1), 20, ("wall", ("outflow", "wall")))
    solver = d2q9().compile(grid=grid, horizon=0.3, epsilon=0.05, steps=steps)
    x, y = grid.mesh
    inputs = {h: 1 + x * y / 10, m: np.sin(3 * y) / 20, n: x / 20}
    assert_exact_gradient(lambda given: solver.gradient(given, {h: 1}, cost=m * n), inputs)
    assert solver.model.flux[h] == (m, n)


def test_walls_keep_water_in_and_a_lake_at_rest():
    grid = symlmm.Grid((0, 0), (2, 1), (40, 20), "wall")
    solver = shallow_water(2).compile(grid=grid, horizon=1, epsilon=0.01)
    hump = 1 + np.exp(-20 * sum((axis - 0.4) ** 2 for axis in grid.mesh)) / 5
    assert solver.simulate({h: hump, m: 0, n: 0})[h].sum() == pytest.approx(hump.sum(), rel=1e-14)
    still = solver.simulate({h: 1, m: 0, n: 0, g: 1.3})
    np.testing.assert_allclose([still[h] - 1, still[m], still[n]], 0, atol=1e-14)
    best = solver.optimize(
        {h: lambda x, y: 1 + x / 50, m: 0, n: 0}, {h: 1}, controls=[h], iterations=5, tv_filter=True
    )
    assert best.cost < best.history[0] / 10 and best.plot().axes and still.plot().axes


def test_the_subcharacteristic_condition_is_stricter():
    grid = symlmm.Grid((0, 0), (1, 1), 16)
    solver = symlmm.jin_xin({u: (u**2 / 2, 0)}, speed=1).compile(grid=grid, horizon=1, epsilon=0.01)
    assert solver.stability({u: 0.5}).subcharacteristic and solver.stability({u: 0.5}).growth == 1
    assert (
        not solver.stability({u: 0.51}).subcharacteristic and solver.stability({u: 0.7}).growth > 1
    )


def test_checkpoints_and_threads_change_nothing():
    grid = symlmm.Grid((0, 0), (1, 1), 200, ("periodic", "outflow"))
    inputs = {u: np.random.default_rng(1).uniform(0, 0.5, grid.shape)}
    found = [
        burgers(2)
        .compile(grid=grid, horizon=0.5, epsilon=0.01, **options)
        .gradient(inputs, {u: 0})[u]
        for options in ({"threads": 1}, {"threads": 3}, {"memory_limit": 4.5e7})
    ]
    np.testing.assert_array_equal(found[0], found[1])
    np.testing.assert_allclose(found[0], found[2], atol=1e-18)


def test_array_layouts():
    grid = symlmm.Grid((0, 0), (3, 2), (6, 4))
    solver, start = burgers(2).compile(grid=grid, horizon=1, epsilon=0.1), np.add(*grid.mesh) / 10
    np.testing.assert_array_equal(
        solver.simulate({u: np.asfortranarray(start)})[u], solver.simulate({u: start})[u]
    )
    with pytest.raises(symlmm.InputError, match="transposed"):
        solver.simulate({u: start.T})
