"""The relaxed scheme among the others: which one runs, what they share, and invariances."""

import pickle

import numpy as np
import pytest
import riemann
import sympy as sp
from marks import slow
from riemann import h, m, n, u
from support import assert_exact_gradient

import symlmm
from symlmm import BalanceLaw, Grid, Inflow

pytestmark = pytest.mark.usefixtures("quick_compiles")

x, t, k = sp.symbols("x t k")
WATER, LINE = riemann.shallow_water(1.3), Grid(0, 1, 20, "outflow")


@pytest.mark.parametrize(
    "options, scheme",
    [
        ({}, "relaxed"),
        ({"steps": 29}, "relaxed"),
        *slow(({"steps": 28}, "trapezoidal"), ({"epsilon": 0.01}, "trapezoidal")),
    ],
)
def test_the_trapezoidal_rule_serves_where_the_relaxed_scheme_cannot(options, scheme):
    solver, inputs = WATER.compile(grid=LINE, horizon=1, **options), {h: 1 + LINE.x**2 / 9, m: 0}
    for name in (scheme, solver.scheme):
        named = WATER.compile(name, grid=LINE, horizon=1, **options)
        np.testing.assert_array_equal(named.simulate(inputs)[h], solver.simulate(inputs)[h])
    assert solver.limiter and solver.scheme.order == 2
    assert (solver.scheme == "relaxed") == (scheme == "relaxed")


@pytest.mark.parametrize(
    "law, boundary, options, message",
    [
        (WATER, "wall", {"scheme": "relaxed", "epsilon": 1}, "no relaxation time"),
        (WATER, "wall", {"scheme": "relaxed", "steps": 5}, "at least 29 steps"),
        (WATER, "open", {"scheme": "bdf2"}, "'open' needs a BalanceLaw's scheme 'relaxed'"),
        (WATER, "open", {"steps": 5}, "'open' needs.*at least 29 steps"),
        (BalanceLaw({u: u}, 1, diffusion={u: 1}), "wall", {"epsilon": 1}, "diffusion= needs"),
        (
            BalanceLaw({u: u}, 1, source={u: sp.DiracDelta(x)}, space=x),
            "wall",
            {"scheme": "bdf1"},
            "point",
        ),
        (
            symlmm.jin_xin({u: u}, 1),
            "wall",
            {"scheme": "relaxed", "epsilon": 0},
            "for a BalanceLaw",
        ),
    ],
)
def test_what_does_not_combine_is_refused_by_name(law, boundary, options, message):
    with pytest.raises(symlmm.InputError, match=message):
        law.compile(grid=Grid(0, 1, 20, boundary), horizon=1, **options)


def test_a_run_goes_on_from_its_populations():
    half, whole = (WATER.compile(grid=LINE, horizon=T, steps=40 * T) for T in (1, 2))
    run = half.simulate(inputs := {h: 1 + LINE.x**2 / 9, m: 0}, snapshots=2)
    populations = {f: run[f] for f in WATER.populations}
    np.testing.assert_allclose(half.simulate(populations)[h], whole.simulate(inputs)[h], rtol=1e-13)
    expected = sp.lambdify([h, m], WATER.equilibrium[4])(run.snapshots[h], run.snapshots[m])
    np.testing.assert_allclose(run.snapshots[WATER.populations[4]], expected)
    assert list(pickle.loads(pickle.dumps(run))) == [h, m, *WATER.populations]


