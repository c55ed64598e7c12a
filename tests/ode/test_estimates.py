"""Error bars and profiles at cliffs, on bounds, and from several threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from problems import k, x

import symlmm
from symlmm import ControlProblem, Event, Measurement

pytestmark = pytest.mark.usefixtures("quick_compiles")
a, b, s = sp.symbols("a b s")
TIMES = np.linspace(0, 5, 12)
DECAY = 2 * np.exp(-0.7 * TIMES) + 0.01 * np.random.default_rng(0).normal(size=12)


def fitted(rate, start, data, guess, **more):
    problem = ControlProblem(
        {x: rate}, {x: start}, 8, parameters=guess, free=[*guess], measurements=data, **more
    )
    return problem.compile("bdf").optimize()


@pytest.mark.slow
def test_an_interval_ends_at_a_cliff():
    """A dose before the empty sample at t = 1 costs far too much."""
    data = Measurement(x, [1, 2, 3, 4, 6, 8], [0, 7.5, 4.2, 3.5, 1.1, 0.8], sigma=0.5)
    best = fitted(-k * x, 0, data, {k: 0.5, a: 1.2}, events=Event([a], {x: x + 10}))
    assert best.profile(a).interval == pytest.approx((1, 1.63), abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(None, None), (-5, None), (0, None)])
def test_an_end_beyond_the_models_domain_is_not_made_up(bounds):
    data = Measurement(x, [1, 2], [0.9, 0.8], sigma=1)
    best = fitted(-sp.sqrt(k) * x, 1, data, {k: 0.3}, bounds={k: bounds})
    with pytest.warns(symlmm.SymlmmWarning, match="lower end of k's interval was not found"):
        found = best.profile(k)
    assert np.isnan(found.interval[0]) and found.interval[1] == np.inf
    found.plot()


@pytest.mark.parametrize("guess", [{a: 1, b: 3}, {a: 5, b: 1}, {a: 1, b: 2}])
def test_a_bound_on_a_ridge_fixes_nothing(guess):
    limits = {a: (1, 5), b: (1, 5)}
    best = fitted(-k * x, a, Measurement(b * x, TIMES, DECAY), {k: 1} | guess, bounds=limits)
    assert best.stderr[a] == best.stderr[b] == np.inf
    plain = fitted(-k * x, a, Measurement(b * x, TIMES, DECAY), {k: 1, a: 1, b: 1})
    assert best.stderr[k] == pytest.approx(plain.stderr[k], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [1e-4, -1e-4])
def test_nor_does_one_that_is_hardly_pressed(tilt):
    data = Measurement(b * x + tilt * a, TIMES, DECAY)
    best = fitted(-k * x, a, data, {k: 1, a: 1.2, b: 1.5}, bounds={a: (1, 2)})
    assert np.isnan(best.stderr[a]) and best.stderr[b] > 0.5


@pytest.mark.slow
def test_profiles_from_several_threads_agree():
    best = fitted(k * (b - x), a, Measurement(x, TIMES, DECAY + 0.3), {k: 1, a: 1, b: 1})
    serial = [best.profile(key).interval for key in (k, a, b)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda key: best.profile(key).interval, [k, a, b] * 4))
    assert found == serial * 4


@pytest.mark.parametrize(
    "sigma, advice", [(s * x, "s\\*x is 0 there. Add a floor"), (s - 1, "-0.9 there. Bound")]
)
def test_a_sigma_that_is_not_positive_is_named(sigma, advice):
    data = [Measurement(a, [1], [3], sigma=1), Measurement(x, [0, 1], [0, 1.4], sigma=sigma)]
    with pytest.raises(symlmm.IntegrationError, match=f"of x at t = 0 has .*{advice}"):
        fitted(k * (a - x), 0, data, {k: 1, a: 2, s: 0.1})
