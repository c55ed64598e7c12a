"""Gradients by fields and controls, through gauges and running costs."""

from dataclasses import replace

import flows
import numpy as np
import pytest
import sympy as sp
from flows import FED, SIDES, WEIR, b, basin, channel, h, m, q, rain, t, x
from marks import slow
from support import assert_exact_gradient

import symlmm
from symlmm.relaxation.engine.schedules import layout

pytestmark = pytest.mark.usefixtures("quick_compiles")
u = sp.Symbol("u")
SPLINE = symlmm.Spline(3, 2)
WHOLE = symlmm.Inflow({h: 0.8 + q * b, m: q.diff(t)})


def assert_exact_by_each(solver, inputs, costs):
    point = dict(solver.optimize(inputs, **costs, controls=[*inputs], iterations=0))
    assert_exact_gradient(lambda given: solver.gradient(given, **costs), point, 1e-6, step=1e-5)


@pytest.mark.parametrize(
    "front_door, boundary, options",
    [
        (symlmm.BalanceLaw, (FED, WEIR), {}),
        *slow(
            (symlmm.BalanceLaw, (WHOLE, "open"), {}),
            (symlmm.BalanceLaw, ("outflow", "wall"), {"limiter": False}),
            (symlmm.BalanceLaw, (FED, WEIR), {"scheme": "bdf2"}),
            (symlmm.BalanceLaw, (FED, WEIR), {"steps": 9, "epsilon": 0.01}),
            (symlmm.jin_xin, (WHOLE, "wall"), {"scheme": "bdf3", "epsilon": 0.05}),
            (symlmm.jin_xin, "periodic", {"scheme": "trapezoidal", "epsilon": 0}),
        ),
    ],
)
def test_the_gradient_is_exact_on_a_line(front_door, boundary, options):
    grid = symlmm.Grid(0, 1, 30, boundary)
    solver = channel(front_door).compile(grid=grid, horizon=0.21, controls=SPLINE, **options)
    inputs, costs = flows.channel_case(grid, 0.21)
    assert_exact_by_each(solver, inputs, costs)
    assert solver.check_gradient(inputs, **costs)


@pytest.mark.slow
def test_the_gradient_is_exact_in_a_plane():
    grid = symlmm.Grid((0, 0), (1, 1), (14, 11), SIDES)
    solver = basin().compile(grid=grid, horizon=0.2, controls=SPLINE)
    assert_exact_by_each(solver, *flows.basin_case(grid, 0.2))


@pytest.mark.slow
def test_a_plain_law_has_gauges_and_partial_inflows_too():
    grid = symlmm.Grid(0, 1, 30, (symlmm.Inflow({m: h / 10}), "outflow"))
    solver = symlmm.jin_xin({h: m, m: h**2 / 2}, 2).compile(grid=grid, horizon=0.4, epsilon=0.01)
    costs = {"measurements": symlmm.Measurement(h * m, [0, 0.11, 0.4], 1, at=0.1)}
    assert_exact_by_each(solver, {h: 1 + grid.x, m: 0}, costs)
    with pytest.raises(symlmm.InputError, match="continuous adjoint cannot be combined"):
        solver.gradient({h: 1, m: 0}, **costs, adjoint="continuous")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The trapezoidal rule has left a zigzag")
@pytest.mark.parametrize(
    "plane, boundary, scheme",
    [
        (False, (FED, WEIR), "relaxed"),
        (False, ("open", WHOLE), "relaxed"),
        (False, "periodic", "relaxed"),
        (True, SIDES, "relaxed"),
        (True, "periodic", "relaxed"),
        (True, ("periodic", ("open", "wall")), "relaxed"),
        (False, (FED, WEIR), "trapezoidal"),
        (False, "periodic", "bdf2"),
        (True, SIDES, "trapezoidal"),
        (True, "periodic", "bdf2"),
    ],
)
def test_tiles_threads_and_checkpoints_change_nothing(plane, boundary, scheme, monkeypatch):
    grid = symlmm.Grid(*(((0, 0), (1, 1), (60, 50)) if plane else (0, 1, 2000)), boundary)
    horizon = 0.1 if plane else 0.03
    inputs, costs = (flows.basin_case if plane else flows.channel_case)(grid, horizon)
    law = basin() if plane else channel()

    def results(**options):
        solver = law.compile(scheme, grid=grid, horizon=horizon, controls=SPLINE, **options)
        return flows.flat(solver.gradient(inputs, **costs), [*inputs, *law.parameters])

    def fewest(layouts):
        return [replace(each, checkpoints=2) for each in layouts if each.checkpoints]

    whole = results()
    monkeypatch.setattr(layout, "_SERIAL_WORK", 0)
    monkeypatch.setattr(layout, "_CACHED_TAPE_BYTES", 0)
    monkeypatch.setattr(layout, "_LINE_TILE_BYTES", 1)
    monkeypatch.setattr(layout, "_PLANE_TILE", (20, 16))
    tiled = results(threads=1)
    np.testing.assert_allclose(tiled, whole, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(results(threads=3), tiled)
    candidates = layout.Planner._candidates
    monkeypatch.setattr(layout.Planner, "_candidates", lambda *given: fewest(candidates(*given)))
    np.testing.assert_allclose(results(threads=1), tiled, rtol=1e-9, atol=1e-12)


@pytest.fixture(scope="module")
def carried():
    """u_t + u_x = q(t) b(x)"""
    law = symlmm.BalanceLaw({u: u}, 1, source={u: q * b}, space=x, time=t, fields=[b], controls=[q])
    return lambda cells: law.compile(grid=symlmm.Grid(0, 1, cells), horizon=0.5, controls=SPLINE)


@pytest.mark.slow
def test_the_gradient_tends_to_the_true_one(carried):
    """With q = 1 and b = 0, the cost ∫∫ u sin 2πx has the derivative ∫ (T − s) sin 2π(x + s) ds."""
    s, errors = sp.Symbol("s"), []
    true = sp.lambdify(x, sp.integrate((sp.S.Half - s) * sp.sin(2 * sp.pi * (x + s)), (s, 0, 0.5)))
    for solver in map(carried, (50, 100, 200)):
        inputs = {u: 0, b: np.zeros(solver.grid.shape), q: 1}
        found = solver.gradient(inputs, running_cost=u * sp.sin(2 * sp.pi * x))[b]
        errors.append(abs(found / solver.grid.dx - true(solver.grid.x)).max())
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.3)


