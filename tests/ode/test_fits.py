"""Least squares, experiments and error bars, against SciPy's fits of closed forms."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import curve_fit, minimize
from scipy.special import lambertw
from support import central_difference

import symlmm
from symlmm.ode.engine import batch

pytestmark = pytest.mark.usefixtures("quick_compiles")
gut, x, ka, ke, volume, lag, dose, a, b, k, s = sp.symbols("gut x ka ke V lag dose a b k s")
DOSES, HOURS, AMOUNTS = [0, 12, 24], np.linspace(1.5, 47, 14), [50, 100, 200, 400]


def levels(amount, absorbed, cleared, size, delay):
    elapsed = np.maximum(HOURS[:, None] - DOSES - delay, 0)
    curves = np.exp(-cleared * elapsed) - np.exp(-absorbed * elapsed)
    return amount * absorbed / (absorbed - cleared) / size * curves.sum(axis=1)


def study(_, *parameters):
    return np.concatenate([levels(amount, *parameters) for amount in AMOUNTS])


@pytest.fixture(scope="module")
def dosing():
    data = study(None, 0.9, 0.15, 20, 0.6) + np.random.default_rng(0).normal(0, 0.1, 56)
    subjects = [
        symlmm.Experiment({dose: amount}, symlmm.Measurement(x / volume, HOURS, own))
        for amount, own in zip(AMOUNTS, data.reshape(4, -1), strict=True)
    ]
    problem = symlmm.ControlProblem(
        {gut: -ka * gut, x: ka * gut - ke * x}, {gut: 0, x: 0}, 48,
        parameters={ka: 2, ke: 0.05, volume: 5, lag: 0.3, dose: 0}, free=[ka, ke, volume, lag],
        events=symlmm.Event([lag + time for time in DOSES], {gut: gut + dose}),
        experiments=subjects,
    )  # fmt: skip
    return problem.compile("bdf"), data


def test_repeated_doses_with_a_lag_agree_with_the_closed_form(dosing):
    solver, data = dosing
    best = solver.optimize()
    values, covariance = curve_fit(study, None, data, [1, 0.1, 20, 0.5], xtol=1e-13, ftol=1e-13)
    assert best.success
    np.testing.assert_allclose([best[key] for key in solver.problem.free], values, rtol=1e-4)
    np.testing.assert_allclose([*best.stderr.values()], np.diag(covariance) ** 0.5, rtol=1e-2)
    np.testing.assert_allclose(best.covariance, covariance, rtol=2e-2)
    np.testing.assert_allclose(np.ravel(best.fitted), study(None, *values), atol=1e-4)
    run = solver.simulate(best, times=HOURS, experiment=2)
    np.testing.assert_allclose(run[x] / best[volume], best.fitted[2], rtol=1e-6)
    assert len(best.runs) == 4 and len(best.plot().axes[0].lines) == 8
    assert pickle.loads(pickle.dumps(best)).summary() == best.summary()


def test_sensitivities_are_those_of_the_chosen_experiment(dosing):
    found = dosing[0].sensitivities(times=HOURS, experiment=2)
    expected = central_difference(lambda step: 5 * levels(AMOUNTS[2], 2, 0.05 + step, 5, 0.3), 1e-5)
    np.testing.assert_allclose(found[x][ke], expected, rtol=1e-5, atol=1e-5)


def test_the_gradient_sums_over_experiments_on_any_threads(dosing, monkeypatch):
    solver, data = dosing
    point, found = solver.pack(), solver.gradient()

    def cost(step):
        return ((study(None, *point + step) - data) ** 2).sum() / 2

    expected = [central_difference(lambda s, e=e: cost(s * e), 1e-5) for e in np.eye(4)]
    np.testing.assert_allclose([found[key] for key in solver.problem.free], expected, rtol=1e-4)
    assert found.cost == pytest.approx(cost(0), rel=1e-6) and found[dose] == 0
    monkeypatch.setattr(batch, "_SERIAL_WORK", np.inf)
    assert solver.value_and_grad(point)[0] == found.cost
    with pytest.raises(symlmm.InputError, match="export cannot be combined with experiments"):
        solver.export("never")


TIMES = np.repeat(np.linspace(0.2, 4, 12), 2)


def decay(data, sigma=None, rate=k, parameters=(), **rest):
    parameters = {a: 1, k: 1} | dict(parameters)
    seen = symlmm.Measurement(x, TIMES, data, sigma=sigma)
    problem = symlmm.ControlProblem(
        {x: -rate * x},
        {x: a},
        4,
        parameters=parameters,
        free=[*parameters],
        measurements=seen,
        **rest,
    )
    return problem.compile("bdf")


def noisy(seed, size=0.1):
    return 3 * np.exp(-0.7 * TIMES) + np.random.default_rng(seed).normal(0, size, len(TIMES))


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    hits = []
    for seed in range(200):
        best = decay(noisy(seed), sigma=0.1).optimize()
        hits += [
            abs(best[key] - true) < 1.96 * best.stderr[key] for key, true in ((a, 3), (k, 0.7))
        ]
    assert 0.92 < np.mean(hits) < 0.975


def test_a_profile_has_the_closed_forms_interval():
    data = noisy(1, 0.5)
    found = decay(data, sigma=0.5).optimize().profile(k)

    def least(rate):
        shape = np.exp(-rate * TIMES)
        return (data @ data - (data @ shape) ** 2 / (shape @ shape)) / 0.5

    lowest = minimize(lambda point: least(point[0]), [1]).fun
    np.testing.assert_allclose([least(end) - lowest for end in found.interval], 1.92, atol=0.03)
    np.testing.assert_allclose(found.costs, [*map(least, found.values)], rtol=1e-5)
    assert found.plot().axes[0].get_xlabel() == "$k$"


@pytest.mark.slow
def test_a_sigma_that_grows_with_the_model_is_estimated():
    data = 3 * np.exp(-0.7 * TIMES) * np.random.default_rng(2).normal(1, 0.1, len(TIMES))
    data[3] = np.nan
    solver = decay(data, sigma=s * x, parameters={s: 1})

    def cost(point):
        model = point[0] * np.exp(-point[1] * TIMES)
        return np.nansum(((model - data) / (point[2] * model)) ** 2 / 2 + np.log(point[2] * model))

    best, options = solver.optimize(), {"xatol": 1e-9, "fatol": 1e-12}
    peer = minimize(cost, [3, 0.7, 0.1], method="Nelder-Mead", options=options)
    assert best.success and best.cost == pytest.approx(peer.fun, abs=1e-5)
    np.testing.assert_allclose(solver.pack(best), peer.x, rtol=1e-3)
    assert best.stderr[s] == pytest.approx(best[s] / 46**0.5, rel=0.03)
    assert solver.gradient().cost == pytest.approx(cost([1, 1, 1])) and solver.check_gradient()


@pytest.mark.slow
def test_what_the_data_cannot_tell_is_named():
    best = decay(noisy(3), rate=k * b, parameters={b: 2}).optimize()
    assert best.success and "do not identify k, b" in best.message
    assert best.stderr[k] == best.stderr[b] == np.inf and best.stderr[a] < 0.1
    assert best.summary().count("not identifiable") == 2 and best.profile(k).interval[1] == np.inf
    best = decay(noisy(3), bounds={k: (0.9, 2)}).optimize()
    assert best.success and best[k] == pytest.approx(0.9) and np.isnan(best.stderr[k])
    assert "on a bound" in best.summary() and best.profile(k).interval[0] == 0.9


@pytest.mark.parametrize("guess", [{k: 1e-9, a: 1e6}, {k: 300}, {k: -1, a: -1}, {k: 0, a: 0}])
def test_rough_guesses_need_no_bounds(guess):
    best = decay(noisy(0, 0)).optimize(guess)
    assert best.success and (best[a], best[k]) == pytest.approx((3, 0.7), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["least_squares", "lbfgs"])
def test_starts_find_the_global_minimum_past_those_that_blow_up(method):
    seen = symlmm.Measurement(x, TIMES, np.cos(5 * TIMES))
    problem = symlmm.ControlProblem(
        {x: gut, gut: -k**2 * x, s: (k - 8) * s**2}, {x: 1, gut: 0, s: 1}, 4,
        parameters={k: 1}, free=[k], bounds={k: (0, 10)}, measurements=seen,
    )  # fmt: skip
    solver = problem.compile("bdf", rtol=1e-7)
    best = solver.optimize(starts=12, seed=1, method=method)
    costs = [start.cost for start in best.starts]
    assert best[k] == pytest.approx(5) and len(costs) == 12 and np.inf in costs
    assert any(1 < cost < np.inf for cost in costs)
    assert costs == [
        start.cost for start in solver.optimize(starts=12, seed=1, method=method).starts
    ]


@pytest.mark.slow
def test_an_experiment_may_have_a_free_parameter_of_its_own():
    subjects = [
        symlmm.Experiment({a: own}, symlmm.Measurement(x, TIMES, size * np.exp(-0.7 * TIMES)))
        for own, size in ((b, 2), (s, 5), (3, 3))
    ]
    problem = symlmm.ControlProblem(
        {x: -k * x},
        {x: a},
        4,
        parameters={a: 1, b: 1, s: 1, k: 1},
        free=[b, s, k],
        experiments=subjects,
    )
    best = problem.compile().optimize()
    assert best.success and [best[b], best[s], best[k]] == pytest.approx([2, 5, 0.7])


CLOCK = np.linspace(0, 5, 40)
FADING = 3 * np.exp(-0.7 * CLOCK) + np.random.default_rng(0).normal(0, 0.02, 40)


def fit_decay(*measurements, rate=k, free=(k, a)):
    guess = {k: 1, a: 1, b: 2, s: 1}
    problem = symlmm.ControlProblem(
        {x: -rate * x}, {x: a}, 5, parameters=guess, free=free, measurements=measurements
    )
    return problem.compile().optimize()


@pytest.mark.slow
def test_points_without_weight_do_not_shrink_the_errors():
    kept = np.arange(40) % 8 == 0
    values, covariance = curve_fit(lambda t, k, a: a * np.exp(-k * t), CLOCK[kept], FADING[kept])
    best = fit_decay(symlmm.Measurement(x, CLOCK, FADING, 1.0 * kept))
    np.testing.assert_allclose(best.covariance, covariance, rtol=1e-3)
    best = fit_decay(symlmm.Measurement(x, CLOCK, FADING, 1.0 * kept, sigma=s), free=(k, a, s))
    misses = (values[1] * np.exp(-values[0] * CLOCK) - FADING)[kept]
    assert best[s] == pytest.approx(np.mean(misses**2) ** 0.5, rel=1e-3)


@pytest.mark.slow
def test_error_bars_tell_of_a_sigma_that_is_wrong_or_absent():
    right, wrong = (symlmm.Measurement(x, CLOCK, FADING, sigma=size) for size in (0.02, 1e-4))
    assert (
        "too small" in fit_decay(wrong).summary() and "too small" not in fit_decay(right).summary()
    )
    with pytest.warns(Warning, match="have no sigma"):
        fit_decay(right, symlmm.Measurement(x, CLOCK, FADING)).summary()


@pytest.mark.slow
def test_a_fit_does_not_drift_along_what_the_data_cannot_tell():
    best = fit_decay(symlmm.Measurement(x, CLOCK, FADING), rate=k * b, free=(k, a, b))
    assert best[k] * best[b] == pytest.approx(0.7, rel=0.02) and 0.1 < best[k] < 10
    with pytest.raises(symlmm.InputError, match="one free parameter"):
        best.profile([k])


@pytest.mark.slow
def test_a_profile_finds_the_edge_of_a_plateau():
    """Far below saturation, the data give Michaelis and Menten's constant only a lower limit."""
    best = fit_decay(symlmm.Measurement(x, CLOCK, FADING), rate=k / (b + x), free=(k, a, b))
    best = best.solver.optimize({k: 0.7e9, a: 3, b: 1e9})
    found = best.profile(b)
    size = found.interval[0]

    def model(t, k, a):
        return size * lambertw(a / size * np.exp((a - k * t) / size)).real

    values, _ = curve_fit(model, CLOCK, FADING, [0.7 * size, 3])
    cost = np.sum((model(CLOCK, *values) - FADING) ** 2) / 2
    assert cost == pytest.approx(found.threshold, rel=0.01)


