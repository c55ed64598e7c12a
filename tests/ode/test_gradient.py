import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, v, x
from support import assert_exact_gradient

import symlmm

w = sp.Symbol("w")
STATEMENT = {
    "dynamics": {x: v * (1 + w / 4), v: u - k * sp.sin(x) - t * v / 4},
    "initial": {x: k / 3, v: sp.cos(k * T)},
    "time": t,
    "controls": [u, w],
    "parameters": {k: 2.0, T: 1.2},
    "running_cost": (x + u) ** 2 + t * v * w * k,
    "terminal_cost": x * v + t * u * k,
}
FREE_TIME = symlmm.ControlProblem(horizon=T**2, **STATEMENT)
FIXED_TIME = symlmm.ControlProblem(horizon=1.5, **STATEMENT)


def assert_exact(solver):
    random = np.random.default_rng(0)
    inputs = {key: random.uniform(-1, 1, solver.coefficient_count) for key in (u, w)}
    inputs |= {k: 2.1, T: 1.1}
    assert solver.check_gradient(inputs).order == pytest.approx(2, abs=0.3)
    assert_exact_gradient(solver.gradient, inputs)


@pytest.mark.parametrize(
    "name", ["bdf3", "ab3", *slow("bdf1", "bdf6", "ab1", "am1", "am3", "nystrom2", "ms2", "ssp3")]
)
def test_taylor_with_starts_and_restarts(name):
    for steps, intervals in ((1, 1), (2, 1), (30, 1), (30, 3), (31, 4), (8, 4)):
        assert_exact(FREE_TIME.compile(name, steps=steps, controls=symlmm.Spline(intervals, 1)))


@pytest.mark.parametrize(
    "controls", ["nodal", *slow(None, symlmm.Spline(3, 0), symlmm.Spline(2, 5))]
)
def test_taylor_for_each_kind_of_control(controls):
    assert_exact(FREE_TIME.compile("am2", steps=24, controls=controls))


@pytest.mark.parametrize("name", ["am3", *slow("bdf3")])
def test_taylor_with_a_history(name):
    assert_exact(FIXED_TIME.compile(name, steps=20, history={x: np.cos, v: 0.1}))


def test_taylor_on_uneven_nodes_with_measurements():
    measured = symlmm.Measurement(
        x * v + k * u, [1.5, 0, 0.123, 0.5, 0.9], [1, 2, 3, None, 4], [1, 2, 3, 4, 5]
    )
    problem = symlmm.ControlProblem(horizon=1.5, measurements=[measured], **STATEMENT)
    times = 1.5 * np.linspace(0, 1, 31) ** 1.2
    solver = problem.compile("bdf3", times=times, controls=symlmm.Spline(4, 1))
    assert_exact(solver)
    inputs = {u: 0.3, w: 0.1}
    at = solver.simulate(inputs, times=[1.5, 0, 0.123, 0.9])
    misfit = np.sum([1, 2, 3, 5] * (at[x] * at[v] + 0.6 - [1, 2, 3, 4]) ** 2) / 2
    plain = FIXED_TIME.compile("bdf3", times=times, controls=symlmm.Spline(4, 1)).simulate(inputs)
    assert at.cost == pytest.approx(plain.cost + misfit, rel=1e-13)


@pytest.mark.usefixtures("shipped_flags")
def test_a_gradient_has_the_shape_of_its_input():
    solver = FREE_TIME.compile("bdf3", steps=30, controls=symlmm.Spline(3, 1))
    assert_exact_gradient(solver.gradient, {u: 0.3, w: np.zeros(4), k: 1.0})
    assert solver.gradient({u: np.sin, w: 0})[u].shape == (4,)


def test_the_continuous_gradient_is_close_but_not_exact():
    solver = FREE_TIME.compile("bdf3", steps=30, controls=symlmm.Spline(3, 1))
    inputs = {u: np.sin, w: np.cos}
    one, other = (solver.gradient(inputs, adjoint=a) for a in ("discrete", "continuous"))
    for key in one:
        np.testing.assert_allclose(one[key], other[key], atol=2e-2 * np.max(np.abs(one[key])))
    assert not solver.check_gradient(inputs, adjoint="continuous")


def test_packed_vectors_and_batches():
    problem = symlmm.ControlProblem(horizon=T**2, free=[T], **STATEMENT)
    solver = problem.compile("bdf3", steps=30, controls=symlmm.Spline(3, 1), threads=3)
    inputs = {u: [1, 2, 3, 4], w: np.cos, T: 1.1}
    vector, expected = solver.pack(inputs), solver.gradient(inputs | {k: 1.5})
    cost, flat = solver.value_and_grad(vector, {k: 1.5})
    assert vector.shape == flat.shape == (9,) and cost == expected.cost
    for key, value in solver.unpack(flat).items():
        np.testing.assert_array_equal(value, expected[key])
    batch = vector * np.linspace(0.5, 1, 50)[:, None]
    costs, gradients = solver.value_and_grad(batch)
    singles = [solver.value_and_grad(row) for row in batch]
    np.testing.assert_array_equal(costs, [single[0] for single in singles])
    np.testing.assert_array_equal(gradients, [single[1] for single in singles])
    batch[7, -1] = 0
    with pytest.raises(symlmm.IntegrationError, match=r"row 7.*horizon 0"):
        solver.value_and_grad(batch)
    with pytest.raises(symlmm.InputError, match="only controls and free parameters"):
        solver.pack(inputs | {k: 1.5})


def test_pivoting():
    """At h = 1 the Newton matrix of implicit Euler has a zero in its corner."""
    problem = symlmm.ControlProblem(
        {x: x + v, v: k * x}, {x: 1, v: 2}, 1, parameters={k: 1}, terminal_cost=x
    )
    found = problem.compile("bdf1", steps=1).gradient()
    assert (found.cost, found[k]) == pytest.approx((-3, 3))
