"""Plain arrays take a shortcut, of which nothing may show but its speed."""

import numpy as np
import pytest
from support import burgers, g, h, m, shallow_water, u

import symlmm
from symlmm.relaxation.engine.runner import Runner

GRID = symlmm.Grid(0, 1, 64)
WAVE = 0.1 * np.sin(2 * np.pi * GRID.x)


def test_it_gives_what_lists_give(monkeypatch):
    solver = shallow_water().compile(grid=GRID, horizon=0.1, epsilon=0.01)
    inputs, target = {h: 1 + WAVE, m: WAVE}, {h: 1 - WAVE, m: 0 * WAVE}
    expected = solver.gradient({key: list(v) for key, v in inputs.items()}, target)
    monkeypatch.delattr(Runner, "gradient")
    found = solver.gradient(inputs, target)
    assert found.cost == expected.cost and list(found) == list(expected) == [h, m, g]
    assert all(np.array_equal(found[key], expected[key]) for key in expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("role", ["initial", "target"])
def test_bad_numbers_are_still_named(role, bad):
    solver = burgers().compile(grid=GRID, horizon=0.1, epsilon=0.01)
    arrays = {"initial": WAVE.copy(), "target": WAVE.copy()}
    solver.gradient({u: arrays["initial"]}, {u: arrays["target"]})
    arrays[role][7] = bad
    with pytest.raises(symlmm.InputError, match=f"The {role} u"):
        solver.gradient({u: arrays["initial"]}, {u: arrays["target"]})


def test_larger_data_are_still_screened():
    solver = burgers().compile(grid=GRID, horizon=1, epsilon=0.01)
    solver.gradient({u: WAVE / 10}, {u: WAVE})
    with pytest.warns(symlmm.SymlmmWarning, match="wave|unstable"):
        solver.gradient({u: 1.3 + WAVE / 10}, {u: WAVE})


def test_a_balance_laws_checks_still_hold():
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + h**2 / 2}, speed=1.5, positive=[h])
    solver = law.compile(grid=GRID, horizon=0.1)
    with pytest.raises(symlmm.SymlmmError, match="speed"):
        solver.gradient({h: 4 + WAVE, m: WAVE}, {h: WAVE, m: WAVE})