def test_the_plotted_fit_passes_through_the_fitted_values(dosing):
    best = dosing[0].optimize()
    curve = best.plot().axes[0].lines[2].get_data()
    np.testing.assert_allclose(np.interp(HOURS, *curve), best.fitted[1], rtol=1e-9)


def test_starts_without_bounds_lie_around_the_guess():
    best = decay(noisy(0)).optimize(starts=6)
    guesses = np.array([[start.guess[a], start.guess[k]] for start in best.starts])
    assert ((guesses >= 0.01) & (guesses <= 100)).all() and len(np.unique(guesses[:, 0])) == 6


def test_an_estimate_of_zero_has_its_error_bar_and_a_callback_may_raise():
    x, a, b = sp.symbols("x a b")
    times, values = [0, 1, 2, 3], [5, 4, 4, 5]
    data = symlmm.Measurement(x, times, values)
    problem = symlmm.ControlProblem(
        {x: b}, {x: a}, 3, parameters={a: 2, b: 1}, free=[a, b], measurements=data
    )
    best = (solver := problem.compile("bdf")).optimize()
    errors = np.sqrt(np.diag(np.polyfit(times, values, 1, cov=True)[1]))
    np.testing.assert_allclose([best.stderr[b], best.stderr[a]], errors, rtol=1e-6)
    np.testing.assert_allclose(best.profile(b).interval, [-1.3606, 1.3606], rtol=1e-3)
    with pytest.raises(ValueError, match="invalid literal"):
        solver.optimize(callback=lambda iterate: int("stop"))


