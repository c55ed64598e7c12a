"""Looped formulas and sparse elimination, against SciPy and against the plain kernel."""

import large
import numpy as np
import pytest
import sympy as sp
from large import c, k, t, y
from marks import slow
from scipy.integrate import solve_ivp

import symlmm
from symlmm.ode.statement import shapes

pytestmark = pytest.mark.usefixtures("quick_compiles")


@pytest.mark.parametrize(
    "build, size", [(large.hub, 60), *slow((large.sheet, 14), (large.network, 90))]
)
def test_a_sparse_system_agrees_with_scipy(build, size):
    problem = build(size)
    solver = problem.compile("bdf", rtol=1e-9)
    assert "sparse elimination" in solver.source and "Repeated term" in solver.source
    plain = {x: sp.Dummy() for x in problem.states}
    rates = [rate.xreplace(plain | problem.parameters) for rate in problem.dynamics.values()]
    rates, start = sp.lambdify([[*plain.values()]], rates), [*map(float, problem.initial.values())]
    peer = solve_ivp(
        lambda _, state: rates(state),
        (0, float(problem.horizon)),
        start,
        "LSODA",
        rtol=1e-10,
        atol=1e-13,
    )
    run = solver.simulate()
    np.testing.assert_allclose([run[x][-1] for x in problem.states], peer.y[:, -1], atol=1e-7)
    assert solver.check_gradient()


@pytest.mark.slow
def test_sensitivities_through_loops_agree_with_the_adjoint():
    solver = large.sheet(14).compile("bdf", rtol=1e-6)
    found, run, other = solver.sensitivities(), solver.simulate(), y[14**2 // 2 + 3]
    slopes = [found[y[0]][key][-1] + 2 * run[other][-1] * found[other][key][-1] for key in (k, c)]
    np.testing.assert_allclose(slopes, [*solver.gradient().values()], rtol=1e-9)


@pytest.mark.slow
def test_loops_give_what_written_out_formulas_give(monkeypatch):
    rates, u = sp.symbols("r:12"), sp.Symbol("u")
    dynamics = {
        y[i]: u * sp.Heaviside(t - c) * sp.cos(t * y[i]) - rates[i] * y[i] * y[(i + 1) % 12] + i * k
        for i in range(12)
    }

    def results():
        problem = symlmm.ControlProblem(
            dynamics, dict.fromkeys(dynamics, 1) | {y[3]: k**2}, 2 * k, time=t, controls=[u],
            parameters={k: 0.5, c: 0.4} | dict.fromkeys(rates, 2), terminal_cost=y[0] * y[5],
        )  # fmt: skip
        found = problem.compile("bdf4", rtol=1e-10).gradient({u: np.cos})
        return len(problem.shapes), np.hstack([found.cost, *found.values()])

    plain = results()
    monkeypatch.setattr(shapes, "FEWEST_STATES", 0)
    looped = results()
    assert (plain[0], looped[0]) == (0, 3)
    np.testing.assert_allclose(looped[1], plain[1], rtol=1e-7, atol=1e-10)


def test_a_bad_term_among_many_is_still_named():
    dynamics = {y[i]: -y[i] + sp.Symbol("z") * int(i == 57) for i in range(60)}
    with pytest.raises(symlmm.InputError, match=r"Unknown symbol z in the dynamics of y\[57\]"):
        symlmm.ControlProblem(dynamics, dict.fromkeys(dynamics, 1), 1)
