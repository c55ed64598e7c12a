"""Mass matrices and algebraic variables."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import assert_exact_gradient, central_difference, slope
from sympy.physics.mechanics import dynamicsymbols, models

from symlmm import ControlProblem, Event, InputError, IntegrationError, Measurement, Spline

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, y, vx, vy, z, u, g, k, t, T = sp.symbols("x y vx vy z u g k t T")


def cart(links, is_solved=False, **keywords):
    kane = models.n_link_pendulum_on_cart(links)
    states, force = [*kane.q, *kane.u], dynamicsymbols("F")
    keys = (kane.mass_matrix_full.free_symbols | kane.forcing_full.free_symbols) - {*force.args}
    values = {key: {"g": 9.81, "m0": 1}.get(key.name, 1 / links) for key in sp.ordered(keys)}
    rest = dict.fromkeys(states, 0) | dict.fromkeys(kane.q[1:], np.pi)
    return ControlProblem(
        dict(zip(states, kane.rhs() if is_solved else kane.forcing_full, strict=True)),
        rest,
        4,
        mass_matrix=None if is_solved else kane.mass_matrix_full,
        controls=[force],
        parameters=values,
        running_cost=force**2,
        terminal_constraints=[sp.Eq(*pair) for pair in (rest | {kane.q[0]: 1}).items()],
        **keywords,
    )


def test_a_mass_matrix_gives_what_its_inverse_does():
    end = {"terminal_cost": sp.sin(dynamicsymbols("q1")) + dynamicsymbols("u0", 1) ** 2}
    ours, solved = (
        cart(1, each, **end).compile("bdf3", steps=40, controls=Spline(4, 1))
        for each in (False, True)
    )
    point = np.array([0.3, -1, 0.5, 1, 0.2])
    assert ours.value_and_grad(point)[1] == pytest.approx(solved.value_and_grad(point)[1], 1e-10)
    assert ours.hessian(point) == pytest.approx(solved.hessian(point), 1e-9)


@pytest.mark.slow
def test_three_links_are_steered_without_an_inverse():
    best = cart(3).solve()
    assert best.success and best.cost == pytest.approx(0.80872, 2e-4)


def pendulum(**keywords):
    """In Cartesian coordinates, with the length's equation differentiated twice."""
    return ControlProblem(
        {x: vx, y: vy, vx: -z * x, vy: -z * y - g},
        {x: np.sin(1), y: -np.cos(1), vx: 0, vy: 0},
        2,
        algebraic={z: vx**2 + vy**2 - g * y - z * (x**2 + y**2)},
        **{"parameters": {g: 9.81}} | keywords,
    )


def swing(times, gravity=9.81):
    def rates(_, a):
        return [a[1], -gravity * np.sin(a[0])]

    angle, speed = solve_ivp(rates, (0, 2), [1, 0], t_eval=times, rtol=1e-12, atol=1e-12).y
    return np.sin(angle), speed**2 + gravity * np.cos(angle)


def test_an_algebraic_variable_is_consistent_from_the_start_and_has_sensitivities():
    solver, times = pendulum().compile(), np.linspace(0, 2, 7)
    run, found = solver.simulate(times=times), solver.sensitivities(times=times)
    assert np.array([run[x], run[z]]) == pytest.approx(np.array(swing(times)), abs=1e-5)
    expected = central_difference(lambda step: swing(times, 9.81 + step)[1])
    assert found[z][g] == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_a_measured_algebraic_variable_is_fitted():
    times = np.linspace(0.1, 2, 9)
    seen = Measurement(z, times, swing(times)[1])
    best = pendulum(parameters={g: 9}, free=[g], measurements=seen).compile().optimize()
    assert best.success and best[g] == pytest.approx(9.81, 1e-6)


