"""Fits of flows against SciPy's fit of a closed form: a bell that drifts and decays."""

import os
import pickle
import signal
import threading

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import brentq, curve_fit

import symlmm
from symlmm import BalanceLaw, Experiment, Grid, Measurement

pytestmark = pytest.mark.usefixtures("quick_compiles")
w, x, k, r, dose = sp.symbols("w x k r dose")
LAW = BalanceLaw(
    {w: k * w}, speed=1.3, source={w: -r * w}, parameters={k: 0.8, r: 0.1, dose: 1}, space=x
)
START, TIMES, SIGMA = {w: dose * sp.exp(-(x**2))}, np.linspace(0, 6, 31), 0.002


def exact(times, speed, rate, place=3):
    return np.exp(-((place - speed * times) ** 2) - rate * times)


DATA = exact(TIMES, 1, 0.2) + np.random.default_rng(0).normal(0, SIGMA, len(TIMES))
SEEN = Measurement(w, TIMES, DATA, at=3, sigma=SIGMA)
EXPECTED, COVARIANCE = curve_fit(exact, TIMES, DATA, [1, 0.2], np.full(31, SIGMA), True)


def solver_on(cells, **options):
    return LAW.compile(grid=Grid(-4, 8, cells, "outflow"), horizon=6, **options)


def fit(cells, seen=SEEN, **options):
    return solver_on(cells).optimize(START, measurements=seen, controls=[k, r], **options)


def values(found):
    return np.array([found[k], found[r]])


def test_estimates_and_error_bars_are_those_of_the_closed_form():
    best, errors = fit(800), np.sqrt(np.diag(COVARIANCE))
    assert best.success and best.iterations < 15
    assert (abs(values(best) - EXPECTED) < 0.3 * errors).all()
    np.testing.assert_allclose(best.covariance, COVARIANCE, atol=0.01 * errors.prod())
    np.testing.assert_allclose(values(best.stderr), errors, rtol=0.01)
    assert "exceeds" not in best.summary() and "times their sigma" not in best.summary()


@pytest.mark.slow
def test_a_profile_ends_where_the_closed_forms_does():
    def excess(rate):
        speed = curve_fit(lambda t, speed: exact(t, speed, rate), TIMES, DATA, [1])[0]
        misses = exact(TIMES, speed, rate) - DATA, exact(TIMES, *EXPECTED) - DATA
        return (misses[0] @ misses[0] - misses[1] @ misses[1]) / SIGMA**2 - 3.84146

    ends = np.array([brentq(excess, EXPECTED[1], far) for far in (0.1, 0.3)])
    best = fit(400)
    np.testing.assert_allclose(
        np.array(best.profile(r).interval) - best[r], ends - EXPECTED[1], 0.02
    )


def test_the_grids_error_is_the_true_one_and_the_cells_that_it_asks_for_do():
    best = fit(100)
    assert best.grid_error[r] == pytest.approx(abs(best[r] - EXPECTED[1]), rel=0.4)
    advice = best.summary().split("exceeds the standard error")[1]
    finer = fit(int(advice.split("About ")[1].split()[0].replace(",", "")))
    assert (abs(values(finer) - EXPECTED) < values(finer.stderr)).all()


def test_a_misfit_far_above_sigma_is_named():
    wrong = Measurement(w, TIMES, DATA + np.sin(5 * TIMES) / 20, at=3, sigma=SIGMA)
    assert "times their sigma" in fit(100, wrong).summary()


def test_several_starts_leave_a_plateau():
    """At this speed the bell never reaches the gauge."""
    best = solver_on(100).optimize(
        START | {k: -1.2},
        measurements=SEEN,
        controls=[k, r],
        bounds={k: (-1.25, 1.25), r: (0, 1)},
        starts=5,
    )
    assert len(best.starts) == 5 and best.cost == min(start.cost for start in best.starts)
    np.testing.assert_allclose(values(best), values(fit(100)), rtol=1e-5)


@pytest.mark.parametrize("method", ["gauss_newton", "lbfgs"])
def test_every_method_finds_the_same_estimates(method):
    best, usual = fit(100, method=method), fit(100)
    assert best.success
    np.testing.assert_allclose(values(best), values(usual), rtol=1e-4)
    np.testing.assert_allclose(best.covariance, usual.covariance, rtol=1e-2)


def test_a_pickled_optimum_keeps_what_was_read():
    best = fit(100)
    with pytest.raises(symlmm.InputError, match="read before"):
        _ = pickle.loads(pickle.dumps(best)).grid_error
    summary = best.summary()
    assert pickle.loads(pickle.dumps(best)).summary() == summary


@pytest.mark.slow
@pytest.mark.parametrize("method", ["least_squares", "gauss_newton"])
@pytest.mark.parametrize(
    ("length", "time", "unit", "offset"), [(1e3, 1e5, 1e-8, 0), (1e-4, 1e-6, 1e6, 3e7)]
)
def test_units_offsets_and_order_do_not_matter(method, length, time, unit, offset):
    scales = np.array([length / time, 1 / time])
    law = BalanceLaw(
        {w: k * w},
        speed=1.3 * scales[0],
        source={w: -r * (w - offset)},
        parameters={r: 0.1 * scales[1], k: 0.8 * scales[0]},
        space=x,
    )
    solver = law.compile(grid=Grid(96 * length, 108 * length, 100, "outflow"), horizon=6 * time)
    seen = Measurement(
        w, TIMES[::-1] * time, offset + DATA[::-1] * unit, at=103 * length, sigma=SIGMA * unit
    )
    start = {w: offset + unit * sp.exp(-((x / length - 100) ** 2))}
    best = solver.optimize(start, measurements=seen, controls=[r, k], method=method)
    usual = fit(100)
    assert best.success
    for found, expected in ((best, usual), (best.stderr, usual.stderr)):
        np.testing.assert_allclose(values(found) / scales, values(expected), rtol=1e-3)


