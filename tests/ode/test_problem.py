"""How problems may be written, and what is refused."""

import math

import numpy as np
import pytest
import sympy as sp
from marks import slow
from problems import k, t, u, v, x

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

GOOD = {
    "dynamics": {x: -k * x + u},
    "initial": {x: 1},
    "horizon": 1,
    "controls": [u],
    "parameters": {k: 1},
}


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"dynamics": {x: v}}, "Unknown symbol v in the dynamics of x"),
        ({"dynamics": {x: t}}, "Unknown symbol t"),
        ({"dynamics": {x: "x + 1"}}, "SymPy expression"),
        ({"dynamics": {x: sp.Symbol("x", real=True)}}, "differ in assumptions"),
        ({"dynamics": {}}, "number of states"),
        ({"initial": {}}, "lacks a value for x"),
        ({"initial": {x: u}}, "Unknown symbol u in the initial value"),
        ({"initial": {x: math.nan}}, "NaN"),
        ({"horizon": -1}, "must be positive"),
        ({"horizon": math.inf}, "infinite"),
        ({"controls": u}, r"list or tuple, as in \[u\]"),
        ({"controls": [u, x]}, "declared twice"),
        ({"free": [v]}, "Unknown symbol v in free"),
        ({"bounds": {x: (1, 0)}}, "lower <= upper"),
        ({"bounds": {u: (1, 0)}}, "lower <= upper"),
        ({"terminal_constraints": [x == 0]}, "sympy.Eq"),
        ({"path_constraints": [sp.Ne(x, 0)]}, "takes relations"),
        ({"measurements": [symlmm.Measurement(x, [2], [0])]}, "between 0 and the horizon"),
        (
            {"measurements": [symlmm.Measurement(x, [1], [0])], "horizon": k},
            "horizon that is a number",
        ),
    ],
)
def test_bad_problems(changes, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.ControlProblem(**GOOD | changes)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"steps": 0}, "steps must lie"),
        ({"steps": 10**15}, "limit"),
        ({"steps": 10, "rtol": 1e-6}, "only one of"),
        ({"steps": 10, "controls": symlmm.Spline(20, 0)}, "fewer intervals"),
        ({"controls": "cubic"}, "Spline or 'nodal'"),
        ({"scheme": "bdf7"}, "not zero-stable"),
        ({"scheme": symlmm.Scheme((0,), (0, 1))}, "not consistent"),
        ({"scheme": "ab2", "rtol": 1e-6}, "'bdf1' to 'bdf6'"),
        ({"rtol": 0}, "rtol must lie"),
        ({"rtol": 1e-6, "atol": 0}, "atol must be positive"),
        ({"rtol": 1e-6, "controls": "nodal"}, "fixed nodes"),
        ({"times": [0, 0.5, 0.5, 1]}, "increase strictly"),
        ({"times": [0, 0.5]}, "end at the horizon"),
        ({"history": {}}, "lacks a function"),
        ({"history": {x: 1}, "rtol": 1e-6}, "equal steps"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.ControlProblem(**GOOD).compile(**options)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda s: s.simulate(), "lack the control u.*23 coefficients"),
        (lambda s: s.simulate({u: [1, 2]}), r"shape \(2,\).*\(23,\)"),
        (lambda s: s.simulate({u: 0, x: 2}), "make that a parameter"),
        (lambda s: s.simulate({u: 0, k: [1, 2]}), "single number"),
        (lambda s: s.simulate({u: 1j}), "complex"),
        (lambda s: s.simulate({u: 0}, times=[1.1]), "between 0 and the horizon"),
        (lambda s: s.value_and_grad(np.zeros(22)), "give 23 numbers"),
        (lambda s: s.value_and_grad(np.zeros((23, 5))), "23 columns"),
        (lambda s: s.value_and_grad(np.full(23, np.nan)), "NaN at index 0"),
        (lambda s: s.optimize({u: 0}, method="simplex"), "method must be one of"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(symlmm.InputError, match=message):
        call(symlmm.ControlProblem(**GOOD).compile())


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([0, 1], [1, 2, 3]), "shape"),
        (([0, 1], [None, None]), "missing"),
        (([0, 1], [1, math.inf]), "infinite"),
        (([0, 1], [1, 2], -1), "negative"),
        (([], []), "non-empty"),
    ],
)
def test_bad_measurements(arguments, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.Measurement(x, *arguments)


def test_a_newton_failure_gives_the_time_and_a_way_out():
    problem = symlmm.ControlProblem({x: x**2}, {x: 1}, 1)
    with pytest.raises(symlmm.IntegrationError, match=r"Newton.*t = 0\..*more steps"):
        problem.compile("bdf1", steps=1).simulate()


def test_an_explicit_scheme_that_overflows():
    problem = symlmm.ControlProblem({x: -1e6 * x}, {x: 1}, 1)
    with pytest.raises(symlmm.IntegrationError, match=r"infinite at t = 0\.\d+.*use BDF"):
        problem.compile("ab1").simulate()


@pytest.mark.parametrize(
    "name, grid", [("bdf5", {"rtol": 1e-6}), *slow(("bdf4", {"steps": 7}), ("am3", {"steps": 49}))]
)
def test_nothing_is_evaluated_outside_the_horizon(name, grid):
    inside = sp.Piecewise((-k * x, (t >= 0) & (t <= 0.7)))
    problem = symlmm.ControlProblem(
        {x: inside}, {x: 1}, 0.7, time=t, parameters={k: 1}, running_cost=inside
    )
    for adjoint in ("discrete", "continuous"):
        found = problem.compile(name, **grid).gradient(adjoint=adjoint)
        assert found[k] == pytest.approx(-0.7 * np.exp(-0.7), rel=1e-3)


@pytest.mark.parametrize(
    "state, control, time",
    [
        (sp.Function("y")(t), sp.Function("u")(t), None),
        (sp.Symbol("p[0]"), sp.Symbol("*/ double \\"), t),
        *slow(
            (sp.IndexedBase("y")[0], sp.IndexedBase("y")[1], t),
            (sp.Dummy("s"), sp.Symbol("λ", positive=True), t),
        ),
    ],
)
def test_any_variable_gives_the_same_kernel(state, control, time):
    def solver(y, u, time):
        problem = symlmm.ControlProblem(
            {y: u - t * y}, {y: 1}, 1, time=time, controls=[u], terminal_cost=y
        )
        return problem.compile("bdf1", steps=8)

    named, plain = solver(state, control, time), solver(x, u, t)
    assert named.source == plain.source
    assert named.gradient({control: 1})[control] == plain.gradient({u: 1})[u]
    assert "horizon" in str(named.problem) and named.problem.latex()


def test_a_jump_at_a_state_is_located():
    problem = symlmm.ControlProblem(
        {v: 1, x: sp.Heaviside(v - k)}, {v: 0, x: 0}, 1, parameters={k: 0.5}, terminal_cost=x
    )
    solver = problem.compile("bdf1", steps=101)
    assert solver.simulate().cost == pytest.approx(0.5, abs=1e-12)
    assert solver.gradient()[k] == pytest.approx(-1)


def test_changing_numbers_does_not_change_the_kernel():
    first = symlmm.ControlProblem(**GOOD).compile(steps=100)
    second = symlmm.ControlProblem(**GOOD | {"parameters": {k: 2}}).compile(steps=333)
    assert first._sweeps.library is second._sweeps.library
