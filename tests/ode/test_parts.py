"""Formulas whose trees are huge, though they have few distinct parts."""

import numpy as np
import pytest
import sympy as sp
from problems import k, t, u, v, x
from scipy.integrate import solve_ivp

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")


def nested(x, v, k, depth=24):
    """Each level holds the last one twice."""
    part = x
    for _ in range(depth):
        part = (part + k * v) / (2 + part**2) + x / 2
    return part


def test_the_value_and_both_derivatives_are_right():
    push = sp.Piecewise((1, t < k), (0, True))
    problem = symlmm.ControlProblem(
        {x: v, v: u + push - nested(x, v, k)},
        {x: 1, v: 0},
        2,
        time=t,
        controls=[u],
        parameters={k: 0.7},
        terminal_cost=x**2 + v,
    )
    solver = problem.compile("bdf4", steps=100, controls=symlmm.Spline(2, 1))

    def cost(k):
        def rates(t, y):
            return y[1], 0.3 + (t < k) - nested(*y, k)

        end = solve_ivp(rates, (0, 2), (1, 0), rtol=1e-11, atol=1e-12).y[:, -1]
        return end[0] ** 2 + end[1]

    found = solver.gradient({u: 0.3})
    assert found.cost == pytest.approx(cost(0.7), rel=1e-5)
    assert found[k] == pytest.approx((cost(0.701) - cost(0.699)) / 0.002, rel=1e-4)
    point, step = solver.pack({u: 0.3}), 1e-5 * np.eye(3)
    slopes = [solver.value_and_grad(point + side * step)[1] for side in (1, -1)]
    np.testing.assert_allclose(solver.hessian(point), np.subtract(*slopes) / 2e-5, rtol=1e-6)
    tangent = solver.sensitivities({u: 0.3}, times=[2])
    by_k = 2 * solver.simulate({u: 0.3})[x][-1] * tangent[x][k] + tangent[v][k]
    assert by_k.item() == pytest.approx(found[k], rel=1e-9)


def test_costs_constraints_measurements_events_and_starts_may_be_large_too():
    def stated(formula):
        return symlmm.ControlProblem(
            {x: v, v: u - x},
            {x: formula(k, 1, k), v: 0},
            2,
            controls=[u],
            parameters={k: 0.7},
            free=[k],
            running_cost=formula(x, u, k) ** 2,
            terminal_cost=formula(v, x, k),
            path_constraints=[sp.Le(formula(x, v, k), 9, evaluate=False)],
            measurements=symlmm.Measurement(formula(x, v, 1), [1.5], [0.0]),
            events=symlmm.Event([1], {v: formula(v, x, k)}),
        )

    def cost(k):
        def rates(t, y):
            return y[1], 0.3 - y[0], nested(y[0], 0.3, k) ** 2

        def advance(y, span):
            return solve_ivp(rates, (0, span), y, rtol=1e-11, atol=1e-12).y[:, -1]

        y = advance([nested(k, 1, k), 0, 0], 1)
        y = advance([y[0], nested(y[1], y[0], k), y[2]], 0.5)
        end = advance(y, 0.5)
        return end[2] + nested(end[1], end[0], k) + nested(y[0], y[1], 1) ** 2 / 2

    solver = stated(nested).compile("bdf4", steps=200, controls=symlmm.Spline(1, 0))
    found = solver.gradient({u: 0.3})
    assert found.cost == pytest.approx(cost(0.7), rel=1e-6)
    assert found[k] == pytest.approx((cost(0.701) - cost(0.699)) / 0.002, rel=1e-4)
    assert len(str(solver.problem._rows())) < 10**6


def test_a_branch_not_taken_adds_nothing_through_a_part():
    """The part is undefined for x < 0, and the root has no slope where the Max is 0."""
    part = nested(sp.sqrt(x), v, k, depth=7)
    rate = sp.Piecewise((part * sp.sin(part), x > 0), (0, True))
    rate += sp.sqrt(sp.cos(hump := nested(v, v, k, depth=7) * sp.Max(x, 0)) * hump) + k * v
    problem = symlmm.ControlProblem(
        {x: -1, v: rate}, {x: -1, v: 1}, 1, parameters={k: 0.5}, terminal_cost=v
    )
    found = problem.compile("bdf4", steps=100).gradient()
    assert found[k] == pytest.approx(np.exp(0.5), rel=1e-6)


@pytest.mark.slow
def test_a_failure_is_explained_without_walking_the_tree():
    problem = symlmm.ControlProblem({x: -1, v: nested(sp.log(x), v, 1)}, {x: 1, v: 0}, 2)
    assert len(str(problem._rows())) < 10**5
    with pytest.raises(symlmm.IntegrationError, match=r"log\(x\)"):
        problem.compile("bdf2", steps=7).simulate()


@pytest.mark.slow
def test_a_cart_with_three_links_is_moved():
    from sympy.physics.mechanics import dynamicsymbols, models

    kane, force = models.n_link_pendulum_on_cart(3), dynamicsymbols("F")
    constants = kane.mass_matrix.free_symbols | kane.forcing.free_symbols
    values = {z: {"g": 9.81, "m0": 1}.get(z.name, 1 / 3) for z in constants if z.name != "t"}
    rest = dict.fromkeys([*kane.q, *kane.u], 0) | dict.fromkeys(kane.q[1:], np.pi)
    best = symlmm.ControlProblem(
        dict(zip(rest, kane.rhs(), strict=True)),
        rest,
        4,
        controls=[force],
        parameters=values,
        running_cost=force**2,
        terminal_constraints=[sp.Eq(*pair) for pair in (rest | {kane.q[0]: 1}).items()],
    ).solve()
    assert best.success and best.cost == pytest.approx(0.80872, rel=1e-4)


def test_parts_may_depend_on_the_time_alone():
    def forcing(part, sin, cos):
        for _ in range(24):
            part = sin(part) + cos(part) * part / 3
        return part

    problem = symlmm.ControlProblem(
        {x: forcing(k * t + 1, sp.sin, sp.cos)},
        {x: 1},
        1,
        time=t,
        parameters={k: 2},
        terminal_cost=x,
    )
    peer = solve_ivp(
        lambda s, _: [forcing(2 * s + 1, np.sin, np.cos)], (0, 1), [1], rtol=1e-10, atol=1e-12
    )
    assert problem.compile("bdf", rtol=1e-9).simulate().cost == pytest.approx(
        peer.y[0, -1], rel=1e-6
    )
