"""Tables whose argument is any formula in the time and the parameters."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, x
from scipy.integrate import quad

import symlmm
from symlmm import ControlProblem, Measurement, Table

pytestmark = pytest.mark.usefixtures("quick_compiles")
PULSE = [0, 40, 40.05, 40.1, 200], [0, 0, 20, 0, 0]
CLOCK = Table([0, 50, 200], [0, 25, 325])

# Each argument, and the times at which it passes a value g.
ARGUMENTS = {
    "lag": (t - k, lambda g, k: [g + k]),
    "speed": (k * t, lambda g, k: [g / k]),
    "backwards": (150 - k * t, lambda g, k: [(150 - g) / k]),
    "periodic": (sp.Mod(t - k, 60), lambda g, k: [g + k + 60 * n for n in range(3)]),
    "square": (t**2 / k, lambda g, k: [np.sqrt(g * k)]),
    "to and fro": (k * abs(t - 100), lambda g, k: [100 - g / k, 100 + g / k]),
    "table": (CLOCK(t - k), lambda g, k: [k + 50 + (g - 25) / 2]),
}


def weighted_area(table, name, value):
    """∫ exp(−t/100) table(argument) dt, piece by piece."""
    formula, passes = ARGUMENTS[name]

    def integrand(time):
        return np.exp(-time / 100) * table(float(formula.subs({t: time, k: value})))

    corners = np.array([passes(g, value) for g in PULSE[0][1:4]]).T
    pieces = [sorted(row[n : n + 2]) for row in corners for n in range(2)]
    return sum(quad(integrand, *piece, epsabs=1e-13)[0] for piece in pieces)


@pytest.mark.parametrize(
    "name, kind",
    [
        ("lag", "linear"),
        ("periodic", "hold"),
        *slow(*((name, kind) for name in [*ARGUMENTS][1:] for kind in ("linear", "hold"))),
    ],
)
def test_a_short_pulse_is_found_and_its_gradient_is_exact(name, kind):
    table = Table(*PULSE, kind)
    rate = sp.exp(-t / 100) * table(ARGUMENTS[name][0])
    problem = ControlProblem({x: rate}, {x: 0}, 200, time=t, parameters={k: 2}, terminal_cost=x)
    exact = [weighted_area(table, name, value) for value in (2, 2 - 1e-4, 2 + 1e-4)]
    for solver in (problem.compile("bdf"), problem.compile("bdf", rtol=1e-9)):
        found = solver.gradient()
        assert found.cost == pytest.approx(exact[0], rel=1e-6)
        assert found[k] == pytest.approx((exact[2] - exact[1]) / 2e-4, rel=1e-4)
    assert solver.check_gradient()
    assert solver.sensitivities(times=[200])[x][k].item() == pytest.approx(found[k], rel=1e-7)


@pytest.mark.slow
def test_a_smooth_pulse_in_a_long_table_follows_the_lag_and_the_horizon():
    times = np.linspace(0, 200, 20_001)
    table = Table(times, np.exp(-(((times - 40) / 0.1) ** 2)), "cubic")
    for rate in (table(t - k), table(t)):
        problem = ControlProblem({x: rate}, {x: 0}, T, time=t, parameters={k: 2, T: 100})
        found = problem.compile("bdf").simulate({T: 177})[x][-1]
        assert found == pytest.approx(0.1 * np.sqrt(np.pi), rel=1e-5)


@pytest.mark.slow
def test_a_threshold_on_a_table_is_a_switch():
    """The triangle exceeds k for (1 − k/20)/10."""
    rate = sp.Piecewise((1, Table(*PULSE)(t) > k), (0, True))
    problem = ControlProblem({x: rate}, {x: 0}, 200, time=t, parameters={k: 5}, terminal_cost=x)
    found = problem.compile("bdf").gradient()
    assert (found.cost, found[k]) == pytest.approx((0.075, -0.005), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "hold"])
def test_a_lag_is_fitted(kind):
    table, times = Table([0, 4, 5, 6, 20], [0, 0, 1, 0, 0], kind), np.arange(1, 20) + 0.6

    def stated(lag, **more):
        return ControlProblem(
            {x: table(t - k) - x / 3}, {x: 0}, 20, time=t, parameters={k: lag}, **more
        )

    values = stated(2.2).compile("bdf").simulate(times=times)[x]
    problem = stated(1.8, free=[k], measurements=Measurement(x, times, values))
    solver = problem.compile("bdf")
    assert solver.optimize()[k] == pytest.approx(2.2, abs=1e-6)
    with pytest.raises(symlmm.InputError, match="table's corner"):
        solver.hessian([2.0])
    if kind == "linear":
        assert problem.solve()[k] == pytest.approx(2.2, abs=1e-3)


@pytest.mark.slow
def test_a_control_follows_a_periodic_table():
    """The least effort to cancel it is its mean, 1/8."""
    demand = Table([0, 1, 1.25, 1.5, 2], [0, 0, 1, 0, 0])(sp.Mod(t, 2))
    best = ControlProblem(
        {x: u - demand}, {x: 0}, 14, time=t, controls=[u], running_cost=u**2,
        terminal_constraints=[sp.Eq(x, 0)],
    ).solve()  # fmt: skip
    assert best.success and best.cost == pytest.approx(14 / 64, rel=1e-6)


@pytest.mark.parametrize("kind", ["cubic", *slow("linear")])
def test_a_table_of_two_arguments_is_scipys_and_has_exact_derivatives(kind):
    from scipy.integrate import solve_ivp
    from scipy.interpolate import RectBivariateSpline

    random, (p, q) = np.random.default_rng(0), sp.symbols("p q")
    rows, columns = np.cumsum(random.uniform(0.2, 0.6, 6)) - 0.7, np.linspace(-1, 2, 5)
    values, degree = random.uniform(0.5, 1, (6, 5)), 3 if kind == "cubic" else 1
    peer = RectBivariateSpline(rows, columns, values, kx=degree, ky=degree)

    def end(shift):
        run = solve_ivp(lambda s, v: peer(v[0], s - shift)[0], (0, 1), [0], rtol=1e-11, atol=1e-12)
        return run.y[0, -1]

    rate = symlmm.Table((rows, columns), values, kind)(p, t - q)
    problem = symlmm.ControlProblem(
        {p: rate}, {p: 0}, 1, time=t, parameters={q: 0.3}, terminal_cost=p
    )
    found = problem.compile().gradient()
    assert (found.cost, found[q]) == pytest.approx(
        (end(0.3), (end(0.301) - end(0.299)) / 0.002), abs=1e-5
    )
