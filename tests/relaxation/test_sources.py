"""Sources, varying fluxes, steady states and inflows, against known solutions."""

import pickle

import numpy as np
import pytest
import sympy as sp
from flows import b, basin, bed, c, channel, g, h, k, m, n, q, rain, seep, t, x
from marks import slow

import symlmm

u, v = sp.symbols("u v")
WATER = {h: m, m: m**2 / h + g * h**2 / 2}
SLOPE = {m: -g * h * b.diff(x)}
LAKE = {"source": SLOPE, "space": x, "fields": [b], "steady": {h: 1 - b, m: 0}, "positive": [h]}


def slopes(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize(
    "scheme, boundary",
    [
        ("relaxed", (symlmm.Inflow({m: 0}), "wall")),
        *slow(("relaxed", ("open", "outflow")), ("relaxed", symlmm.Inflow({h: 1 - b, m: 0}))),
        *slow(("relaxed", "periodic"), ("trapezoidal", (symlmm.Inflow({m: 0}), "wall"))),
        *slow(("bdf2", "outflow"), ("bdf3", "periodic"), ("am1", symlmm.Inflow({h: 1 - b}))),
    ],
)
def test_a_lake_over_a_step_stays_at_rest(scheme, boundary):
    grid = symlmm.Grid(0, 10, 400, boundary)
    law = symlmm.BalanceLaw(WATER, 3.5, {g: 9.81}, **LAKE)
    solver = law.compile(scheme, grid=grid, horizon=10, epsilon=0.02 * (scheme == "bdf3"))
    floor = 0.6 * (grid.x > 5) + 0.1 * np.sin(grid.x)
    run = solver.simulate({h: 1 - floor, m: 0, b: floor}, snapshots=4, gauges=[4.99, 7])
    assert abs(run[h] + floor - 1).max() < 1e-13 and abs(run[m]).max() < 1e-13
    assert abs(run.snapshots[h] + floor - 1).max() < 1e-13
    assert abs(run.gauges[h + b] - 1).max() < 1e-13


@pytest.mark.slow
def test_a_basin_at_rest_has_a_finite_gradient_despite_its_friction():
    grid = symlmm.Grid((0, 0), (1, 1), 40, "wall")
    solver = basin().compile(grid=grid, horizon=0.5)
    floor = 0.5 * (sum(grid.mesh) > 1)
    inputs = {h: 1 - floor, m: 0, n: 0, bed: floor, q: 0, seep: 0}
    assert abs(solver.simulate(inputs)[m]).max() < 1e-13
    # More water anywhere stays in the basin.
    np.testing.assert_allclose(solver.gradient(inputs, cost=h)[h], grid.cell_volume, rtol=1e-9)


def manufactured(front_door, exact, swell):
    flux = (1 + swell * sp.sin(2 * sp.pi * x) * sp.cos(t) / 4) * u**2 / 2
    forcing = (exact.diff(t) + flux.subs(u, exact).diff(x)) + exact**2
    return front_door({u: flux}, 2, source={u: forcing - u**2}, space=x, time=t)


@pytest.mark.parametrize(
    "front_door, options, is_open",
    [
        (symlmm.BalanceLaw, {"limiter": False}, True),
        *slow(
            (symlmm.BalanceLaw, {"limiter": False}, False),
            (symlmm.BalanceLaw, {"scheme": "trapezoidal"}, False),
            (symlmm.BalanceLaw, {"scheme": "trapezoidal"}, True),
            (symlmm.BalanceLaw, {"scheme": "bdf2"}, False),
            (symlmm.jin_xin, {"scheme": "bdf2", "epsilon": 0}, False),
            (symlmm.jin_xin, {"scheme": "trapezoidal", "epsilon": 0}, False),
        ),
    ],
)
def test_a_manufactured_solution_has_order_two(front_door, options, is_open):
    # Beside an inflow, the trapezoidal rule has order 2 only if it starts from rest.
    swell = 8 * t**3 if is_open and "scheme" in options else 1
    exact = 1 + swell * sp.sin(2 * sp.pi * (x - t / 2)) / 5
    law, solution, errors = manufactured(front_door, exact, swell), sp.lambdify((x, t), exact), []
    times = np.array([0.1234, 0.35, 0.5])
    for cells in (400, 800, 1600):
        grid = symlmm.Grid(0, 1, cells, symlmm.Inflow({u: exact}) if is_open else "periodic")
        solver = law.compile(grid=grid, horizon=0.5, **options)
        run = solver.simulate({u: solution(grid.x, 0)}, gauges=[0.31, 0.9], gauge_times=times)
        read = abs(run.gauges[u] - solution(np.array([0.31, 0.9]), times[:, None])).mean()
        errors.append([abs(run[u] - solution(grid.x, 0.5)).mean(), read])
    np.testing.assert_allclose(slopes(errors), 2, atol=0.3)


@pytest.mark.slow
def test_gauges_keep_the_order_of_bdf3():
    law = symlmm.jin_xin({u: u / 2}, 1, source={u: -u})
    times, readings = np.array([0.003, 0.2345, 0.5001]), []
    for cells in (50, 100, 200, 400):
        solver = law.compile("bdf3", grid=symlmm.Grid(0, 1, cells), horizon=0.5001, epsilon=0.1)
        inputs = {u: lambda x: np.sin(2 * np.pi * x)}
        readings.append(solver.simulate(inputs, gauges=[0, 0.377], gauge_times=times).gauges[u])
    assert slopes(abs(np.diff(readings, axis=0)).max(axis=(1, 2)))[-1] == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("scheme", ["relaxed", *slow("trapezoidal", "bdf2")])
def test_a_stiff_source_gives_its_limit_without_ringing(scheme):
    law = symlmm.BalanceLaw({u: v, v: u}, 1, source={v: 1e6 * (u / 2 - v)})
    solver = law.compile(scheme, grid=(grid := symlmm.Grid(0, 1, 400)), horizon=0.5)
    run = solver.simulate({u: lambda x: np.sin(2 * np.pi * x), v: 3}, snapshots=True)
    np.testing.assert_allclose(run[u], np.sin(2 * np.pi * (grid.x - 0.25)), atol=0.02)
    assert abs(run.snapshots[v] - run.snapshots[u] / 2)[3:].max() < 1e-4


@pytest.mark.slow
def test_a_source_that_newton_cannot_solve_is_reported():
    law = symlmm.BalanceLaw({u: u}, 1, {k: 1}, source={u: k * (1 - u**9)})
    solver = law.compile("trapezoidal", grid=symlmm.Grid(0, 1, 10), horizon=0.3)
    assert solver.simulate({u: 1.01, k: 1e6})[u] == pytest.approx(1)
    with pytest.raises(symlmm.IntegrationError, match="two Newton steps"):
        solver.simulate({u: 5, k: 1e6})


@pytest.mark.slow
def test_stiff_reactions_keep_their_sum_and_their_signs():
    source = {u: -k * u**2, v: k * u**2}
    law = symlmm.BalanceLaw({u: u, v: v}, 1, {k: 1}, source=source, positive=[u])
    solver = law.compile(grid=symlmm.Grid(0, 1, 50), horizon=0.5)
    for rate, error in ((1, 1e-4), (30, 2e-3), (1e3, 0.1), (1e9, 0.2)):
        run = solver.simulate({u: 1, v: 0, k: rate})
        np.testing.assert_allclose(run[u], 1 / (1 + rate / 2), rtol=error)
        np.testing.assert_allclose(run[u] + run[v], 1, rtol=1e-14)


@pytest.mark.slow
def test_a_steep_source_is_solved_and_a_runaway_one_reported():
    law = symlmm.BalanceLaw({u: u}, 1, {k: 1, c: 0}, source={u: k * (1 - u**9) + c * u})
    solver = law.compile(grid=symlmm.Grid(0, 1, 10), horizon=0.3)
    assert solver.simulate({u: 5, k: 1e6})[u] == pytest.approx(1)
    with pytest.raises(symlmm.IntegrationError, match=r"grow too fast.*more steps"):
        solver.simulate({u: 1, k: 0, c: 20})


def test_flow_over_a_bump():
    """SWASHES, transcritical with a shock. Bernoulli's law gives the depth on each side of it."""
    law = symlmm.BalanceLaw(WATER, 3.2, {g: 9.81}, **LAKE | {"steady": {h: 0.33 - b, m: 0}})
    grid = symlmm.Grid(0, 25, 500, (symlmm.Inflow({m: 0.18}), symlmm.Inflow({h: 0.33})))
    floor = np.maximum(0, 0.2 - 0.05 * (grid.x - 10) ** 2)
    run = law.compile(grid=grid, horizon=200).simulate({h: 0.33 - floor, m: 0, b: floor})
    kinetic, exact = 0.18**2 / (2 * 9.81), []
    for place, height in zip(grid.x, floor, strict=True):
        depth = 0.413736 if place < 11.6656 else 0.33
        roots = np.sort(np.roots([1, height - depth - kinetic / depth**2, 0, kinetic]).real)
        exact.append(roots[1 if 10 < place < 11.6656 else 2])
    assert abs(run[h] - exact).mean() < 1e-3


@pytest.mark.slow
def test_a_weir_holds_the_level_that_passes_the_discharge():
    law = symlmm.BalanceLaw(WATER, 2, {g: 1, c: 0.2}, positive=[h])
    grid = symlmm.Grid(0, 1, 100, (symlmm.Inflow({m: 0.22}), symlmm.Inflow({m: c * sp.sqrt(h)})))
    run = law.compile(grid=grid, horizon=150).simulate({h: 1, m: 0.2})
    np.testing.assert_allclose(run[h], 1.21, rtol=1e-4)


@pytest.mark.slow
def test_a_measured_inflow_arrives_and_pickles():
    times = np.linspace(0, 2, 100_000)
    record = symlmm.Table(times, np.sin(3 * times) ** 2)
    grid = symlmm.Grid(0, 1, 400, (symlmm.Inflow({u: record(t)}, time=t), "outflow"))
    solver = symlmm.BalanceLaw({u: u}, 1).compile(grid=grid, horizon=1.5)
    found = solver.simulate({u: 0})[u]
    np.testing.assert_allclose(found[:390], np.sin(3 * (1.5 - grid.x[:390])) ** 2, atol=1e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solver)).simulate({u: 0})[u], found)
    assert len(solver.source) < 100_000


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"source": {m: g * h * b.diff(x)}}, "not steady: there m changes"),
        ({"source": {m: -h * b.diff(x)}}, "not steady"),  # only at the default g
        ({"steady": {h: 1 - b, m: 0.1}}, "not steady"),
        ({"source": {m: SLOPE[m] + sp.Piecewise((1, x > 50), (0, True))}}, "not steady"),
        ({"source": {m: SLOPE[m] + sp.sin(t)}, "time": t}, "not steady"),
        ({"steady": {h: 1 - b}}, "steady lacks a value for m"),
        ({"steady": {h: 1 - b + t, m: 0}, "time": t}, "must not depend on time"),
        ({"steady": {h: 1 + sp.Heaviside(x), m: 0}, "source": {}}, "may jump"),
        ({"space": None}, r"field b\(x\) must be a function of the symbols in space="),
        ({"space": (x, t)}, "space names 2 coordinate"),
        ({"fields": []}, "Unknown symbol"),
        ({"controls": [q]}, r"control q\(t\) must be a function of the symbol in time="),
        ({"controls": [rain], "time": t, "source": {h: rain.diff(x)}}, "by time only"),
        ({"source": {u: 1}}, "Unknown symbol u in source"),
    ],
)
def test_a_wrong_statement_is_refused(changes, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.BalanceLaw(WATER, 2, {g: 1}, **LAKE | changes)


def test_what_does_not_combine_is_refused_by_name():
    def compiled(law, boundary, scheme="trapezoidal"):
        return law.compile(scheme, grid=symlmm.Grid(0, 1, 20, boundary), horizon=0.3)

    with pytest.raises(symlmm.InputError, match="control in space and time"):
        compiled(channel(), symlmm.Inflow({m: rain}))
    with pytest.raises(symlmm.InputError, match="flows through a wall"):
        compiled(symlmm.BalanceLaw(WATER, 2, {g: 1}, steady={h: 1, m: 0.1}), "wall")
    with pytest.raises(symlmm.InputError, match="from inside cannot be combined with BDF3"):
        compiled(symlmm.BalanceLaw({u: v, v: u}, 1), symlmm.Inflow({v: 0}), "bdf3")


@pytest.mark.parametrize("steady", [LAKE["steady"], *slow(None)])
@pytest.mark.slow
def test_a_shoreline_stops_the_run(steady):
    law = symlmm.BalanceLaw(WATER, 3.5, {g: 9.81}, **LAKE | {"steady": steady})
    grid = symlmm.Grid(0, 10, 400, (symlmm.Inflow({m: 0}), "wall"))
    inputs = {h: np.maximum(1 - grid.x / 8, 0), m: 0, b: grid.x / 8}
    with pytest.raises(symlmm.IntegrationError, match=r"x = 8.*symlmm.shallow_water"):
        law.compile(grid=grid, horizon=1).simulate(inputs)


def test_even_rain_beside_a_nonlinear_friction():
    shower = symlmm.Table([0, 600], [0, 1e-4], "linear")
    source = {h: shower(t), m: -k * m * abs(m) / h ** sp.Rational(7, 3)}
    law = symlmm.BalanceLaw(WATER, 6, {g: 9.81, k: 0.009}, source=source, time=t, positive=[h])
    solver = law.compile(grid=symlmm.Grid(0, 1000, 100), horizon=600)
    run = solver.simulate({h: 1, m: 1})
    times = np.linspace(0, 600, 6001)
    depths = 1 + 1e-4 * times**2 / 1200
    np.testing.assert_allclose(run[h], depths[-1], rtol=1e-5)
    np.testing.assert_allclose(1 / run[m], 1 + 5.4 * np.mean(depths ** (-7 / 3)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("speed, cells", [(1.2, 100), (1.2, 800), (4, 400)])
def test_the_trapezoidal_rule_lets_a_pulse_leave_by_an_outflow(speed, cells):
    pulse = symlmm.Inflow({v: sp.exp(-(((t - 0.5) / 0.15) ** 2))}, time=t)
    grid = symlmm.Grid(0, 1, cells, (pulse, "outflow"))
    solver = symlmm.BalanceLaw({u: v, v: u}, speed).compile("trapezoidal", grid=grid, horizon=2.2)
    run = solver.simulate({u: 0, v: 0}, gauges=[0.5])
    assert abs(run.gauges[v].max() - 1) < 0.01
    assert abs(run[u]).max() < 2e-3


def test_gauges_read_formulas_in_place_time_and_controls():
    law = symlmm.BalanceLaw({u: u}, 1, source={u: q}, space=x, time=t, controls=[q])
    solver = law.compile(grid=symlmm.Grid(0, 20_000, 20), horizon=4000)
    run = solver.simulate({u: 0, q: lambda t: t}, gauges=[1, 12_000], gauge_times=[0, 4000])
    exact = [[1, 12_000], [8e6 + 1 + 16e6, 8e6 + 12_000 + 16e6]]
    np.testing.assert_allclose(run.gauges[u + x + t * q], exact, atol=1e-6)
    assert run.plot().axes[1].get_legend().get_texts()[1].get_text() == "x = 12000"
    with pytest.raises(symlmm.SymlmmError, match="Unknown symbol v in the gauges"):
        run.gauges[u + v]
    with pytest.raises(symlmm.InputError, match="cannot hold the time"):
        solver.simulate({u: t, q: 0})


def test_a_derivative_of_the_state_is_refused_and_not_taken_for_zero():
    with pytest.raises(symlmm.InputError, match="belong in the flux"):
        symlmm.BalanceLaw({u: u}, 1, source={u: sp.Derivative(u, x, 2)}, space=x)
