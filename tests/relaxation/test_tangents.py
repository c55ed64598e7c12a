"""Tangent sweeps against the adjoint, differences and a closed form."""

import numpy as np
import pytest
import sympy as sp
from marks import slow

import symlmm
from symlmm import BalanceLaw, Grid, Inflow, Measurement, Spline

pytestmark = pytest.mark.usefixtures("quick_compiles")
h, m, n, w, x, y, t, k, a = sp.symbols("h m n w x y t k a")
q, b = sp.Function("q")(t), sp.Function("b")(x)


def canal(cells=40, left=None, **options):
    law = BalanceLaw(
        {h: m, m: m**2 / h + h**2 / 2},
        speed=1.5,
        parameters={k: 0.3, a: 0.1},
        source={m: -h * b.diff(x) - k * m * abs(m) / h ** sp.Rational(7, 3)},
        space=x,
        time=t,
        fields=[b],
        controls=[q],
        steady={h: 1 - b, m: 0},
        positive=[h],
    )
    left = left or Inflow({m: q + a * sp.sin(t) / 5})
    grid = Grid(0, 4, cells, (left, "open"))
    solver = law.compile(grid=grid, horizon=4, controls=Spline(3, 2), **options)
    inputs = {h: 1 - b + a * sp.exp(-((x - 2) ** 2)), m: 0.02, q: lambda t: t / 50}
    return solver, inputs | {b: a * sp.cos(x)}, [k, a, q, m], [0, 1.23, 4]


def level():
    return canal(left=Inflow({h: 1 + q * k}))


def column():
    c, rain = w / (1 + k * w), sp.Function("r")(x, t)
    law = BalanceLaw(
        {w: c},
        speed=1,
        parameters={k: 0.4, a: 1.5},
        diffusion={w: (k / 50, c)},
        diffusivity=0.01,
        source={w: sp.exp(-t) * sp.DiracDelta(x - a) + rain - 9 * k * w**2},
        space=x,
        time=t,
        controls=[rain],
    )
    solver = law.compile(grid=Grid(0, 4, 24), horizon=2, controls=Spline(1, 1))
    return solver, {w: lambda x: 1 + np.sin(x) / 3, rain: 0.1}, [k, a, rain], [0.1, 3.3]


def basin():
    bed, pressure = sp.Function("b")(x, y), h**2 / 2
    law = BalanceLaw(
        {h: (m, n), m: (m**2 / h + pressure, m * n / h), n: (m * n / h, n**2 / h + pressure)},
        speed=1.4,
        parameters={k: 0.1, a: 0.2},
        source={m: -h * bed.diff(x) - k * m, n: -h * bed.diff(y) - k * n},
        space=(x, y),
        time=t,
        fields=[bed],
        controls=[q],
    )
    grid = Grid((0, 0), (2, 3), (13, 19), ((Inflow({h: 1 + q * y}), "open"), "wall"))
    solver = law.compile(grid=grid, horizon=1, controls=Spline(2, 1))
    inputs = {h: 1, m: 0.05, n: 0, q: 0.02, bed: a * sp.sin(x + y) / 4}
    return solver, inputs, [k, a, q], [(0, 1), (1.3, 2.9)]


def many_tiles():
    solver, inputs, _, _ = canal(9000, threads=2)
    short = solver.model.compile(grid=solver.grid, horizon=0.2, controls=Spline(3, 2))
    return short, inputs, [k, a, q], [0.05, 2.0]


@pytest.mark.parametrize("problem", [canal, *slow(level, column, basin, many_tiles)])
def test_the_tangents_are_the_adjoints_transpose(problem):
    solver, inputs, keys, gauges = problem()
    times, random = solver.horizon * np.array([0, 0.31, 0.8, 1]), np.random.default_rng(0)
    run = solver.simulate(inputs, gauges=gauges, gauge_times=times)
    found = solver.sensitivities(inputs, gauges=gauges, gauge_times=times, controls=keys)
    weights = {u: random.normal(size=run.gauges[u].shape) for u in solver.model.conserved}
    seen = [
        Measurement(u, times, (run.gauges[u] - weights[u])[:, g], at=place)
        for u in weights
        for g, place in enumerate(gauges)
    ]
    arrays = {key: np.full(solver.grid.shape, inputs[key]) for key in keys if key in weights}
    gradient = solver.gradient(inputs | arrays, measurements=seen)
    for key in keys:
        total = sum(np.tensordot(weights[u], found[u][key], 2) for u in weights)
        np.testing.assert_allclose(total, gradient[key], rtol=0, atol=1e-10 * abs(total).max())


def test_they_tend_to_the_true_problems():
    """A bell moves at the speed k, so its derivative by k is −t times its slope."""
    law, errors = BalanceLaw({w: k * w}, speed=1.2, parameters={k: 1}), []
    times = np.linspace(0, 2, 9)
    exact = times * 2 * (1 - times) * np.exp(-((1 - times) ** 2))
    for cells in (400, 800):
        solver = law.compile(grid=Grid(-6, 8, cells), horizon=2, limiter=False)
        found = solver.sensitivities({w: lambda x: np.exp(-(x**2))}, gauges=[1], gauge_times=times)
        errors.append(abs(found[w][k][:, 0] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3) and errors[1] < 2e-3
    assert len(found.plot().axes) == 1


def test_other_schemes_are_refused_by_name():
    law = BalanceLaw({w: k * w}, speed=1.2, parameters={k: 1})
    solver = law.compile("bdf1", grid=Grid(0, 1, 8), horizon=1)
    with pytest.raises(symlmm.InputError, match="scheme 'relaxed'"):
        solver.sensitivities({w: 1}, gauges=[0.5])