@pytest.mark.parametrize(
    ("scheme", "order"), [("bdf3", 3), pytest.param("ab2", 2, marks=pytest.mark.slow)]
)
def test_a_nonlinear_equation_keeps_the_order_and_the_exact_derivatives(scheme, order):
    """z = log x, so x' = −k x log x."""
    problem = ControlProblem(
        {x: -k * x * z + u},
        {x: 3, z: -4},
        T,
        algebraic={z: sp.Eq(sp.exp(z), x)},
        controls=[u],
        parameters={k: 1, T: 1},
        free=[k, T],
        running_cost=z**2,
        terminal_cost=z**3,
    )
    solvers = {n: problem.compile(scheme, steps=n, controls=Spline(1, 1)) for n in (40, 80, 160)}
    errors = [abs(each.simulate({u: 0})[z][-1] - np.log(3) / np.e) for each in solvers.values()]
    assert slope([*solvers], errors) == pytest.approx(order, abs=0.3)
    solver, point = solvers[40], np.array([0.5, -0.3, 1.2, 0.9])
    assert_exact_gradient(solver.gradient, dict(solver.unpack(point)))
    rows = [
        central_difference(lambda h, d=d: solver.value_and_grad(point + h * d)[1])
        for d in np.eye(4)
    ]
    assert solver.hessian(point) == pytest.approx(np.array(rows), 1e-7)
    held = solver.sensitivities({u: 0}, times=[0.5])[z]
    assert abs(held[T][0]) < 1e-2 and held[k][0] == pytest.approx(-np.log(3) / 2 / np.e**0.5, 1e-2)


@pytest.mark.parametrize(
    "grid", [{"rtol": 1e-6}, pytest.param({"steps": 60}, marks=pytest.mark.slow)]
)
def test_a_run_keeps_to_its_branch_through_many_turns(grid):
    """A link that follows a crank: z − x is the small root of sin(z − x) = cos(x)/2."""
    problem = ControlProblem({x: 1}, {x: 0}, 40, algebraic={z: sp.sin(z - x) - sp.cos(x) / 2})
    times = np.random.default_rng(0).uniform(0, 40, 30)
    run = problem.compile(**grid).simulate(times=times)
    assert run[z] == pytest.approx(times + np.arcsin(np.cos(times) / 2), abs=1e-9)


@pytest.mark.slow
def test_an_algebraic_variable_follows_events_and_sets_them_off():
    problem = ControlProblem(
        {x: k},
        {x: 0},
        5,
        algebraic={z: z**3 + z - x},
        parameters={k: 1},
        terminal_cost=z,
        events=Event(when=z >= 1, set={x: 0}),
    )
    solver, end = problem.compile(), brentq(lambda w: w**3 + w - 1, 0, 1)
    assert solver.simulate().event_times == pytest.approx([2, 4])
    assert solver.gradient()[k] == pytest.approx(5 / (3 * end**2 + 1))


@pytest.mark.slow
def test_a_bound_on_an_algebraic_variable_is_kept():
    """z grows with the push, so this is a bound on that."""
    best, plain = (
        ControlProblem(
            {x: vx, vx: u},
            {x: 0, vx: 0, **own.pop("guess", {})},
            1,
            controls=[u],
            running_cost=u**2,
            terminal_constraints=[sp.Eq(x, 1), sp.Eq(vx, 0)],
            **own,
        ).solve()
        for own in (
            {"algebraic": {z: z**3 + z - u}, "bounds": {z: (None, 1.5)}, "guess": {z: 1}},
            {"bounds": {u: (None, 4.875)}},
        )
    )
    assert best.success and best.cost == pytest.approx(plain.cost, 2e-4)
    assert best.run[z].max() == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"algebraic": {z: x**2 + y**2 - 1}}, "index is above 1"),
        ({"mass_matrix": sp.diag(1, 0)}, "mass matrix is singular: its row for y"),
        ({"mass_matrix": np.eye(3)}, "each of the 2 states"),
        ({"mass_matrix": [[1, "x"], [0, 1]]}, "entry of mass_matrix"),
        ({"mass_matrix": [[1, k], [0, 1]]}, "Unknown symbol k"),
        ({"algebraic": {x: x - y}}, "declared twice"),
    ],
)
def test_a_wrong_statement_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        ControlProblem({x: y, y: -x}, {x: 1, y: 0}, 1, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mass_matrix": [[1, 2], [2, 4]]}, "mass matrix is singular at t = 0,"),
        pytest.param(
            {"mass_matrix": sp.diag(x, 1)},
            "mass matrix is singular at t = 0.5",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            {"algebraic": {z: z + u - x, u: 2 * z + 2 * u - y}},
            "index is above 1",
            marks=pytest.mark.slow,
        ),
        pytest.param({"algebraic": {z: z**2 + x}}, "better guess of z", marks=pytest.mark.slow),
        pytest.param(
            {"algebraic": {z: z**3 - 3 * z - 2 * x + 2}},
            "at t = 1,.*turn singular",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_equations_that_turn_singular_say_so(keywords, message):
    with pytest.raises(IntegrationError, match=message):
        ControlProblem({x: -1, y: 1}, {x: 1, y: 0}, 3, **keywords).compile().simulate()