@pytest.mark.slow
def test_the_costs_have_their_closed_forms(carried):
    solver = carried(400)
    inputs = {u: 0, b: lambda x: 1 + np.sin(2 * np.pi * x), q: lambda t: 2 * t}

    def cost(given=inputs, **costs):
        return solver.gradient(given, **costs).cost

    assert cost(roughness={b: 3}) == pytest.approx(3 * np.pi**2, rel=1e-4)
    assert cost(roughness={q: 3}) == pytest.approx(3)
    assert cost(running_cost=u * sp.sin(2 * sp.pi * x), given=inputs | {b: 1}) == pytest.approx(0)
    seen = symlmm.Measurement(u, [0.3, 0.3, 0.5, 0.1], [0, 1, 1, None], at=0.2, sigma=[1, 1, 2, 0])
    expected = (0.09**2 + 0.91**2 + 0.375**2) / 2
    assert cost(inputs | {b: 1}, measurements=seen) == pytest.approx(expected, rel=1e-5)
    seen = symlmm.Measurement(u, [0.5], [1], at=0.2, sigma=2 * u)
    assert cost(inputs | {b: 1}, measurements=seen) == pytest.approx(1.125 + np.log(0.5))


@pytest.mark.slow
def test_a_control_is_recovered_within_its_bounds_and_drawn(carried):
    solver, times = carried(100), np.linspace(0, 0.5, 30)
    inputs = {u: 0, b: lambda x: 1 + np.sin(2 * np.pi * x), q: lambda t: 1 - 4 * t**2}
    run = solver.simulate(inputs, gauges=[0.3, 0.6], gauge_times=times)
    seen = [symlmm.Measurement(u, times, run.gauges[u][:, k], at=0.3 * k + 0.3) for k in (0, 1)]
    best = solver.optimize(inputs | {q: 0}, measurements=seen)
    assert best.success
    np.testing.assert_allclose(best.run.control(q, times), 1 - 4 * times**2, atol=1e-4)
    np.testing.assert_allclose(best.fitted[1], seen[1].values, atol=1e-6)
    titles = [axes.get_title() for axes in (*best.plot().axes, *run.plot().axes)]
    assert {"control q(t)", "$u$ at x = 0.6", "$u$ at the gauges"} <= set(titles)
    bounded = solver.optimize(inputs | {q: 0}, measurements=seen, bounds={q: (0, 0.8)})
    assert bounded.success and bounded.run.control(q, times).max() == pytest.approx(0.8)


@pytest.mark.parametrize(
    "call, message",
    [
        ({"inputs": {u: 0, q: 0}, "cost": u}, r"lack b\(x\)"),
        ({"inputs": {u: 0, b: 0, q: [1, 2]}, "cost": u}, r"shape \(5,\)"),
        ({"measurements": symlmm.Measurement(u, [0.1], [1])}, "Say where"),
        ({"measurements": symlmm.Measurement(u, [0.1], [1], at=1.2)}, "1.2 lies outside"),
        ({"measurements": symlmm.Measurement(u, [0.1], [1], at=(0, 1))}, "one number"),
        ({"measurements": symlmm.Measurement(u, [0.6], [1], at=0)}, "between 0 and the horizon"),
        ({"measurements": symlmm.Measurement(q, [0.1], [1], at=0)}, "cannot hold the control"),
        ({"cost": q * u}, "cannot hold the control"),
        ({"running_cost": rain}, "among the inputs"),
        ({"roughness": {b.diff(x, 2): 1}}, "first derivative"),
        ({"roughness": {b: -1}}, "must not be negative"),
        ({}, "There is no cost"),
    ],
)
@pytest.mark.slow
def test_a_wrong_call_is_refused(carried, call, message):
    with pytest.raises(symlmm.InputError, match=message):
        carried(20).gradient(**{"inputs": {u: 0, b: 0, q: 0}} | call)


@pytest.mark.slow
def test_an_initial_formula_passes_the_gradient_to_its_field(carried):
    solver = carried(20)
    field, costs = 1 + solver.grid.x, {"target": {u: 0}, "roughness": {u: 0.1}}
    found = solver.gradient({u: x * b**2, b: field, q: 1}, **costs)
    plain = solver.gradient({u: solver.grid.x * field**2, b: field, q: 1}, **costs)
    np.testing.assert_allclose(found[b], plain[b] + 2 * solver.grid.x * field * plain[u])
    assert solver.check_gradient({u: x * b**2, b: field, q: 1}, **costs)
    with pytest.raises(symlmm.InputError, match="is a formula"):
        solver.optimize({u: b, b: field, q: 1}, **costs, controls=[u])
