import math

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from support import burgers, g, h, m, shallow_water, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRID = symlmm.Grid(0, 1, 8)
CLEAN = np.array([0.0, 1, 0, -1, 1, 1, 0, 0])
OPTIONS = {"grid": GRID, "horizon": 0.5, "epsilon": 0.1}


@pytest.fixture(scope="module")
def solver():
    return burgers().compile(**OPTIONS)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "form",
    [
        list,
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 3)[::3],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.frombuffer(b"\0" + a.tobytes(), offset=1),
        read_only,
        lambda a: pd.Series(a, index=range(8, 0, -1)),
        lambda a: [sp.Rational(int(v)) for v in a],
        lambda a: lambda x: a[(8 * x).astype(int)],
        lambda a: lambda x: a[math.floor(8 * x)],
    ],
)
def test_every_form_of_an_array_gives_the_same_bits(solver, form):
    clean, other = (solver.gradient({u: f(CLEAN)}, {u: f(2 * CLEAN)}) for f in (np.array, form))
    assert clean.cost == other.cost
    np.testing.assert_array_equal(clean[u], other[u])


def test_inputs_and_earlier_results_are_left_alone(solver):
    start, target = CLEAN / 2, CLEAN / 3
    results = [solver.simulate({u: start}), solver.gradient({u: start}, {u: target})]
    results.append(solver.optimize({u: start}, {u: target}, iterations=0))
    copies = [result[u].copy() for result in results]
    solver.optimize({u: start}, {u: target}, iterations=3)
    np.testing.assert_array_equal([start, target], [CLEAN / 2, CLEAN / 3])
    start[:] = 0
    np.testing.assert_array_equal([result[u] for result in results], copies)


