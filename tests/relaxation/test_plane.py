"""Two dimensions."""

from itertools import product

import numpy as np
import pytest
import sympy as sp
from marks import slow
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
    "ratio, steps",
    [(1, None), *slow((2, None), (1.5, 10 / 32))],
    ids=["square", "oblong", "interpolated"],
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


@pytest.mark.parametrize("steps", [9, *slow(None)])
@pytest.mark.slow
def test_a_users_lattice_with_diagonal_velocities(steps):
    grid = symlmm.Grid((0, 0), (1, 1), 20, ("wall", ("outflow", "wall")))
    solver = d2q9().compile(grid=grid, horizon=0.3, epsilon=0.05, steps=steps)
    x, y = grid.mesh
    inputs = {h: 1 + x * y / 10, m: np.sin(3 * y) / 20, n: x / 20}
    assert_exact_gradient(lambda given: solver.gradient(given, {h: 1}, cost=m * n), inputs)
    assert solver.model.flux[h] == (m, n)


@pytest.mark.slow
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