@pytest.mark.slow
def test_a_smooth_step_is_found_on_a_unix_clock():
    x, t, width, middle = sp.symbols("x t width middle")
    times, start = np.linspace(0, 600, 31), 1.7e9
    values = (np.tanh((times - 307) / 40) + np.tanh(307 / 40)) / 2
    best = symlmm.ControlProblem(
        {x: 0.5 / width / sp.cosh((t - middle) / width) ** 2},
        {x: 0},
        (start, start + 600),
        time=t,
        parameters={width: 60, middle: start + 230},
        free=[width, middle],
        measurements=symlmm.Measurement(x, start + times, values),
    ).compile("bdf").optimize()  # fmt: skip
    assert best.success
    np.testing.assert_allclose([best[width], best[middle] - start], [40, 307], rtol=1e-5)


@pytest.mark.slow
def test_an_experiment_may_replace_a_free_parameter():
    x, k, volume, other = sp.symbols("x k volume other")
    times = np.array([1.0, 2, 4])
    runs = [
        symlmm.Experiment(own, symlmm.Measurement(x / volume, times, np.exp(-times / 2) / size))
        for own, size in (({}, 2), ({volume: other}, 3))
    ]
    guess = {k: 1, volume: 1, other: 1}
    problem = symlmm.ControlProblem(
        {x: -k * x}, {x: 1}, 4, parameters=guess, free=[*guess], experiments=runs
    )
    best = problem.compile("bdf").optimize()
    np.testing.assert_allclose([best[key] for key in guess], [0.5, 2, 3], rtol=1e-5)


