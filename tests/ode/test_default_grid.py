"""With no grid given, a run is right or says that it is not."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import k, t, v, x

import symlmm
from symlmm import ControlProblem, Measurement

pytestmark = pytest.mark.usefixtures("quick_compiles")
a = sp.Symbol("a")


def oscillator():
    data = Measurement(x, [1.0], [0.5])
    return ControlProblem(
        {x: k * v, v: -k * x},
        {x: a, v: 0},
        1,
        parameters={a: 1, k: 10},
        free=[a],
        measurements=data,
    )


def test_steps_that_do_not_resolve_a_run_give_way_to_error_control():
    solver = oscillator().compile()
    slow_run, fast_run = solver.simulate(), solver.simulate({k: 150})
    assert slow_run.steps == 400 < fast_run.steps
    np.testing.assert_array_equal(fast_run.t, slow_run.t)
    np.testing.assert_allclose(fast_run[x], np.cos(150 * fast_run.t), atol=1e-4)
    best = solver.optimize({k: 150})
    assert best.success and best[a] == pytest.approx(0.5 / np.cos(150), rel=1e-4)


def test_another_scheme_keeps_its_steps_and_warns():
    solver = oscillator().compile("am2")
    with pytest.warns(symlmm.SymlmmWarning, match="do not resolve this run"):
        solver.simulate({k: 150})
    best = solver.optimize({k: 150})
    assert not best.success and "rtol=" in best.message


@pytest.mark.parametrize(
    "rate, start, cost, exact",
    [
        (sp.cos(800 * sp.pi * t) ** 2, 0, x, 0.25),  # at its crest on every node
        *slow(
            (-1e6 * x, 1, x**2, 5e-7),
            (sp.exp(-1e10 * (t - 0.3003) ** 2), 0, x, np.sqrt(np.pi) * 1e-5 * 0.6997),
            (2e4, -1e4, 1 / (1 + x**2), np.arctan(1e4) / 1e4),
        ),
    ],
)
def test_what_falls_between_the_nodes_is_not_lost(rate, start, cost, exact):
    problem = ControlProblem({x: rate}, {x: start}, 1, time=t, running_cost=cost)
    assert problem.compile().simulate().cost == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_state_at_rest_does_not_hide_its_gradient():
    data = Measurement(x, [1, 2, 3], 1)
    problem = ControlProblem({x: a - x}, {x: 0}, 1000, parameters={a: 0}, measurements=data)
    assert problem.compile().gradient()[a] == pytest.approx(np.expm1([-1, -2, -3]).sum(), rel=1e-6)
