"""Drawn problems with closed forms, restated in ways that must not matter."""

from dataclasses import dataclass

import numpy as np
import pytest
import sympy as sp
from marks import slow
from scipy.linalg import expm
from scipy.optimize import curve_fit

from symlmm import ControlProblem, Event, Experiment, Measurement, Table, at, integral

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, y, z, u, k, a, t = sp.symbols("x y z u k a t")


@dataclass(frozen=True)
class Frame:
    """A state is `offset + unit × ` the plain one; likewise a parameter and the clock."""

    unit: float = 1.0
    offset: float = 0.0
    input_unit: float = 1.0
    input_offset: float = 0.0
    second: float = 1.0
    clock: float = 0.0
    is_reversed: bool = False
    has_resting_state: bool = False
    cuts: int = 0
    has_exact_guess: bool = False
    is_an_experiment: bool = False

    def plain(self, state):
        return (state - self.offset) / self.unit

    def plain_input(self, value):
        return (value - self.input_offset) / self.input_unit

    def input(self, value):
        return self.input_offset + self.input_unit * value

    def time(self, value):
        return self.clock + self.second * np.asarray(value)

    def problem(self, rates, starts, horizon, events=(), **keywords):
        """From formulas in the plain states."""
        plain = {state: self.plain(state) for state in rates}
        rates = {
            s: sp.sympify(f).xreplace(plain) * self.unit / self.second for s, f in rates.items()
        }
        starts = {s: self.offset + self.unit * value for s, value in starts.items()}
        if self.has_resting_state:
            rates = {z: -z / self.second, **{s: f / (1 + 1e6 * z) for s, f in rates.items()}}
            starts[z] = 0
        if self.cuts:
            times = self.time(np.linspace(0, horizon, self.cuts + 2)[1:-1])
            events = [*events, Event(times, {x: x})]
        order = -1 if self.is_reversed else 1
        span = tuple(self.time([0, horizon]).tolist())
        return ControlProblem(
            dict([*rates.items()][::order]), starts, span, events=events, **keywords
        )


def restated(name, random):
    def decades(low, high):
        return 10 ** random.uniform(low, high)

    return {
        "units": Frame(unit=decades(-15, 15), input_unit=decades(-15, 15), second=decades(-15, 15)),
        "state offset": Frame(offset=decades(3, 6)),
        "input offset": Frame(input_offset=decades(3, 6)),
        "clock": Frame(clock=1.7e9, second=64.0),
        "order": Frame(is_reversed=True),
        "resting state": Frame(has_resting_state=True),
        "cuts": Frame(cuts=150),
        "exact guess": Frame(has_exact_guess=True),
        "experiment": Frame(is_an_experiment=True),
    }[name]


def cases(names, quick):
    """Each change with two seeds, of which `make test` takes a few."""
    pairs = [(name, seed) for name in names for seed in range(2)]
    fast = [(name, 0) for name in quick]
    return pytest.mark.parametrize("name, seed", fast + slow(*(p for p in pairs if p not in fast)))


CHANGES = ["units", "state offset", "input offset", "clock", "order", "resting state", "cuts"]


@cases(CHANGES, quick=["units"])
def test_a_linear_system_with_doses(name, seed):
    random = np.random.default_rng([seed, 1])
    frame, (rate, back, out) = restated(name, random), random.uniform(0.3, 3, 3)
    doses = np.sort(random.integers(1, 80, 5)) / 8

    def exact(rate):
        matrix = np.array([[-rate, back], [rate, -back - out]])
        return sum(expm(matrix * (10 - time))[1, 0] for time in (0, *doses))

    flow = frame.plain_input(k) * x - back * y
    problem = frame.problem(
        {x: -flow, y: flow - out * y},
        {x: 1, y: 0},
        10,
        [Event(frame.time(doses), {x: x + frame.unit})],
        parameters={k: frame.input(rate)},
        terminal_cost=frame.plain(y),
    )
    found = problem.compile().gradient()
    slope = (exact(rate + 1e-5) - exact(rate - 1e-5)) / 2e-5
    assert found.cost == pytest.approx(exact(rate), abs=2e-6)
    assert found[k] * frame.input_unit == pytest.approx(slope, abs=2e-5)


