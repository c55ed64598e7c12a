"""Events and jumps that the state sets off."""

import numpy as np
import pytest
import sympy as sp
from support import assert_exact_gradient, central_difference, slope

from symlmm import (
    ControlProblem,
    Event,
    InputError,
    IntegrationError,
    Measurement,
    Spline,
    SymlmmWarning,
)

pytestmark = pytest.mark.usefixtures("quick_compiles")
h, v, x, y, u, e, g, k, a, t, T = sp.symbols("h v x y u e g k a t T")


def ball(floor=0, when=None, **keywords):
    return ControlProblem(
        {h: v, v: -g},
        {h: floor + 1, v: 0},
        keywords.pop("horizon", T),
        events=Event(when=h <= floor if when is None else when, set={v: -e * v}),
        **{"parameters": {e: 0.8, g: 9.81, T: 2}, "terminal_cost": h - floor} | keywords,
    )


def bounces(time, rest=0.8, gravity=9.81):
    """The height then, and the times before it."""
    speed, times = np.sqrt(2 * gravity), [np.sqrt(2 / gravity)]
    if time < times[0]:
        return 1 - gravity * time**2 / 2, []
    while (later := times[-1] + 2 * (speed := speed * rest) / gravity) < time:
        times.append(later)
    return (time - times[-1]) * (speed - gravity * (time - times[-1]) / 2), times


@pytest.mark.parametrize(
    ("grid", "keywords"),
    [
        ({}, {}),
        pytest.param({"scheme": "bdf"}, {"floor": 1e3}, marks=pytest.mark.slow),
        pytest.param({"scheme": "ab3", "steps": 7}, {}, marks=pytest.mark.slow),
        pytest.param({"rtol": 1e-8}, {"when": (h <= 0) & (v < 0)}, marks=pytest.mark.slow),
    ],
)
def test_a_ball_meets_its_closed_form_and_piles_up_as_it_comes_to_rest(grid, keywords):
    solver = ball(**keywords).compile(**grid)
    for end in (2, 4):
        run, found = solver.simulate({T: end}), solver.gradient({T: end})
        assert run.event_times == pytest.approx(bounces(end)[1], 1e-8)
        assert not run.event_numbers.any()
        by_rest = central_difference(lambda step, end=end: bounces(end, 0.8 + step)[0], 1e-7)
        by_end = central_difference(lambda step, end=end: bounces(end + step)[0], 1e-6)
        assert [found[e], found[T]] == pytest.approx([by_rest, by_end], 1e-4)
    with pytest.raises(IntegrationError, match=r"piles up at t = 4\.063"):
        solver.simulate({T: 5})


def test_many_bounces_get_more_room():
    run = ball().compile().simulate({e: 1, T: 1000})
    assert run.event_times == pytest.approx(bounces(1000, 1)[1], 1e-7)


def heater(**keywords):
    """It heats at the rate a until x is 1, and from there on gets k less."""
    return ControlProblem(
        {x: a + u - x - k * sp.Heaviside(x - 1)},
        {x: 0},
        2,
        controls=[u],
        parameters={a: 2, k: 0.5},
        terminal_cost=x,
        **keywords,
    )


