"""The interface of release 0.1.0, which every later one keeps. Add to these lists; never remove."""

import inspect
import runpy
import sys
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec

import numpy as np
import problems
import pytest
import sympy as sp
from problems import k, t, u, x
from support import burgers, g, h, m, shallow_water

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

NAMES = """Scheme bdf adams_bashforth adams_moulton nystrom milne_simpson ssp2 derive_scheme
    derive_adjoint plot_stability convergence_study RelaxationModel jin_xin broadwell Grid Inflow
    ControlProblem Spline Measurement interop SymlmmError InputError CompilerError IntegrationError
    SymlmmWarning"""
SCHEME = """a b alpha beta rho sigma steps order error_constant is_explicit has_bdf_form
    is_zero_stable stability_angle stability_interval ssp_coefficient free_symbols latex()"""
ADJOINT = """scheme lagrangian discrete continuous optimality residual continuous_residual
    variants_agree multiplier_order costate_order latex()"""
MODEL = """conserved velocities moments equilibrium parameters populations initial flux dimension
    latex()"""
PROBLEM = """dynamics initial horizon time controls parameters free bounds running_cost
    terminal_cost terminal_constraints path_constraints measurements states latex()"""
OPTIMUM = "cost run success message violation history iterations evaluations plot()"
FUNCTIONS = """exp log erf erfc sin cos tan cot sec csc sinh cosh tanh coth sech csch asin acos atan
    asinh atanh Abs sign Heaviside floor ceiling"""
GRID = symlmm.Grid(0, 1, 8)


def call(function, ordered, **keywords):
    """Call with the `ordered` arguments by position, then by name. More may follow them."""
    assert list(inspect.signature(function).parameters)[: len(ordered)] == list(ordered)
    function(*ordered.values(), **keywords)
    return function(**ordered, **keywords)


def assert_has(thing, attributes, keys=()):
    """Read each attribute, call those that end in (), and look up the keys of a result."""
    for name in attributes.split():
        value = getattr(thing, name.removesuffix("()"))
        if name.endswith("()"):
            assert value() is not None, name
        else:
            assert not inspect.ismethod(value), name
    for key in keys:
        assert isinstance(thing, Mapping) and np.isfinite(thing[key]).all()
        with pytest.raises(TypeError):
            thing[key] = 0


def assert_optimizes(optimize, simulate, **options):
    seen = []

    def stop(point):
        seen.append(point)
        return True

    best = optimize(
        method="lbfgs", iterations=5, tolerance=1e-12, adjoint="discrete", callback=stop,
        progress=False, **options,
    )  # fmt: skip
    assert_has(best, OPTIMUM, [u])
    assert_has(seen[0], "iteration cost violation", [u])
    assert best.iterations == 1
    np.testing.assert_array_equal(simulate(best)[u], best.run[u])
    return best


def assert_passed(check):
    assert_has(check, "steps remainders order passed")
    assert check and check.passed


def assert_exports(solver, folder):
    paths = call(solver.export, {"folder": folder, "name": "kept"})
    assert sorted(paths) == sorted(folder.iterdir()) and folder / "kept.c" in paths


@pytest.fixture(scope="module")
def wave():
    return call(
        burgers().compile, {"scheme": "bdf2"},
        grid=GRID, horizon=0.5, epsilon=0.1, steps=4, threads=1, memory_limit=1e8, comm=None,
    )  # fmt: skip


@pytest.fixture(scope="module")
def ode():
    options = {"steps": 40, "controls": symlmm.Spline(4, 1), "threads": 1}
    return call(problems.hager().compile, {"scheme": "bdf4"}, **options)


def test_names():
    assert set(NAMES.split()) <= set(symlmm.__all__) & set(dir(symlmm))
    for error in (symlmm.InputError, symlmm.CompilerError, symlmm.IntegrationError):
        assert issubclass(error, symlmm.SymlmmError)
    assert issubclass(symlmm.InputError, ValueError) and issubclass(symlmm.SymlmmWarning, Warning)


@pytest.mark.parametrize(
    "family", ["bdf", "adams_bashforth", "adams_moulton", "nystrom", "milne_simpson", "ssp2"]
)
def test_families(family):
    scheme = call(getattr(symlmm, family), {"steps": 3})
    assert isinstance(scheme, symlmm.Scheme) and scheme.steps == 3


def test_schemes():
    scheme = call(symlmm.Scheme, {"a": [-1], "b": [0.5, 0.5]})
    assert_has(scheme, SCHEME)
    assert scheme.b[0] == sp.Rational(1, 2)
    same = call(symlmm.Scheme.from_alpha_beta, {"alpha": scheme.alpha, "beta": scheme.beta})
    family = call(symlmm.derive_scheme, {"a": [-1], "b": [None, k]})
    member = call(family.subs, {"values": {k: sp.Rational(1, 2)}})
    assert (same.a, same.b) == (member.a, member.b) == (scheme.a, scheme.b)
    assert call(symlmm.plot_stability, {"scheme": "ab2"}).axes