@cases(CHANGES, quick=[])
def test_a_tank_fed_by_a_delayed_table(name, seed):
    random = np.random.default_rng([seed, 5])
    frame, lag = restated(name, random), random.uniform(0.5, 2)
    times, heights = np.cumsum(random.integers(1, 9, 6)) / 8, np.append(random.random(5), 0)
    feed = Table(frame.time([0, *times]), [0, *heights], "hold")
    exact = np.sum(heights[:-1] * np.diff(np.exp(times + lag - 10)))
    problem = frame.problem(
        {x: feed(t - frame.second * frame.plain_input(k)) - x},
        {x: 0},
        10,
        time=t,
        parameters={k: frame.input(lag)},
        terminal_cost=frame.plain(x),
    )
    found = problem.compile().gradient()
    assert (found.cost, found[k] * frame.input_unit) == pytest.approx((exact, exact), abs=2e-6)


@cases([*CHANGES, "exact guess", "experiment"], quick=["state offset", "input offset"])
def test_a_regression(name, seed):
    random = np.random.default_rng([seed, 2])
    frame, times = restated(name, random), np.arange(16) / 2

    def model(times, rate, height):
        return height * np.exp(-rate * times)

    values = model(times, *random.uniform(0.4, 1, 2)) + 0.01 * random.normal(size=len(times))
    best, covariance = curve_fit(model, times, values, xtol=1e-14, ftol=1e-14)
    guess = best if frame.has_exact_guess else (1.5, 2)
    data = Measurement(x, frame.time(times), frame.offset + frame.unit * values)
    where = (
        {"experiments": [Experiment({}, data)]}
        if frame.is_an_experiment
        else {"measurements": data}
    )
    problem = frame.problem(
        {x: -frame.plain_input(k) * x, y: x - y},
        {x: frame.plain_input(a), y: 0},
        times[-1],
        parameters=dict(zip((k, a), map(frame.input, guess), strict=True)),
        free=[k, a],
        bounds={k: (frame.input(0), frame.input(5))},
        **where,
    )
    found, errors = problem.compile("bdf").optimize(), np.sqrt(np.diag(covariance))
    assert found.success
    assert abs((frame.plain_input(np.array([found[k], found[a]])) - best) / errors).max() < 2e-3
    np.testing.assert_allclose([*found.stderr.values()], errors * frame.input_unit, rtol=1e-3)


@cases([*CHANGES[:-1], "exact guess"], quick=[])
def test_a_transfer_of_least_effort(name, seed):
    random = np.random.default_rng([seed, 3])
    frame, (goal, weight) = restated(name, random), random.uniform(0.5, 3, 2)
    force = frame.plain_input(u)
    ends = [sp.Eq(frame.plain(x), goal), sp.Eq(frame.plain(y), 0)]
    problem = frame.problem(
        {x: y, y: force - weight},
        {x: 0, y: 0},
        1,
        controls=[u],
        running_cost=(force - weight) ** 2 / frame.second,
        terminal_constraints=ends[:: -1 if frame.is_reversed else 1],
    )
    guess = {u: frame.input(weight)}
    if frame.has_exact_guess:
        guess = {u: lambda time: weight + goal * (6 - 12 * time)}
    found = problem.solve(guess)
    assert found.success and found.cost == pytest.approx(12 * goal**2, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "slsqp", "indirect"])
@pytest.mark.parametrize("name", CHANGES[:4])
def test_a_regulator_by_single_shooting(name, method):
    frame, is_pinned = restated(name, np.random.default_rng(4)), method != "lbfgs"
    force = frame.plain_input(u)
    problem = frame.problem(
        {x: force},
        {x: 1},
        1,
        controls=[u],
        running_cost=(force**2 + frame.plain(x) ** 2) / frame.second,
        terminal_constraints=[sp.Eq(frame.plain(x), 0)] * is_pinned,
    )
    if method == "indirect":
        found = problem.solve_optimality_system(guess={u: frame.input(0)})
    else:
        found = problem.compile().optimize({u: frame.input(0)}, method=method)
    assert found.success and found.cost == pytest.approx(np.tanh(1) ** (1 - 2 * is_pinned))


