"""Steady states, priors, Laplace's noise and logarithmic scales, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from scipy import stats
from scipy.optimize import minimize_scalar
from support import central_difference

import symlmm
from symlmm import ControlProblem, Experiment, Measurement, Prior

pytestmark = pytest.mark.usefixtures("quick_compiles")
x, y, k, a, dose, t = sp.symbols("x y k a dose t")


@pytest.mark.parametrize("grid", [{"scheme": "bdf"}, *slow({}, {"scheme": "ab3", "steps": 400})])
def test_a_conserved_sum_settles_before_and_after(grid):
    """The Jacobian is singular, and the steady state depends on the initial values."""
    flow = k * dose * x - y
    data = Measurement(y, [np.inf, 0, 0.5], [0.3, 0.2, 0.1])
    solver = ControlProblem(
        {x: -flow, y: flow},
        {x: a, y: 0},
        1,
        parameters={k: 2, a: 3, dose: 0},
        free=[k, a],
        experiments=[Experiment({dose: 1}, data, equilibrate={dose: a / 10})],
    ).compile(**grid)

    def cost(rate, total):
        first, last = (total * on / (1 + on) for on in (rate * total / 10, rate))
        middle = last + (first - last) * np.exp(-(1 + rate) / 2)
        return ((np.array([last, first, middle]) - data.values) ** 2).sum() / 2

    slopes = [central_difference(f) for f in (lambda h: cost(2 + h, 3), lambda h: cost(2, 3 + h))]
    found = solver.gradient()
    assert [found.cost, found[k], found[a]] == pytest.approx([cost(2, 3), *slopes], rel=1e-6)
    assert solver.check_gradient()
    assert solver._misfit(np.array([*solver.problem.parameters.values()]))[0].gradient == (
        pytest.approx(slopes, rel=1e-6)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "second", "slowness"), [(1, 1, 1), (1e-12, 1e6, 1), (1e9, 1e-6, 1e7)]
)
def test_units_and_a_slow_mode_do_not_matter(unit, second, slowness):
    rates = {x: (k * unit - x) / second, y: (x - y) / second / slowness}
    data = Measurement(y / unit, [np.inf], [0])
    problem = ControlProblem(rates, {x: 0, y: 0}, second, parameters={k: 2}, measurements=data)
    found = problem.compile("bdf").gradient()
    assert (found.cost, found[k]) == pytest.approx((2, 2), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ({x: k, y: -y}, "x still drifts"),
        ({x: y, y: 5 * (1 - x**2) * y - k * x}, "still oscillates"),
        ({x: k * x**2, y: -y}, "blow up"),
    ],
)
def test_a_lack_of_a_steady_state_is_named(rates, cause):
    data = Measurement(x, [np.inf], [0])
    problem = ControlProblem(rates, {x: 0.5, y: 1}, 1, parameters={k: 1}, measurements=data)
    with pytest.raises(symlmm.IntegrationError, match=f"steady state.*{cause}"):
        problem.compile("bdf").gradient()


def level(values, noise="normal", **keywords):
    """The fit of a constant."""
    data = Measurement(x, np.linspace(0, 1, len(values)), values, sigma=0.5, noise=noise)
    return ControlProblem(
        {x: 0}, {x: k}, 1, parameters={k: 1.5}, free=[k], measurements=data, **keywords
    ).compile("bdf")


LAWS = {
    ("normal", 1, 0.3): stats.norm(1, 0.3),
    ("laplace", 2, 0.1): stats.laplace(2, 0.1),
    ("laplace", 1, 2): stats.laplace(1, 2),
    ("cauchy", 1, 0.5): stats.cauchy(1, 0.5),
    ("uniform", 1, 2): stats.uniform(1, 1),
    ("log-normal", 0.2, 0.4): stats.lognorm(0.4, scale=np.exp(0.2)),
    ("log-laplace", 0.2, 0.4): stats.loglaplace(2.5, scale=np.exp(0.2)),
    ("log-uniform", 1, 9): stats.loguniform(1, 9),
    ("exponential", 0.5): stats.expon(scale=0.5),
    ("gamma", 3, 0.5): stats.gamma(3, scale=0.5),
    ("chisquare", 4): stats.chi2(4),
    ("rayleigh", 0.7): stats.rayleigh(scale=0.7),
}


@pytest.mark.parametrize("prior", [*LAWS][:2] + slow(*((law,) for law in [*LAWS][2:])), ids=str)
def test_a_prior_gives_the_mode_of_the_posterior(prior):
    def cost(value):
        return 2 * ((value - np.array([2.5, 3])) ** 2).sum() - LAWS[prior].logpdf(value)

    solver = level([2.5, 3], priors={k: Prior(*prior)})
    assert solver.gradient()[k] == pytest.approx(central_difference(lambda h: cost(1.5 + h)))
    top = min(LAWS[prior].support()[1], 3)
    best, exact = solver.optimize(), minimize_scalar(cost, bounds=(1, top), options={"xatol": 1e-9})
    assert best.success and (best[k], best.cost) == pytest.approx((exact.x, exact.fun), rel=1e-4)


def test_laplaces_noise_gives_the_median():
    best = level([1, 2, 2.5, 3, 100], "laplace").optimize()
    assert best.success and (best[k], best.cost) == pytest.approx((2.5, 2 * 100), rel=1e-6)


@pytest.mark.slow
def test_a_logarithmic_scale_keeps_a_rate_positive_and_drops_starts_that_blow_up():
    times = np.linspace(0, 1, 5)
    data = Measurement(x, times, 1 / (1 - 1e-3 * times))
    best = (
        ControlProblem(
            {x: k * x**2}, {x: 1}, 1, parameters={k: 50}, free=[k], measurements=data,
            bounds={k: (1e-8, 1e4)}, log_scale=[k],
        )
        .compile("bdf")
        .optimize(starts=6)
    )  # fmt: skip
    assert best.success and best[k] == pytest.approx(1e-3, rel=1e-4)
    assert best.starts[0].cost == np.inf and min(s.guess[k] for s in best.starts) < 1e-3


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Prior("normal", 0, -1), "normal"),
        (lambda: Prior("beta", 1, 1), "laplace"),
        (lambda: level([1], priors={a: Prior("normal", 0, 1)}), "free"),
        (lambda: level([1], log_scale=[k], bounds={k: (-2, -1)}), "positive|log"),
        (lambda: Measurement(x, [-np.inf], [1]), "infinite|finite"),
    ],
)
def test_a_wrong_statement_is_refused(make, cause):
    with pytest.raises(symlmm.InputError, match=cause):
        make()


@pytest.mark.slow
def test_a_pointed_prior_identifies_what_the_data_do_not():
    data, prior = Measurement(x, [1], [3], sigma=0.04), {a: Prior("laplace", 1, 0.03)}
    problem = ControlProblem(
        {x: a + k}, {x: 0}, 1, parameters={a: 1, k: 1}, free=[a, k], measurements=data, priors=prior
    )
    assert [*problem.compile("bdf").optimize().stderr.values()] == pytest.approx([0.03, 0.05])