@pytest.mark.parametrize("spare", [0, pytest.param(9, marks=pytest.mark.slow)])
def test_experiments_take_formulas_and_initial_values(spare):
    x, k, a, *others = sp.symbols(f"x k a c:{spare}" if spare else "x k a")
    times = np.array([1.0, 2, 4])

    def model(k, a):
        return a * np.exp(-k * times), 3 * np.exp(-(k**2) * a * times), (a + 1) * np.exp(-times)

    data = [symlmm.Measurement(x, times, values) for values in model(0.5, 2)]
    runs = [
        symlmm.Experiment({}, data[0]),
        symlmm.Experiment({k: k**2 * a}, data[1], initial={x: 3}),
        symlmm.Experiment({k: 1}, data[2], initial={x: a + 1}),
    ]
    guess = {k: 0.8, a: 1.5} | dict.fromkeys(others, 0)
    rate = -(k + sum(others)) * x
    problem = symlmm.ControlProblem(
        {x: rate}, {x: a}, 4, parameters=guess, free=[k, a], experiments=runs
    )
    found = (solver := problem.compile("bdf")).gradient()

    def cost(*given):
        return np.sum(np.subtract(model(*given), model(0.5, 2)) ** 2) / 2

    assert [*found] == [*guess] and found.cost == pytest.approx(cost(0.8, 1.5), rel=1e-6)
    exact = cost(0.8 + 1e-20j, 1.5).imag * 1e20, cost(0.8, 1.5 + 1e-20j).imag * 1e20
    np.testing.assert_allclose([found[k], found[a]], exact, rtol=1e-5)
    assert solver.check_gradient().passed
    best = solver.optimize()
    np.testing.assert_allclose([best[k], best[a]], [0.5, 2], rtol=1e-5)
    assert [run[x][0] for run in best.runs] == pytest.approx([2, 3, 3], rel=1e-5)
    assert solver.simulate(best)[x][0] == best[a]