@pytest.mark.parametrize("method", ["lbfgs", "bb", "slsqp"])
@pytest.mark.parametrize("offset", [0, 1.7e9])
def test_a_minimum_is_as_sharp_far_from_zero(offset, method):
    cost = 1 + sp.cosh(k - offset - 3) + (a - k + offset) ** 2
    problem = ControlProblem(
        {x: 0}, {x: 0}, 1, parameters={k: offset, a: 0}, free=[k, a], terminal_cost=cost
    )
    solver = problem.compile("bdf1", steps=1)
    found = solver.optimize(method=method)
    assert found.success and found[k] - offset == pytest.approx(3, abs=1e-3)
    assert not solver.optimize(method=method, iterations=1).success


@cases(CHANGES, quick=[])
def test_a_bounce_and_a_jump_in_the_state(name, seed):
    """x falls to 0 and is put back to k. y counts the time in which it is below 1/2."""
    random = np.random.default_rng([seed, 6])
    frame, height = restated(name, random), random.uniform(1.1, 1.4)
    problem = frame.problem(
        {x: -1, y: sp.Piecewise((x, x < 0.5), (0, True))},
        {x: 1, y: 0},
        2,
        [Event(when=x <= frame.offset, set={x: frame.offset + frame.unit * frame.plain_input(k)})],
        parameters={k: frame.input(height)},
        terminal_cost=frame.plain(y),
    )
    found = problem.compile().gradient()
    exact = 1 / 4 - (height - 1) ** 2 / 2, 1 - height
    assert (found.cost, found[k] * frame.input_unit) == pytest.approx(exact, abs=2e-6)


@cases(CHANGES[:-1], quick=[])
def test_a_waypoint_and_a_budget(name, seed):
    random = np.random.default_rng([seed, 7])
    frame, budget = restated(name, random), random.uniform(3, 9)
    force = frame.plain_input(u)
    goals = [
        sp.Eq(at(frame.plain(x), float(frame.time(0.5))), 1),
        integral(force**2) / frame.second <= budget,
    ]
    best = frame.problem(
        {x: force, y: -y},
        {x: 0, y: 1},
        1,
        controls=[u],
        terminal_cost=-frame.plain(x),
        terminal_constraints=goals[:: -1 if frame.is_reversed else 1],
    ).solve({u: frame.input(1)})
    assert best.success and best.cost == pytest.approx(-1 - np.sqrt(budget / 2 - 1), rel=1e-4)


@cases(CHANGES[:-2], quick=[])
def test_an_algebraic_variable_and_a_mass(name, seed):
    """With z³ + z = x³ + x and a mass of 2, x decays at half the rate k."""
    random = np.random.default_rng([seed, 8])
    frame, rate = restated(name, random), random.uniform(0.5, 2)
    first, second = frame.plain(x), frame.plain(z)
    found = (
        ControlProblem(
            {x: -frame.plain_input(k) * second * frame.unit / frame.second},
            {x: frame.offset + frame.unit, z: frame.offset + frame.unit / 2},
            tuple(frame.time([0, 2]).tolist()),
            mass_matrix=[[2]],
            algebraic={z: second**3 + second - first**3 - first},
            parameters={k: frame.input(rate)},
            terminal_cost=second,
        )
        .compile()
        .gradient()
    )
    exact = np.exp(-rate), -np.exp(-rate)
    assert (found.cost, found[k] * frame.input_unit) == pytest.approx(exact, abs=2e-6)


@cases(CHANGES, quick=[])
def test_a_steady_state_before_and_after(name, seed):
    random = np.random.default_rng([seed, 9])
    frame, rate = restated(name, random), random.uniform(0.5, 2)
    data = Measurement(frame.plain(y), frame.time([0, np.inf]), [0, 0])
    problem = frame.problem(
        {x: a - frame.plain_input(k) * x, y: x - y},
        {x: 0, y: 0},
        1,
        parameters={k: frame.input(rate), a: 1},
        experiments=[Experiment({a: 2}, data, equilibrate={a: 1})],
    )
    found, exact = problem.compile("bdf").gradient(), (2.5 / rate**2, -5 / rate**3)
    assert (found.cost, found[k] * frame.input_unit) == pytest.approx(exact, rel=1e-5)
