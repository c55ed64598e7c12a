"""Every claimed order, measured against a solution by SciPy's DOP853."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import k, t, u, v, x
from scipy.integrate import solve_ivp
from support import central_difference, slope

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

SCHEMES = ["bdf4", "am2", *slow("bdf1", "bdf2", "bdf3", "bdf5", "bdf6")]
SCHEMES += slow("ab1", "ab2", "ab3", "ab4", "am1", "am3", "am4")
HORIZON = 2.0

# All derivatives of the solution are positive, so that no leading error cancels by accident.
GROWTH = symlmm.ControlProblem(
    {x: v + x**2 / 50, v: u + k * x + t * v / 4},
    {x: k / 10, v: 0.5},
    HORIZON,
    time=t,
    controls=[u],
    parameters={k: 3.0},
    running_cost=(x + u) ** 2 + t * v,
    terminal_cost=x * v,
)


@cache
def reference(levels, rate=3.0):
    """x, v and the cost at the horizon, under piecewise constant controls."""
    state = [rate / 10, 0.5, 0]
    for level, span in zip(levels, pairwise(np.linspace(0, HORIZON, len(levels) + 1)), strict=True):

        def rates(time, y, level=level):
            force = level + rate * y[0] + time * y[1] / 4
            return y[1] + y[0] ** 2 / 50, force, (y[0] + level) ** 2 + time * y[1]

        state = solve_ivp(rates, span, state, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    return state[0], state[1], state[2] + state[0] * state[1]


@pytest.mark.parametrize("levels", [(0.3,), (0.3, -0.5, 0.8)], ids=["constant", "pieces"])
@pytest.mark.parametrize("name", SCHEMES)
def test_state_cost_and_both_gradients(name, levels):
    *state, cost = reference(levels)
    by_k = central_difference(lambda change: reference(levels, 3 + change)[2], 1e-3)
    order, steps, errors = symlmm.derive_adjoint(name).scheme.order, [150, 300], []
    for count in steps:
        solver = GROWTH.compile(name, steps=count, controls=symlmm.Spline(len(levels), 0))
        run = solver.simulate({u: levels})
        slopes = [solver.gradient({u: levels}, adjoint=a)[k] for a in ("discrete", "continuous")]
        miss = np.hypot(run[x][-1] - state[0], run[v][-1] - state[1])
        errors.append([miss, abs(run.cost - cost), *abs(np.array(slopes) - by_k)])
    assert slope(steps, errors) == pytest.approx([order] * 4, abs=0.3)


@pytest.mark.parametrize(
    "name, raw, recovered", [("ab3", 1, 3), *slow(("am4", 1, 5), ("bdf3", 3, 3))]
)
def test_multipliers_and_costate_in_the_interior(name, raw, recovered):
    problem = symlmm.ControlProblem({x: t**2 * x}, {x: 1}, 1.5, time=t, terminal_cost=x)
    steps, errors = [160, 320], []
    for count in steps:
        solver = problem.compile(name, steps=count)
        found, other = solver.gradient(), solver.gradient(adjoint="continuous")
        exact = np.exp((1.5**3 - found.t**3) / 3)
        scaled = float(sum(solver.scheme.b)) * found.multipliers[x]
        inside = slice(count // 3, 2 * count // 3)
        errors.append(
            [abs(p - exact)[inside].max() for p in (scaled, found.costate[x], other.costate[x])]
        )
        np.testing.assert_allclose(found.costate[x], exact, rtol=20 / count)  # the ends too
    assert slope(steps, errors) == pytest.approx([raw, recovered, recovered], abs=0.3)


def random_scheme(seed):
    """Three steps, with parasitic roots well inside the circle and some b fixed at random."""
    random = np.random.default_rng(seed)
    z = sp.Symbol("z")
    first, second, weight = (sp.Rational(int(n), 10) for n in random.integers(-5, 6, 3))
    a = sp.Poly((z - 1) * (z - first) * (z - second), z).all_coeffs()[1:]
    patterns = [
        (0, None, None, weight),
        (None, None, weight, 0),
        (None, None, None, weight),
        (0, None, None, None),
    ]
    return symlmm.derive_scheme(a, patterns[seed % 4])


def second_order_multipliers():
    theta = sp.Symbol("theta")
    family = symlmm.derive_scheme(a=(None, theta), b=(None, None, None))
    return family.subs(symlmm.derive_adjoint(family).order_conditions(2)[0])


@pytest.mark.parametrize("seed", [None, *slow(*range(8))])
def test_predicted_orders_of_new_schemes_are_the_measured_ones(seed):
    scheme = second_order_multipliers() if seed is None else random_scheme(seed)
    study = symlmm.convergence_study(GROWTH, scheme, {u: np.cos}, steps=(640, 1280))
    assert study.orders == pytest.approx(study.predicted, abs=0.3)
    assert study.predicted["multipliers"] < scheme.order
    assert "predicted" in str(study) and len(study.plot().axes[0].lines) == 5


@pytest.mark.parametrize("name", ["bdf4", *slow("bdf2", "ab3", "am2")])
def test_an_exact_history_keeps_the_order_of_the_running_cost(name):
    problem = symlmm.ControlProblem({x: -x}, {x: 1}, 1, running_cost=x**2)
    steps = [80, 160]
    solvers = [problem.compile(name, steps=n, history={x: lambda s: np.exp(-s)}) for n in steps]
    errors = [abs(solver.simulate().cost - (1 - np.exp(-2)) / 2) for solver in solvers]
    assert slope(steps, errors) == pytest.approx(solvers[0].scheme.order, abs=0.3)


@pytest.mark.parametrize("order", [3, *slow(1, 5)])
def test_uneven_nodes_and_output_between_them(order):
    problem, steps, errors = symlmm.ControlProblem({x: v, v: -x}, {x: 0, v: 1}, 3), [100, 200], []
    times = np.linspace(0, 3, 1001)
    for count in steps:
        even = np.linspace(0, 1, count + 1)
        solver = problem.compile(f"bdf{order}", times=3 * (even + np.sin(2 * np.pi * even) / 10))
        errors.append(abs(solver.simulate(times=times)[x] - np.sin(times)).max())
    assert slope(steps, errors) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("degree", [3, *slow(0, 1, 2, 4, 5)])
def test_splines_approximate_at_their_order(degree):
    problem, times = symlmm.ControlProblem({x: u}, {x: 0}, 2, controls=[u]), np.linspace(0, 2, 999)
    errors = []
    for intervals in (20, 40):
        solver = problem.compile("bdf1", steps=80, controls=symlmm.Spline(intervals, degree))
        errors.append(abs(solver.simulate({u: np.sin}, times=times)[u] - np.sin(times)).max())
    assert slope([20, 40], errors) == pytest.approx(degree + 1, abs=0.3)


def test_steps_that_do_not_divide_among_the_intervals():
    levels = (0.3, -0.5, 0.8)
    solver = GROWTH.compile("bdf4", steps=1600, controls=symlmm.Spline(3, 0))
    run = solver.simulate({u: levels})
    assert len(run.t) == 1601 and run.cost == pytest.approx(reference(levels)[2], rel=1e-7)


@pytest.mark.parametrize("steps", [1, 2, 5])
def test_fewer_steps_than_the_scheme_has(steps):
    problem = symlmm.ControlProblem({x: -k * x}, {x: 1}, 0.1, parameters={k: 1}, terminal_cost=x)
    for adjoint in ("discrete", "continuous"):
        found = problem.compile("bdf6", steps=steps).gradient(adjoint=adjoint)
        assert found.cost == pytest.approx(np.exp(-0.1), rel=1e-9)
        assert found[k] == pytest.approx(
            -0.1 * np.exp(-0.1), rel=1e-2 if adjoint == "continuous" else 1e-7
        )