def test_adjoints():
    adjoint = call(symlmm.derive_adjoint, {"scheme": "ab2"})
    assert_has(adjoint, ADJOINT)
    assert len(call(adjoint.end_weights, {"count": 3})) == 3
    family = symlmm.derive_adjoint(symlmm.derive_scheme([None, k], [None, None, None]))
    assert call(family.order_conditions, {"order": 2})
    assert_has(family, "agreement_conditions()")
    assert [symlmm.derive_adjoint(name).scheme.order for name in ("bdf3", "AM(4)")] == [3, 5]


def test_a_convergence_study():
    ordered = {"problem": problems.hager(), "scheme": "bdf4", "inputs": {u: np.cos}}
    study = call(symlmm.convergence_study, ordered, steps=(20, 40), controls=symlmm.Spline(1, 3))
    assert_has(study, "steps errors orders predicted plot()")


def test_models():
    stated = {
        "conserved": [u], "velocities": [1, -1], "moments": [[1, 1]],
        "equilibrium": [(u + k * u) / 2, (u - k * u) / 2], "parameters": {k: 0.5},
    }  # fmt: skip
    for model in (
        call(symlmm.RelaxationModel, stated),
        call(symlmm.jin_xin, {"flux": {u: k * u}, "speed": 1, "parameters": {k: 0.5}}),
        call(symlmm.broadwell, {"speed": 1, "closure": "classical"}),
    ):
        assert_has(model, MODEL)
        assert all(model.initial[key] != model.flux[key] for key in model.conserved)


def test_grids():
    inflow = call(symlmm.Inflow, {"values": {u: t * x}}, time=t, position=x)
    sides = ((inflow, "outflow"), "wall")
    grid = call(symlmm.Grid, {"lower": (0, 0), "upper": (2, 1), "cells": (8, 4), "boundary": sides})
    assert_has(grid, "x y dx dy mesh cells shape cell_volume")


def test_a_relaxation_solver(wave, tmp_path):
    assert_has(wave, "model scheme grid local_grid horizon epsilon steps dt is_aligned source")
    found = call(wave.stability, {"states": {u: 0.5}})
    assert_has(found, "growth amplification wave_speed subcharacteristic")
    assert_exports(wave, tmp_path)


@pytest.mark.parametrize("snapshots, count", [(True, 5), (3, 3), ([0.5, 0.1, 0.12], 2)])
def test_relaxation_runs(wave, snapshots, count):
    given = {"inputs": {u: GRID.x / 2}}
    run = call(wave.simulate, given, snapshots=snapshots)
    back = call(wave.adjoint, given | {"terminal": {u: 1}}, adjoint="discrete", snapshots=snapshots)
    assert_has(run, "snapshots t plot()", [u, *wave.model.populations])
    assert_has(back, "snapshots t plot()", [u])
    assert len(run.t) == len(run.snapshots[u]) == len(back.snapshots[u]) == count


def test_relaxation_gradients_and_optima(wave):
    given, cost = {"inputs": {u: GRID.x / 2}, "target": {u: 0.1}}, u**2
    assert_has(call(wave.gradient, given, cost=cost, adjoint="continuous"), "cost", [u])
    assert_passed(call(wave.check_gradient, given, cost=cost, adjoint="discrete", seed=1))
    options = {"cost": cost, "controls": [u], "bounds": {u: (-1, 1)}, "tv_filter": False}
    assert_optimizes(partial(call, wave.optimize, given), wave.simulate, **options)


def test_relaxation_derivatives_by_a_parameter():
    solver = shallow_water().compile(grid=GRID, horizon=0.1, epsilon=0.1)
    inputs = {h: 1 + GRID.x / 5, m: 0}
    assert_has(solver.gradient(inputs, {h: 1}), "cost", [h, m, g])
    assert_has(solver.adjoint(inputs, {h: 1, m: 0}), "t", [h, m, g])


@pytest.mark.filterwarnings("ignore:The jump")
def test_the_functions_of_formulas(wave):
    terms = [getattr(sp, name)(k) for name in FUNCTIONS.split()]
    terms += [sp.acosh(1 + k), sp.atan2(k, 2), sp.Min(k, 1), sp.Max(k, 0), sp.Mod(k, 0.25)]
    total = sum(terms) + sp.Piecewise((k**3, k > 0), (0, True))
    found = wave.gradient({u: 0, k: 0.4}, cost=total)
    assert found.cost == pytest.approx(float(total.subs(k, 0.4)))


