"""Switches and events that free parameters move, in `solve`."""

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import minimize_scalar

from symlmm import ControlProblem, Event, InputError, Measurement, Table, at

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, v, u, a, b, t, T = sp.symbols("x v u a b t T")


def assert_replays(best, tolerance=1e-6):
    run = best.solver.simulate(best)
    assert best.success and run.cost == pytest.approx(best.cost, tolerance)
    assert run.event_times == pytest.approx(best.run.event_times)


def test_a_control_jumps_at_a_switch_that_moves():
    """The push u acts twice as well after a, and waiting for that saves a fee of 1 − a a time."""
    problem = ControlProblem(
        {x: sp.Piecewise((u, t < a), (2 * u, True))},
        {x: 0},
        1,
        time=t,
        controls=[u],
        parameters={a: 0.2},
        free=[a],
        running_cost=u**2,
        terminal_cost=(1 - a) ** 2,
        terminal_constraints=[sp.Eq(x, 1)],
    )
    exact = minimize_scalar(
        lambda s: 1 / (4 - 3 * s) + (1 - s) ** 2, bounds=(0, 1), options={"xatol": 1e-9}
    )
    best = problem.solve()
    assert_replays(best)
    assert [best.cost, best[a]] == pytest.approx([exact.fun, exact.x], 1e-6)
    assert best.run[u] == pytest.approx(
        np.where(best.run.t < best[a] - 1e-10, 1, 2) / (4 - 3 * best[a]), 1e-5
    )


@pytest.mark.parametrize("guess", [0.5, 3.5, 12])
def test_a_free_horizon_passes_the_steps_of_a_table(guess):
    """The speeds 1, 2, 3, … reach 8 at t = 3.5."""
    speed = Table(np.arange(20), 1 + np.arange(20), "hold")
    problem = ControlProblem(
        {x: speed(t) * u},
        {x: 0},
        T,
        time=t,
        controls=[u],
        parameters={T: guess},
        free=[T],
        bounds={u: (0, 1)},
        terminal_cost=T,
        terminal_constraints=[sp.Eq(x, 8)],
    )
    best = problem.solve()
    assert_replays(best)
    assert best.cost == pytest.approx(3.5, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1e6])
def test_two_events_swap_their_order(start):
    """Doubling after adding gives 2, and before it only 1; but the fees want it before."""
    problem = ControlProblem(
        {x: u},
        {x: 0},
        (start, start + 1),
        controls=[u],
        parameters={a: start + 0.5, b: start + 0.5},
        free=[a, b],
        events=[Event([a], {x: x + 1}), Event([b], {x: 2 * x})],
        running_cost=u**2,
        terminal_cost=(a - (start + 0.8)) ** 2 + (b - (start + 0.3)) ** 2 + (x - 1) ** 2,
    )
    best = problem.solve({a: start + 0.2, b: start + 0.7})
    assert best.success and best.run.event_numbers.tolist() == [1, 0]
    assert best.run.event_times - start == pytest.approx([0.3, 0.8], abs=1e-4)


@pytest.mark.slow
def test_a_phase_may_vanish():
    """The second gear is best throughout, so the change comes at once."""
    problem = ControlProblem(
        {x: sp.Piecewise((u, t < a), (2 * u, True))},
        {x: 0},
        1,
        time=t,
        controls=[u],
        parameters={a: 0.6},
        free=[a],
        bounds={a: (0, 1)},
        running_cost=u**2,
        terminal_constraints=[sp.Eq(x, 1)],
    )
    best = problem.solve()
    assert_replays(best)
    assert best.cost == pytest.approx(0.25, 1e-5)


@pytest.mark.slow
def test_a_bounce_is_a_phase_that_ends_on_the_floor():
    problem = ControlProblem(
        {x: v, v: u - 2},
        {x: 1, v: 0},
        2,
        controls=[u],
        parameters={a: 0.7},
        free=[a],
        running_cost=u**2,
        events=Event([a], {v: -v / 2}),
        terminal_constraints=[sp.Eq(at(x, a), 0), sp.Eq(x, 0)],
    )
    best = problem.solve({x: lambda time: abs(1 - time)})
    assert best.success and best.cost < 1e-8 and best[a] == pytest.approx(1, 1e-4)


@pytest.mark.slow
def test_a_limit_changes_at_a_free_time():
    """Lifting the limit at a costs (1 − a)²; the way is then a + 2 (1 − a)."""
    problem = ControlProblem(
        {x: u},
        {x: 0},
        1,
        time=t,
        controls=[u],
        parameters={a: 0.9},
        free=[a],
        terminal_cost=(1 - a) ** 2 - x,
        path_constraints=[u <= sp.Piecewise((1, t < a), (2, True))],
    )
    best = problem.solve()
    assert best.success and [best[a], best.cost] == pytest.approx([0.5, -1.25], 1e-5)


@pytest.mark.slow
def test_a_free_period_moves_all_its_switches():
    """Pushing for the first half of each period a, and a fee that wants a = 0.3."""
    pulse = sp.Piecewise((1, sp.Mod(t, a) < a / 2), (0, True))
    problem = ControlProblem(
        {x: pulse * u},
        {x: 0},
        1,
        time=t,
        controls=[u],
        parameters={a: 0.45},
        free=[a],
        bounds={a: (0.1, 1)},
        running_cost=u**2,
        terminal_cost=1000 * (a - 0.3) ** 2,
        terminal_constraints=[sp.Eq(x, 1)],
    )
    exact = minimize_scalar(
        lambda s: 1 / (1 - 1.5 * s) + 1000 * (s - 0.3) ** 2, bounds=(0.29, 0.31)
    )
    best = problem.solve()
    assert_replays(best)
    assert best.cost == pytest.approx(exact.fun, 1e-5)


def test_measurements_are_refused_with_phases():
    problem = ControlProblem(
        {x: sp.Heaviside(t - a)},
        {x: 0},
        1,
        time=t,
        parameters={a: 0.5},
        free=[a],
        measurements=Measurement(x, [1], [0.3]),
    )
    with pytest.raises(InputError, match=r"measurements.*optimize"):
        problem.solve()
