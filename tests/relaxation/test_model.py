import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import burgers, g, h, m, shallow_water, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")


def test_limit_fluxes():
    assert shallow_water().flux == {h: m, m: m**2 / h + g * h**2 / 2}
    rho, momentum = symlmm.broadwell().conserved
    assert symlmm.broadwell(speed=2).flux == {rho: momentum, momentum: momentum**2 / rho + 4 * rho}
    assert symlmm.broadwell(closure="classical").flux[momentum] == momentum**2 / (2 * rho) + rho / 2


def test_models_print():
    assert "F(u) = u**2/2" in str(burgers())
    assert r"\frac{u^{2}}{2}" in burgers()._repr_latex_()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"equilibrium": [u, u]}, r"Q E\(u\) = u fails for u"),
        ({"moments": [[1, 1, 1]]}, r"shape \(1, 2\)"),
        ({"conserved": [u, h], "moments": [[1, 1], [2, 2]]}, "rank 1"),
        ({"velocities": [g, -g]}, "must be numeric"),
        ({"velocities": [0, 0]}, "not all of them zero"),
        ({"equilibrium": [u / 2 + g, u / 2 - g]}, "Unknown symbol g"),
        ({"conserved": ["u"]}, "SymPy symbols"),
        ({"parameters": {u: 1}}, "declared twice"),
    ],
)
def test_bad_models_are_refused(changes, message):
    good = {
        "conserved": [u],
        "velocities": [1, -1],
        "moments": [[1, 1]],
        "equilibrium": [u / 2] * 2,
    }
    with pytest.raises(symlmm.InputError, match=message):
        symlmm.RelaxationModel(**good | changes)


def test_floats_in_a_model_pass_the_moment_check():
    model = symlmm.RelaxationModel([u], [2, 0, -1], [[1, 1, 1]], [0.1 * u, 0.7 * u, 0.2 * u])
    solver = model.compile(grid=symlmm.Grid(0, 1, 50), horizon=0.2, epsilon=0.1)
    assert solver.is_aligned and solver.dt == pytest.approx(0.02)
    with pytest.raises(symlmm.InputError, match="mirrored velocity"):
        model.compile(grid=symlmm.Grid(0, 1, 50, "wall"), horizon=0.2, epsilon=0.1)


@pytest.mark.parametrize(
    "name",
    ["*/ exit(1); /*", "u0\n#error", *slow("y0", "double", "I", "x_{1}", "λ", "f_1", "omega")],
)
def test_any_name_gives_the_same_result(name):
    symbol, parameter, grid = sp.Symbol(name), sp.Symbol(name + "'"), symlmm.Grid(0, 1, 16)

    def solver(state, factor):
        model = symlmm.jin_xin({state: factor * state**2}, speed=1, parameters={factor: 0.5})
        return model.compile(grid=grid, horizon=0.5, epsilon=0.01)

    named, plain = solver(symbol, parameter), solver(u, g)
    assert named.source == plain.source
    found = named.gradient({symbol: grid.x / 2}, {symbol: 0})
    np.testing.assert_array_equal(found[symbol], plain.gradient({u: grid.x / 2}, {u: 0})[u])
    named.simulate({symbol: grid.x / 2}).plot().canvas.draw()


def test_a_wall_finds_the_mass_wherever_it_is_listed():
    model = symlmm.jin_xin({m: m**2 / h + h**2 / 2, h: m}, speed=2)
    solver = model.compile(grid=symlmm.Grid(0, 1, 20, "wall"), horizon=1, epsilon=0.01)
    run = solver.simulate({h: 1, m: 0})
    np.testing.assert_allclose([run[h] - 1, run[m]], 0, atol=1e-14)