@pytest.mark.parametrize(
    "value, message",
    [
        (np.zeros(7), r"u has shape \(7,\).*\(8,\)"),
        (np.zeros((8, 1)), r"shape \(8, 1\)"),
        ([], "u is empty"),
        (CLEAN + 1j, "u must be real.*complex"),
        (np.where(CLEAN < 0, np.nan, 0), "u is NaN at index 3"),
        (np.where(CLEAN < 0, np.inf, 0), "u is infinite at index 3"),
        (np.ma.masked_less(CLEAN, 0), "u is NaN at index 3"),
        ("0.5", "u must be real"),
        (None, "u must be real"),
        (g, "Unknown symbol g in the initial u|target u must be real"),
        ([[1], [1, 2]], "u must be real"),
        (lambda x, y: x, "is a function that fails"),
    ],
)
def test_bad_fields_are_refused_by_name(solver, value, message):
    solver.simulate({u: CLEAN})
    with pytest.raises(symlmm.InputError, match=message):
        solver.simulate({u: value})
    with pytest.raises(symlmm.InputError, match=message):
        solver.gradient({u: CLEAN}, target={u: value})


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda s: s.simulate({u: 0, h: 1}), "Unknown symbol h"),
        (lambda s: s.simulate({"u": 0}), "not the string"),
        (lambda s: s.simulate({sp.Symbol("u", real=True): 0}), "differ in assumptions"),
        (lambda s: s.simulate({}), "lack u"),
        (lambda s: s.simulate(CLEAN), "must be a dict"),
        (lambda s: s.simulate({u: 0, s.model.populations[0]: 0}), "not both"),
        (lambda s: s.simulate({u: 0})[h], "Unknown symbol h"),
        (lambda s: s.simulate({u: 0}, snapshots=[2.0]), "between 0 and 0.5"),
        (lambda s: s.gradient({u: 0}), "no cost"),
        (lambda s: s.gradient({u: 0}, {h: 0}), "Unknown symbol h in target"),
        (lambda s: s.gradient({u: 0}, cost=u * h), "Unknown symbol h in the cost"),
        (lambda s: s.gradient({u: -0.1}, cost=sp.log(u)), "logarithm"),
        (lambda s: s.gradient({u: 0}, {u: 0}, adjoint="exact"), "'discrete', 'continuous'"),
        (lambda s: s.optimize({u: 0}, {u: 0}, method="newton"), "'lbfgs', 'bb'"),
        (lambda s: s.optimize({u: 0}, {u: 0}, bounds={u: (1, 0)}), "lower <= upper"),
        (lambda s: s.optimize({u: 0}, {u: 0}, controls=[h]), "Unknown symbol h"),
    ],
)
def test_bad_calls_are_refused(solver, call, message):
    with pytest.raises(symlmm.SymlmmError, match=message):
        call(solver)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"epsilon": -1}, "epsilon.*negative"),
        ({"epsilon": math.nan}, "epsilon is NaN"),
        ({"horizon": 0}, "horizon must be positive"),
        ({"horizon": 1e300}, "over the limit"),
        ({"steps": 10**12}, "limit"),
        ({"steps": 2.5}, "whole number"),
        ({"horizon": 1e9, "steps": 1}, "Use more steps"),
        ({"grid": symlmm.Grid(0, 1, 2, "wall"), "scheme": "bdf4"}, "more cells"),
        ({"grid": symlmm.Grid(0, 1, 2 * 10**9), "memory_limit": 1e9}, r"needs at least .* GB"),
        ({"grid": symlmm.Grid((0, 0), (1, 1), 8)}, "2 dimension"),
        (
            {"grid": symlmm.Grid(0, 1, 8, symlmm.Inflow({h: 1}))},
            "Inflow needs values for some of u",
        ),
        ({"scheme": "ab2"}, "BDF form"),
        ({"scheme": "am2"}, "stiff source"),
        ({"scheme": "bdf7"}, "not zero-stable"),
        ({"threads": 0}, "threads"),
        ({"comm": 2}, "mpi4py communicator"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(symlmm.InputError, match=message):
        burgers().compile(**OPTIONS | changes)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((1, 0, 8), "upper must lie above"),
        ((0, 1, 0), "cells"),
        ((0, 1, 10**30), "limit"),
        (((0, 0), (1, 1), (10**6, 10**6)), "limit"),
        ((0, (1, 1), 8), "three pairs"),
        ((0, 1, 8, "free"), "'periodic', 'outflow', 'open', 'wall'"),
        ((0, 1, 8, ("periodic", "wall")), "both sides"),
        ((0, 1, 8, {"left": "wall"}), "left, right"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.Grid(*arguments)


def test_a_gradient_that_cannot_fit_says_what_it_needs():
    grid = symlmm.Grid(0, 1, 100_000)
    solver = burgers().compile(grid=grid, horizon=1, epsilon=0.1, memory_limit=1.2e7)
    with pytest.raises(symlmm.InputError, match=r"gradient needs at least [\d.]+ MB"):
        solver.gradient({u: 0}, {u: 1})


def test_a_state_outside_the_models_domain_is_an_error():
    with pytest.raises(symlmm.IntegrationError, match="no finite derivative"):
        shallow_water().compile(**OPTIONS).simulate({h: 0, m: 0})


def test_slips_with_sympy_and_results(solver):
    run, x = solver.simulate({u: lambda x: sp.sin(x) / 2}), sp.Symbol("x")
    np.testing.assert_allclose(run[u], solver.simulate({u: np.sin(GRID.x) / 2})[u], rtol=1e-14)
    for slip, advice in (
        (lambda: run.snapshots[u], "snapshots="),
        (lambda: solver.simulate(run), "To continue a run"),
        (lambda: solver.simulate({u: sp.sin(x)}), "lambdify"),
        (lambda: solver.gradient({u: 0}, cost=x * u), "among the inputs"),
    ):
        with pytest.raises(symlmm.InputError, match=advice):
            slip()
    best = solver.optimize({u: 0}, {u: 0.1}, iterations=2)
    np.testing.assert_array_equal(solver.simulate(best)[u], best.run[u])
