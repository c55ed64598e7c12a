"""Dated horizons, tables, events and the scheme of varying order."""

import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, x, y
from scipy.integrate import quad
from support import central_difference

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")
dose, lag = sp.symbols("dose lag")
GRIDS = [("bdf", {"rtol": 1e-10}), *slow(("ab3", {"steps": 900}), ("bdf4", {}))]


@pytest.mark.parametrize("scheme, grid", GRIDS)
def test_events_have_their_closed_form(scheme, grid):
    """One at the start, two at once, one that moves, one at the end, and one that never comes."""
    events = [
        symlmm.Event([1900, 1901, 1900 + lag, 1903, 1950], set={x: x + dose * (t - 1899)}),
        symlmm.Event(1901, {x: 2 * x, y: x}),
    ]
    seen = symlmm.Measurement(x, [1900, 1901, 1902.5, 1903], 0)
    problem = symlmm.ControlProblem(
        {x: -k * x, y: 0}, {x: 0, y: 0}, (1900, 1903), time=t, events=events,
        parameters={k: 0.5, dose: 3, lag: 1.7}, measurements=seen, terminal_cost=y,
    )  # fmt: skip
    first = dose * sp.exp(-k) + 2 * dose

    def later(time):
        return 2 * first * sp.exp(k * (1 - time)) + dose * (1 + lag) * sp.exp(k * (lag - time))

    exact = [dose, 2 * first, later(2.5), later(3) + 4 * dose]
    cost, solver = sum(value**2 for value in exact) / 2 + first, problem.compile(scheme, **grid)
    found, slopes = solver.gradient(), solver.sensitivities(times=seen.times)
    assert found.cost == pytest.approx(float(cost.subs(problem.parameters)), rel=1e-6)
    assert (found.t[0], found.t[-1]) == (1900, 1903) and solver.check_gradient()
    at_rest = solver.sensitivities({dose: 0}, times=[1902.5])  # where only the tangents move
    assert at_rest[x][dose] == pytest.approx(slopes[x][dose][2], rel=1e-6)
    for key in problem.parameters:
        assert found[key] == pytest.approx(float(cost.diff(key).subs(problem.parameters)), rel=1e-6)
        expected = [float(value.diff(key).subs(problem.parameters)) for value in exact]
        np.testing.assert_allclose(slopes[x][key], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_events_and_tables_combine_with_controls():
    drag = symlmm.Table([-2, 0, 1, 3], [-3, 0, 1, 4], "cubic")
    price = symlmm.Table([0, 0.7, 1.4], [1, 3, 2], "hold")
    parts = {"time": t, "controls": [u], "running_cost": price(t) * u**2 + x**2}
    parts["events"] = symlmm.Event([0.5, 1.23], {x: sp.sin(x) + 1})
    fixed = symlmm.ControlProblem({x: u - drag(x)}, {x: 1}, 2, **parts)
    solver = fixed.compile("bdf4", steps=200, controls=symlmm.Spline(4, 1))
    point = solver.pack({u: np.cos})
    columns = [
        central_difference(lambda s, e=e: solver.value_and_grad(point + s * e)[1], 1e-4)
        for e in np.eye(5)
    ]
    np.testing.assert_allclose(solver.hessian(point), columns, atol=1e-6)
    best = fixed.solve()
    assert best.success and best.solver.simulate(best).cost == pytest.approx(best.cost, rel=1e-5)
    free = symlmm.ControlProblem({x: u - drag(x)}, {x: 1}, T, parameters={T: 2}, **parts)
    assert free.compile("bdf4", steps=200).check_gradient({u: np.cos})


@pytest.mark.parametrize("kind", ["hold", *slow("linear", "cubic")])
@pytest.mark.slow
def test_a_short_pulse_in_a_long_record_counts_at_a_unix_time(kind):
    seconds = np.arange(100_000.0)
    values = np.sin(seconds / 2e4) + 50 * (abs(seconds - 61_000) < 3)
    rain, start = symlmm.Table(1.7e9 + seconds, values, kind), 1.7e9
    problem = symlmm.ControlProblem({x: rain(t)}, {x: 0}, (start, start + 99_999), time=t)
    run = problem.compile("bdf", rtol=1e-7).simulate(times=[start + 99_999])
    expected = values[:-1].sum() + (values[-1] - values[0]) / 2 * (kind != "hold")
    assert run[x][0] == pytest.approx(expected, rel=1e-4) and run.steps < 20_000


@pytest.mark.slow
def test_a_tables_kinks_cost_no_order():
    rain = symlmm.Table([0.3, 0.71, 1.13], [0, 2, -1])
    problem = symlmm.ControlProblem({x: rain(t / 2) - x}, {x: 0}, 3, time=t)
    exact = quad(lambda s: rain(s / 2) * np.exp(s - 3), 0, 3, points=[0.6, 1.42, 2.26])[0]
    assert problem.compile("bdf5", steps=200).simulate()[x][-1] == pytest.approx(exact, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("build", [problems.hires, problems.rober, problems.vdpol])
def test_the_chosen_order_is_near_the_best(build):
    problem = build()
    ends = {"hires": problems.HIRES_END, "rober": problems.ROBER_END, "vdpol": problems.VDPOL_END}
    for rtol in (1e-3, 1e-5, 1e-7, 1e-10):
        solver = problem.compile("bdf", rtol=rtol)
        run, counts = solver.simulate(), []
        for order in range(2, 7) if rtol > 1e-6 else (4, 5, 6):
            counts.append(problem.compile(f"bdf{order}", rtol=rtol).simulate().steps)
        assert run.steps <= 1.3 * min(counts)
    found = [run[state][-1] for state in problem.states]
    np.testing.assert_allclose(found, ends[build.__name__], rtol=1e-6, atol=1e-12)
    assert problem.compile("bdf", rtol=1e-5).check_gradient()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"horizon": (5, 2)}, "must end after its start"),
        ({"horizon": (0, 1, 2)}, "a pair"),
        ({"horizon": (5, 7), "measurements": symlmm.Measurement(x, [1], [1])}, "between 5 and"),
        ({"events": symlmm.Event([x], {x: 1})}, "only parameters"),
        ({"events": symlmm.Event([1], {k: 1})}, "Unknown symbol k in an event's set"),
        ({"events": [(1, {x: 1})]}, "must be symlmm.Event objects"),
    ],
)
def test_a_wrong_statement_is_refused(changes, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.ControlProblem(**{"dynamics": {x: -x}, "initial": {x: 1}, "horizon": 2} | changes)


HOURS = np.array([1, 2], "timedelta64[h]").astype("timedelta64[ns]")


@pytest.mark.parametrize(
    "times, cause",
    [
        (np.ma.array([1.0, 2], mask=[0, 1]), "masked"),
        (np.ma.array([k, 2], mask=[0, 1]), "real numbers"),
        ([1.0, np.ma.masked], "masked"),
        ([np.ma.array([1.0, 2], mask=[0, 1])], "masked"),
        (HOURS, "durations"),
        (list(HOURS), "durations"),
        (np.array([HOURS[0], 2.0], object), "durations"),
        (np.array(["2020-01-01"], "datetime64[ns]"), "dates"),
        ([1, None], "NaN|None"),
        ([1j], "complex"),
    ],
)
def test_every_list_of_times_gets_the_same_check(times, cause):
    for make in (
        lambda: symlmm.Event(times, {x: x + 1}),
        lambda: symlmm.Measurement(x, times, 0),
        lambda: symlmm.Table(times, [0, 1]),
    ):
        with pytest.raises(symlmm.InputError, match=f"{cause}|flat"):
            make()


def test_a_duration_is_no_number_in_a_formula():
    with pytest.raises(symlmm.InputError, match="durations"):
        symlmm.ControlProblem({x: 1}, {x: 0}, HOURS[0])
    with pytest.raises(symlmm.InputError, match="durations"):
        symlmm.Event([k, HOURS[0]], {x: 0})