def test_problems():
    spline = call(symlmm.Spline, {"intervals": 4, "degree": 1})
    assert (spline.intervals, spline.degree) == (4, 1)
    stated = {"expression": x, "times": [0.5, 1], "values": [1, 2], "weights": [3, 4]}
    measured = call(symlmm.Measurement, stated)
    assert_has(measured, "expression times values weights")
    problem = call(
        symlmm.ControlProblem, {"dynamics": {x: u - k * t * x}, "initial": {x: 1}, "horizon": 1},
        time=t, controls=[u], parameters={k: 1}, free=[k], bounds={u: (0, 1)}, running_cost=u**2,
        terminal_cost=x, terminal_constraints=[sp.Eq(x, 1)], path_constraints=[x <= 2],
        measurements=[measured],
    )  # fmt: skip
    assert_has(problem, PROBLEM)


@pytest.mark.parametrize(
    "options",
    [
        {"times": np.linspace(0, 1, 41)},
        {"rtol": 1e-6, "atol": 1e-8, "max_steps": 5000},
        {"history": {x: 1}, "adjoint_history": {x: 0}},
    ],
    ids="-".join,
)
def test_ode_settings(options):
    solver = problems.hager().compile("bdf4", **options)
    assert_has(solver, "problem scheme coefficient_count source")
    assert_has(solver.gradient({u: 0}), "cost", [u])


def test_an_ode_solver(ode, tmp_path):
    given = {"inputs": {u: 0.5}}
    assert_has(call(ode.simulate, given, times=[0, 0.5, 1]), "t cost steps plot()", [x, u])
    assert_has(call(ode.gradient, given, adjoint="continuous"), "cost t costate multipliers", [u])
    assert_passed(call(ode.check_gradient, given, adjoint="discrete", seed=1))
    assert_has(assert_optimizes(partial(call, ode.optimize, given), ode.simulate), "costate fitted")
    assert_exports(ode, tmp_path)


def test_flat_vectors_and_ode_parameters():
    problem = symlmm.ControlProblem({x: -k * x + u}, {x: 1}, 1, controls=[u], parameters={k: 1})
    solver = problem.compile()
    assert_has(solver.gradient({u: 0}), "cost", [u, k])
    vector = call(solver.pack, {"inputs": {u: 0.5}})
    np.testing.assert_allclose(call(solver.unpack, {"vector": vector})[u], 0.5)
    cost, slopes = call(solver.value_and_grad, {"vector": vector, "parameters": {k: 2}})
    assert cost == 0 and slopes.shape == vector.shape


def test_the_optimality_system():
    ordered = {"scheme": "am3", "guess": {u: 0}}
    assert_has(call(problems.hager().solve_optimality_system, ordered, steps=40), OPTIMUM, [u])


@pytest.mark.parametrize("package", ["jax", "torch"])
def test_interop(package, ode):
    wrap = getattr(symlmm.interop, f"to_{package}")
    if find_spec(package):
        final = call(wrap, {"solver": ode})({u: np.zeros(5)})
        assert float(final.cost) == pytest.approx(ode.simulate({u: 0}).cost)
    else:
        with pytest.raises(symlmm.SymlmmError, match=f"pip install {package}"):
            wrap(solver=ode)


@pytest.mark.parametrize(
    "line, written",
    [
        ("scheme bdf2 --latex --plot region.png", "region.png"),
        ("paper burgers transport --out there", "there/report.html"),
        ("export stated.py:solver --out there --name kept", "there/kept.c"),
        ("doctor", "."),
    ],
)
def test_the_command_line(line, written, tmp_path, monkeypatch, capsys):
    (tmp_path / "stated.py").write_text("import problems\nsolver = problems.hager().compile()\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["symlmm", *line.split()])
    monkeypatch.setattr(sys, "path", list(sys.path))  # which `export` adds to
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("symlmm", run_name="__main__")
    assert not stop.value.code and capsys.readouterr().out and (tmp_path / written).exists()


@pytest.mark.slow
def test_the_trapezoidal_rule_keeps_its_digits():
    law = symlmm.BalanceLaw(
        {h: m, m: m**2 / h + g * h**2 / 2}, 1.6, {g: 1}, source={m: -m * abs(m)}, positive=[h]
    )
    grid = symlmm.Grid(0, 1, 50, (symlmm.Inflow({m: 0.1}), "outflow"))
    solver = law.compile("trapezoidal", grid=grid, horizon=0.3)
    found = solver.gradient({h: np.where(grid.x < 0.5, 1, 0.3), m: 0}, {h: 0})
    expected = [0.2680661789957251, -0.02061572973783291, 0.016369620243904436]
    np.testing.assert_allclose([found.cost, found[g], found[h][20]], expected, rtol=1e-12)
