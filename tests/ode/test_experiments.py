"""Experiments as a sum over runs, against closed forms and separately stated problems."""

import numpy as np
import pytest
import sympy as sp
from problems import k, u, x

import symlmm
from symlmm import ControlProblem, Experiment, Measurement
from symlmm.interop import to_jax

pytestmark = pytest.mark.usefixtures("quick_compiles")

a, b = sp.symbols("a b")
SEEN = [Measurement(x, [0.5, 1.0], [0.9, 0.4]), Measurement(x**2, [0.8], [2.0])]


def stated(rate, start, **more):
    return ControlProblem(
        {x: u - rate * x**2},
        {x: start},
        1,
        controls=[u],
        parameters={k: 0.7, a: 1.2, b: 0.3},
        free=[k, a],
        running_cost=u**2 + x * rate,
        terminal_cost=x**3,
        **more,
    ).compile("bdf3", steps=40, controls=symlmm.Spline(2, 1))


@pytest.fixture(scope="module")
def together():
    runs = [Experiment({}, SEEN[0]), Experiment({b: k**2 * a}, SEEN[1], initial={x: 2 * a})]
    return stated(b, a, experiments=runs)


@pytest.mark.slow
def test_the_cost_and_its_derivatives_are_the_sums_of_the_runs(together):
    apart = [stated(b, a, measurements=SEEN[0]), stated(k**2 * a, 2 * a, measurements=SEEN[1])]
    point = together.pack({u: [0.1, 0.5, -0.2]})
    costs, gradients = zip(*(solver.value_and_grad(point) for solver in apart), strict=True)
    cost, gradient = together.value_and_grad(point)
    assert cost == pytest.approx(sum(costs), rel=1e-12)
    np.testing.assert_allclose(gradient, sum(gradients), rtol=1e-10)
    hessian = sum(solver.hessian(point) for solver in apart)
    np.testing.assert_allclose(together.hessian(point), hessian, rtol=1e-9, atol=1e-12)
    second = together.simulate(together.unpack(point), experiment=1)
    assert second.cost == pytest.approx(costs[1], rel=1e-12)


def test_the_gradient_passes_the_taylor_test(together):
    assert together.check_gradient({u: 0.2})
    assert together.gradient({u: 0.2}).cost == together.value_and_grad(together.pack({u: 0.2}))[0]


@pytest.mark.slow
def test_jax_sees_the_end_of_each_run(together):
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        function = to_jax(together)
        final = function({u: 0.2, k: 0.7})
        ends = [together.simulate({u: 0.2}, experiment=n)[x][-1] for n in range(2)]
        np.testing.assert_allclose(final[x], ends, rtol=1e-12)

        def loss(value):
            final = function({u: 0.2, k: value})
            return final.cost + 3 * final[x][1] - final[x][0]

        slope = float(loss(0.7 + 1e-6) - loss(0.7 - 1e-6)) / 2e-6
        assert float(jax.grad(loss)(0.7)) == pytest.approx(slope, rel=1e-7)


def test_a_constraint_holds_in_every_run():
    """x(1) = b u, so the weaker run sets u = 2. The cost is 2 u² + Σ (b u)²/2."""
    runs = [Experiment({b: size}, Measurement(x, [1], [0])) for size in (1, 0.5)]
    problem = ControlProblem(
        {x: b * u},
        {x: 0},
        1,
        controls=[u],
        parameters={b: 9},
        running_cost=u**2,
        terminal_constraints=[x >= 1],
        path_constraints=[x <= 5],
        experiments=runs,
    )
    best = problem.compile("bdf2", steps=10, controls=symlmm.Spline(2, 0)).optimize({u: 0})
    assert best.success and best.cost == pytest.approx(8 + 2.5)
    assert [run[x][-1] for run in best.runs] == pytest.approx([2, 1])
    assert best.multipliers[x >= 1] == pytest.approx(2 * 10.5, rel=1e-5)
    assert np.concatenate(best.fitted) == pytest.approx([2, 1])
    with pytest.raises(symlmm.InputError, match=r"solve\(\) cannot be combined with experiments"):
        problem.solve()


def test_scenarios_need_no_data_and_may_share_an_equation():
    """The least ∫u² that reaches x = 1 is 1, in each of the two runs."""
    problem = ControlProblem(
        {x: u, b: u - k * b},
        {x: 0, b: 1},
        1,
        controls=[u],
        parameters={k: 1},
        running_cost=u**2,
        terminal_constraints=[sp.Eq(x, 1)],
        experiments=[Experiment({k: 1}), Experiment({k: 2})],
    )
    best = problem.compile("bdf3", steps=40, controls=symlmm.Spline(2, 1)).optimize({u: 0})
    assert best.success and best.cost == pytest.approx(2, rel=1e-8)