def test_an_optimum_keeps_its_formulas_and_sensitivities_take_an_experiment():
    solver, read = solver_on(100), {"gauges": [3], "gauge_times": TIMES}
    best = solver.optimize(START, measurements=SEEN, controls=[k, r, dose])
    found, readings = solver.sensitivities(best, **read)[w], solver.simulate(best, **read).gauges[w]
    np.testing.assert_allclose(best[dose] * found[dose], readings, atol=1e-12)
    again = solver.optimize(best, measurements=SEEN, controls=[k, r, dose])
    assert again.stderr[dose] == pytest.approx(best.stderr[dose], rel=1e-4)
    doubled = solver.sensitivities(best, experiment=Experiment({dose: 2 * dose}), **read)[w]
    np.testing.assert_allclose(doubled[dose], 2 * found[dose], atol=1e-12)
    assert solver.optimize(best, measurements=SEEN, controls=[w], iterations=1).cost < best.cost


def two_runs():
    other = Measurement(w, TIMES, 2 * exact(TIMES, 1, 0.4, 2), at=2, sigma=SIGMA)
    return [Experiment({}, SEEN), Experiment({r: 2 * r}, other, initial={w: 2 * START[w]})]


def test_experiments_add_up_on_any_number_of_threads():
    runs, solver = two_runs(), solver_on(100, threads=1)
    found = solver.gradient(START, experiments=runs)
    first = solver.gradient(START, measurements=SEEN)
    second = solver.gradient({w: 2 * START[w], r: 0.2}, measurements=runs[1].measurements)
    assert found.cost == pytest.approx(first.cost + second.cost, rel=1e-13)
    np.testing.assert_allclose(values(found), values(first) + [1, 2] * values(second), rtol=1e-12)
    assert solver.check_gradient(START, experiments=runs)
    bests = [
        solver_on(400, threads=n).optimize(START, experiments=runs, controls=[k, r]) for n in (1, 2)
    ]
    assert (values(bests[0]) == values(bests[1])).all() and len(bests[0].runs) == 2
    np.testing.assert_allclose(values(bests[0]), [1, 0.2], rtol=3e-3)


@pytest.mark.slow
def test_ctrl_c_ends_the_runs_on_all_threads():
    solver = solver_on(3000, threads=2)
    solver.optimize(START, experiments=two_runs(), controls=[k, r], iterations=1)

    def interrupt_soon(_):
        threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

    before = threading.active_count()
    best = solver.optimize(START, experiments=two_runs(), controls=[k, r], callback=interrupt_soon)
    assert best.message.startswith("Interrupted") and best.iterations == 1
    assert threading.active_count() <= before + 1


RATE = sp.Function("rate")(x)
FIELD = BalanceLaw({w: w}, speed=1.1, source={w: -RATE * w}, fields=[RATE], space=x)
GAUGES = np.linspace(0.05, 1, 20)


def decay_field(cells, bounds=(None, None)):
    """In the steady flow, −log w is the integral of the rate 1 + sin 6x."""
    grid = Grid(0, 1, cells, (symlmm.Inflow({w: 1}), "outflow"))
    steady = np.exp(-GAUGES - (1 - np.cos(6 * GAUGES)) / 6)
    seen = [Measurement(w, [2], [v], at=g, sigma=1e-4) for g, v in zip(GAUGES, steady, strict=True)]
    return FIELD.compile(grid=grid, horizon=2).optimize(
        {w: 1, RATE: 0.5},
        measurements=seen,
        controls=[RATE],
        roughness={RATE: 1},
        bounds={RATE: bounds},
    )


@pytest.mark.slow
def test_a_field_takes_no_more_iterations_on_a_finer_grid():
    coarse, fine = decay_field(100), decay_field(800)
    assert coarse.success and fine.success
    assert fine.iterations <= coarse.iterations + 3 and fine.evaluations <= 1.5 * coarse.evaluations
    inside = abs(fine.run.grid.x - 0.5) < 0.4
    assert abs(fine[RATE] - 1 - np.sin(6 * fine.run.grid.x))[inside].max() < 0.01


@pytest.mark.slow
def test_a_field_that_lies_on_its_bounds():
    best = decay_field(100, (0.05, 1.95))
    assert best.success and (best[RATE].min(), best[RATE].max()) == (0.05, 1.95)
    assert abs(best[RATE] - 1 - np.sin(6 * best.run.grid.x)).mean() < 0.05


def test_a_field_may_be_a_formula_in_parameters():
    law = BalanceLaw({w: w}, 1.1, {k: 0.5, r: 0.5}, source={w: -RATE * w}, fields=[RATE], space=x)
    solver = law.compile(grid=Grid(0, 1, 100, (symlmm.Inflow({w: 1}), "outflow")), horizon=2)
    seen = [Measurement(w, [2], [np.exp(-g - g**2)], at=g) for g in (0.3, 0.6, 0.9)]
    best = solver.optimize({w: 1, RATE: k + r * x}, measurements=seen, controls=[k, r])
    np.testing.assert_allclose(values(best), [1, 2], atol=2e-3)


def test_least_squares_is_refused_where_it_cannot_serve():
    with pytest.raises(symlmm.InputError, match="no other cost"):
        fit(20, cost=w**2, method="least_squares")
    with pytest.raises(symlmm.InputError, match="Error bars need"):
        _ = fit(20, cost=w**2, iterations=1).stderr
