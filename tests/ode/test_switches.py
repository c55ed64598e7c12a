"""Formulas that switch in time: the kernel finds where, and how that moves with the parameters."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, v, x
from support import assert_exact_gradient

import symlmm
from symlmm import ControlProblem, Measurement, Spline

pytestmark = pytest.mark.usefixtures("quick_compiles")
a, b = sp.symbols("a b")
ADAPTIVE = {"scheme": "bdf5", "rtol": 1e-8}
GRIDS = [ADAPTIVE, {}]


def during(condition, rate=1):
    return sp.Piecewise((rate, condition), (0, True))


def filling(rate, horizon, parameters=None):
    return ControlProblem(
        {x: rate}, {x: 0}, horizon, time=t, parameters=parameters, terminal_cost=x
    )


@pytest.mark.parametrize("grid", GRIDS, ids=["adaptive", "default"])
@pytest.mark.parametrize(
    "rate, horizon, total",
    [
        (during(sp.Mod(t - 8, 24) < 0.001, 1000), 672, 28),
        (during((t > 5.0101) & (t < 5.0111), 1000), 10, 1),
        *slow(
            (during(sp.sin(t) > 1 - 1e-8), 100, 32 * np.arccos(1 - 1e-8)),
            (during(t**2 - 10 * t + 25 < 1e-8, 1e4), 10, 2),
            (during(sp.exp(-1e6 * (t - 3) ** 2) > 0.5), 10, 2e-3 * np.sqrt(np.log(2))),
            (sp.Max(0, 1 - 1e4 * abs(t - 5.01)), 10, 1e-4),
            (sp.floor(t**2) + sp.ceiling(t), 2, 8 - np.sqrt(2) - np.sqrt(3)),
            (during(sp.Eq(sp.Mod(sp.floor(t), 2), 0)), 7, 4),
            (sp.sign(sp.cos(sp.pi * t)) * sp.Heaviside(t - 0.25), 1, -0.25),
        ),
    ],
)
def test_no_pulse_is_missed(rate, horizon, total, grid):
    assert filling(rate, horizon).compile(**grid).simulate().cost == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("grid", [*GRIDS, *slow({"scheme": "ab3"}, {"times": [0, 1, 1.5, 2]})])
def test_switches_follow_the_parameters_and_have_their_derivatives(grid):
    rate = during(t < a) + during(sp.Mod(t, b) < b / 4, 2)
    solver = filling(rate, 2, {a: 1, b: 0.9}).compile(**grid)
    # At b = 0.9, two whole pulses and 2 − 2b of a third.
    for end in (1, 0, 0.123, 0.9, 2):
        found = solver.gradient({a: end})
        assert (found.cost, found[a], found[b]) == pytest.approx((end + 1.3, 1, -3), abs=1e-9)
    assert solver.simulate({b: 1e-3}).cost == pytest.approx(2)  # far more than there was room for


def test_switches_at_one_time_each_get_their_own_derivative():
    rate = sp.Heaviside(t - a) + 2 * sp.Heaviside(t - b) + during((t > a) & (t < a + k), 4)
    found = filling(rate, 2, {a: 1, b: 1, k: 0.5}).compile().gradient()
    assert dict(found) == pytest.approx({a: -1, b: -2, k: 4})


@pytest.mark.parametrize("rate, horizon", [(1e3, 2e4), (1e7, 2e9)])
def test_a_fast_transient_after_a_late_switch(rate, horizon):
    problem = ControlProblem(
        {x: k * sp.Heaviside(t - T / 2) - k * x},
        {x: 0},
        T,
        time=t,
        parameters={k: rate, T: horizon},
    )
    run = problem.compile(**ADAPTIVE).simulate()
    assert run[x][-1] == pytest.approx(1, abs=1e-8) and run.steps < 2000


@pytest.mark.parametrize(
    "grid",
    [
        {"scheme": "bdf3", "steps": 31},
        *slow({"scheme": "am2", "steps": 31}, {"times": 3 * np.linspace(0, 1, 31) ** 1.1}),
    ],
)
def test_the_gradient_through_moving_switches_is_exact(grid):
    push = during(t > a, sp.sin(t * u)) + sp.Max(t - b, 0) * x
    problem = ControlProblem(
        {x: v, v: push - sp.sin(x)},
        {x: 1, v: a},
        3,
        time=t,
        controls=[u],
        parameters={a: 0.73, b: 2.13},
        running_cost=during(t < a + b, x * u),
        measurements=Measurement(x * v, [0.5, 0.81, 2.2, 3], 1),
    )
    solver = problem.compile(controls=Spline(2, 2), **grid)
    inputs = {u: np.array([0.3, -1, 2, 0.5]), a: 0.73, b: 2.13}
    assert_exact_gradient(solver.gradient, inputs)
    assert solver.check_gradient(inputs).order == pytest.approx(2, abs=0.3)


def test_a_lag_is_fitted_from_zero_and_the_order_is_kept():
    times = np.linspace(0.25, 5, 20)
    data = Measurement(x, times, np.where(times > 1.37, 1 - np.exp(2 * (1.37 - times)), 0))
    problem = ControlProblem(
        {x: k * (sp.Heaviside(t - a) - x)},
        {x: 0},
        5,
        time=t,
        parameters={a: 0, k: 1},
        free=[a, k],
        bounds={a: (0, 5)},
        measurements=data,
    )
    for grid in GRIDS:
        best = problem.compile(**grid).optimize()
        assert best.success and (best[a], best[k]) == pytest.approx((1.37, 2), rel=1e-5)
    runs = [problem.compile(steps=n).simulate({a: 1.37, k: 2}) for n in (200, 400)]
    errors = [abs(run[x][-1] - data.values[-1]) for run in runs]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)
    np.testing.assert_array_equal(runs[1].t, 5 * np.linspace(0, 1, 401))


@pytest.mark.parametrize(
    "pulse, area",
    [
        (sp.exp(-1e6 * (t - a) ** 2), np.sqrt(np.pi) / 1e3),
        *slow((sp.tanh(1e4 * (t - a)) - sp.tanh(1e4 * (t - a - 0.01)), 0.02)),
    ],
)
def test_error_control_finds_a_smooth_pulse(pulse, area):
    solver = filling(pulse, 24, {a: 10}).compile(**ADAPTIVE)
    assert solver.simulate({a: 17.3}).cost == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("grid", GRIDS, ids=["adaptive", "default"])
@pytest.mark.parametrize("rate", [-sp.sign(v), *slow(sp.Piecewise((-1, v > 0), (2, True)))])
def test_chatter_is_named(rate, grid):
    with pytest.raises(
        symlmm.IntegrationError, match=r"t = (1|1\.00\d*|0\.99\d*) the run chatters.*tanh"
    ):
        ControlProblem({v: rate}, {v: 1}, 2).compile(**grid).simulate()


def test_a_switch_and_a_history():
    solver = filling(during(t < a), 2, {a: 1.003}).compile(history={x: lambda time: time})
    assert dict(solver.gradient()) == pytest.approx({a: 1})
    with pytest.raises(symlmm.IntegrationError, match="leave the history out"):
        solver.simulate({a: 0.001})