@pytest.mark.slow
def test_the_adjoint_takes_and_gives_populations_of_a_varying_flux():
    q, b = sp.Function("q")(t), sp.Function("b")(x)
    flux = k * b * (1 + q + q.diff(t) / 10) * u**2 / 2 + x * t * u / 9
    law = BalanceLaw({u: flux}, 2, {k: 0.9}, space=x, time=t, fields=[b], controls=[q])
    solver = law.compile(grid=LINE, horizon=0.2, controls=symlmm.Spline(2, 2))
    inputs = {f: np.sin(6 * LINE.x + j) / 6 for j, f in enumerate(law.populations)}
    inputs |= {b: 1 + LINE.x / 9, q: np.array([0.1, 0.2, 0.15, 0.3]), k: 0.9}
    weights = {f: np.cos(LINE.x * (j + 1)) for j, f in enumerate(law.populations)}

    def gradient(given):
        found, run = solver.adjoint(given, weights), solver.simulate(given)
        found.cost = sum(weights[f] @ run[f] for f in weights)
        return found

    assert_exact_gradient(gradient, inputs, 1e-6, 1e-6)


def test_stability_tells_of_the_waves():
    solver = WATER.compile(grid=LINE, horizon=1)
    calm, fast = solver.stability({h: 1, m: 0.2}), solver.stability({h: 4, m: 0})
    assert (calm.growth, calm.wave_speed, calm.subcharacteristic) == (1, pytest.approx(1.2), True)
    assert fast.growth > 1.5 and not fast.subcharacteristic


def channel(length=1.0, time=1.0, depth=1.0, origin=0.0, order=1, sign=1):
    """A cost and its gradient by the depths and the friction, in the first units and order."""
    flow, speed = depth * length / time, length / time
    share = sign * (x - origin) / length
    fed = Inflow({m: sign * flow * (0.1 + sp.exp(-(((t / time - 0.2) / 0.01) ** 2)) / 5)})
    source = {
        h: depth / time * sp.DiracDelta(share - 0.4) / 20,
        m: -k * depth / length * m * abs(m) / h**2 - speed**2 / length * h * sign * share / 9,
    }
    flux = dict([(h, m), (m, m**2 / h + speed**2 / depth * h**2 / 2)][::order])
    law = BalanceLaw(
        flux, 1.7 * speed, {k: 0.5}, space=x, time=t, source=source, positive=[h],
        diffusion={m: length * speed / 500},
    )  # fmt: skip
    ends = origin, origin + sign * length
    grid = Grid(min(ends), max(ends), 50, (fed, "open")[::sign])
    solver = law.compile(grid=grid, horizon=0.8 * time)
    start = depth * np.where(np.arange(50) < 30, 1, 0.7)[::sign]
    seen = symlmm.Measurement(h / depth, np.array([0.3, 0.8]) * time, 0, at=ends[1])
    found = solver.gradient({h: start, m: 0}, measurements=seen)
    return [found.cost, found[k], *(depth * found[h][::sign])]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"length": 1e12, "time": 1e-6, "depth": 1e-9},
        {"length": 1e-15, "time": 1e9, "depth": 1e15},
        {"origin": 1e4},
        {"order": -1},
        {"sign": -1},
    ],
    ids=str,
)
def test_units_origin_order_and_direction_do_not_matter(change):
    np.testing.assert_allclose(channel(**change), channel(), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.slow
def test_a_flow_along_one_axis_of_a_plane_is_that_on_a_line(axis):
    def drag(along):
        return -along * abs(along) / h**2

    keywords = {"speed": 1.5, "positive": [h]}
    line = BalanceLaw(WATER.flux, source={m: drag(m)}, **keywords)
    plane = BalanceLaw(riemann.pond(1).flux, source={m: drag(m), n: drag(n)}, **keywords)
    along, turn = (m, n)[axis], slice(None, None, 1 - 2 * axis)
    sides = [(Inflow({along: 0.2}), "open"), "periodic"][turn]
    solver = plane.compile(grid=Grid((0, 0), (1, 1), (40, 5)[turn], sides), horizon=1)
    found = solver.simulate({h: 1, m: 0, n: 0})[h]
    solver = line.compile(grid=Grid(0, 1, 40, (Inflow({m: 0.2}), "open")), horizon=1)
    expected = np.tile(solver.simulate({h: 1, m: 0})[h], (5, 1))
    np.testing.assert_allclose(
        found if axis else found.T, expected, rtol=2e-5
    )  # the limiter sees a third wave