def heated(rate=2.0):
    return rate - 0.5 + (1.5 - rate) * np.exp(np.log(rate / (rate - 1)) - 2)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ("bdf3", 3),
        *(pytest.param(*p, marks=pytest.mark.slow) for p in [("ab2", 2), ("bdf1", 1), ("am3", 4)]),
    ],
)
def test_a_jump_in_a_state_keeps_the_order_of_the_value_and_the_gradient(scheme, order):
    sizes, exact = [40, 80, 160, 320], central_difference(lambda step: heated(2 + step))
    found = [
        heater().compile(scheme, steps=n, controls=Spline(1, 0)).gradient({u: 0}) for n in sizes
    ]
    assert slope(sizes, [abs(f.cost - heated()) for f in found]) == pytest.approx(order, abs=0.3)
    assert slope(sizes, [abs(f[a] - exact) for f in found]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize(
    "scheme", ["bdf3", *(pytest.param(s, marks=pytest.mark.slow) for s in ("ab3", "am2", "bdf1"))]
)
def test_derivatives_are_exact_on_a_coarse_grid(scheme):
    problem = ControlProblem(
        {x: y + u, y: -sp.sin(x) - k * sp.sign(y - 0.1 * t) / 20 + sp.Heaviside(t - a)},
        {x: 1, y: e},
        T,
        time=t,
        controls=[u],
        parameters={k: 1, e: 0.6, a: 3.3, T: 6},
        running_cost=x**2 + sp.Heaviside(x + u),
        terminal_cost=x * y,
        events=[
            Event(when=x < -0.2 * e + u / 10, set={y: -e * y + t / 50}),
            Event([a / 2], {x: x + 0.1}),
        ],
    )
    solver = problem.compile(scheme, steps=31, controls=Spline(3, 1))
    inputs = {u: np.array([0.1, -0.1, 0.05, 0.2]), k: 1.0, e: 0.6, a: 3.3, T: 6.0}
    assert {*solver.simulate(inputs).event_numbers} == {0, 1}
    assert_exact_gradient(solver.gradient, inputs, 1e-7, 1e-5)
    found = solver.sensitivities(inputs, times=[1.5, 4.4])[y]
    for key in (k, e, a):

        def moved(step, key=key):
            return solver.simulate(inputs | {key: inputs[key] + step}, times=[1.5, 4.4])[y]

        assert found[key] == pytest.approx(central_difference(moved, 1e-5), 1e-6, 1e-9)


@pytest.mark.parametrize("grid", [{}, pytest.param({"steps": 40}, marks=pytest.mark.slow)])
def test_crossings_on_a_knot_and_on_each_other_keep_their_own_gradients(grid):
    problem = ControlProblem(
        {x: a + u, y: k, h: sp.Heaviside(x - 0.5) + 3 * sp.Heaviside(y - 0.5)},
        {x: 0, y: 0, h: 0},
        1,
        controls=[u],
        parameters={a: 1, k: 1},
        terminal_cost=h,
    )
    found = problem.compile(**grid).gradient({u: 0})
    assert [found.cost, found[a], found[k]] == pytest.approx([2, 0.5, 1.5])


def test_a_narrow_band_and_a_graze_are_not_stepped_over():
    band = sp.Piecewise((1e6, (x > 0.3) & (x < 0.3 + 1e-6)), (0, True))
    graze = Event(when=(x - 0.77) ** 2 < 1e-8, set={y: y + 1})
    problem = ControlProblem(
        {x: a, y: band}, {x: 0, y: 0}, 1, parameters={a: 1}, events=graze, terminal_cost=y
    )
    found = problem.compile(rtol=1e-6).gradient()
    assert [found.cost, found[a]] == pytest.approx([2, -1], 1e-6)


@pytest.mark.slow
def test_a_thermostat_switches_by_a_state_that_events_set():
    events = [Event(when=x >= 1, set={y: 0}), Event(when=x <= 0.5, set={y: 1})]
    rate = sp.Piecewise((2, y > 0.5), (0, True)) - x
    run = ControlProblem({x: rate, y: 0}, {x: 0, y: 1}, 3, events=events).compile().simulate()
    assert run.event_times == pytest.approx(np.cumsum(np.log([2, 2, 1.5, 2, 1.5])), 1e-7)
    assert run.event_numbers.tolist() == [0, 1, 0, 1, 0]


@pytest.mark.slow
def test_a_timed_event_can_turn_a_condition_true_and_a_start_cannot():
    events = [
        Event([1], {x: -x}),
        Event(when=x < 0, set={y: y + 1}),
        Event(when=y <= 0, set={x: 7}),
    ]
    run = ControlProblem({x: 0, y: 0}, {x: 1, y: 0}, 2, events=events).compile().simulate()
    assert run.event_times == pytest.approx([1, 1]) and [run[x][-1], run[y][-1]] == pytest.approx(
        [-1, 1]
    )


@pytest.mark.slow
def test_a_fit_and_a_descent_see_the_bounces_move():
    times = np.linspace(0.1, 2, 12)
    seen = Measurement(h, times, [bounces(time)[0] for time in times])
    guess = {"parameters": {e: 0.77, g: 9.5}, "free": [e, g], "horizon": 2}
    solver = ball(measurements=seen, terminal_cost=0, **guess).compile()
    assert solver.check_gradient()
    for method in (None, "lbfgs"):
        best = solver.optimize(method=method)
        assert best.success and [best[e], best[g]] == pytest.approx([0.8, 9.81], 1e-5)
    aimed = ball(terminal_constraints=[sp.Eq(h, 0.2)], terminal_cost=(g - 9.81) ** 2, **guess)
    best = aimed.compile().optimize()
    assert best.success and bounces(2, best[e], best[g])[0] == pytest.approx(0.2, 1e-5)
    with pytest.raises(InputError, match=r"condition h <= 0.*optimize\(\)"):
        aimed.solve()


@pytest.mark.slow
def test_given_steps_run_through_chatter_and_the_gradient_warns():
    problem = ControlProblem({v: -k * sp.sign(v)}, {v: 1}, 2, parameters={k: 1}, terminal_cost=v)
    solver = problem.compile("ab2", steps=1000)
    assert abs(solver.simulate()[v][-1]) < 0.01
    with pytest.warns(SymlmmWarning, match="chatters"):
        solver.gradient()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Event(set={x: 0}),
        lambda: Event(x < 0, {x: 0}),
        lambda: Event([1], {x: 0}, when=x < 0),
        lambda: Event(when=sp.Eq(x, 0), set={x: 0}),
        lambda: Event(when=True, set={x: 0}),
    ],
)
def test_an_event_needs_times_or_an_inequality(make):
    with pytest.raises(InputError, match="when"):
        make()
