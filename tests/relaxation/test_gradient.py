"""The discrete adjoint is the derivative of what was computed; the continuous one tends to it."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import assert_exact_gradient, burgers, g, h, m, shallow_water, slope, u

import symlmm

t, k, data = sp.symbols("t k data")
MODELS = {
    "traffic": symlmm.jin_xin({u: k * u * (1 - u)}, speed=1.5, parameters={k: 0.8}),
    "water": shallow_water(),
    "broadwell": symlmm.broadwell(closure="classical"),
}


def boundary(kind, model):
    if not kind.startswith("inflow"):
        return kind if "-" not in kind else tuple(kind.split("-"))
    scale = sp.Mul(*model.parameters)
    values = dict(zip(model.conserved, (0.9 + scale * sp.sin(t) / 10, 0.1), strict=False))
    return symlmm.Inflow(values, time=t), "wall"


def smooth_inputs(model, grid):
    fields = (0.9 + 0.1 * np.sin(2 * np.pi * grid.x), 0.1 * np.cos(2 * np.pi * grid.x))
    return dict(zip(model.conserved, fields, strict=False)) | model.parameters


@pytest.mark.parametrize("kind", ["periodic", "wall", "outflow", "outflow-wall", "inflow"])
@pytest.mark.parametrize(
    "name, scheme",
    [
        ("traffic", "bdf2"),
        ("water", "bdf2"),
        *slow(
            ("broadwell", "bdf2"), ("traffic", "bdf1"), ("traffic", "bdf3"), ("broadwell", "bdf5")
        ),
    ],
)
def test_taylor(name, scheme, kind):
    model = MODELS[name]
    grid = symlmm.Grid(0, 1, 48, boundary(kind, model))
    inputs = smooth_inputs(model, grid)
    target = dict.fromkeys(model.conserved, grid.x)
    for steps in (None, 1, 2, 7, 23):  # aligned with a partial step, then interpolated
        horizon = 0.21 if steps is None else 0.013 * steps
        solver = model.compile(scheme, grid=grid, horizon=horizon, epsilon=0.1, steps=steps)
        assert solver.check_gradient(inputs, target).order == pytest.approx(2, abs=0.3)
        assert_exact_gradient(lambda given, s=solver: s.gradient(given, target), inputs)


@pytest.mark.parametrize("flux", [u**2 / 2, *slow(sp.sin(u), u**2 / (u**2 + (1 - u) ** 2 / 2) / 3)])
@pytest.mark.parametrize("epsilon", [0, 1e-2])
@pytest.mark.filterwarnings("ignore:The flux is not convex")
def test_every_entry_agrees_with_central_differences(flux, epsilon):
    grid = symlmm.Grid(0, 1, 20)
    solver = symlmm.jin_xin({u: flux}, speed=1).compile(grid=grid, horizon=1, epsilon=epsilon)
    start, target = 0.4 + 0.3 * np.sin(2 * np.pi * grid.x), {u: grid.x}
    found = solver.gradient({u: start}, target)

    def cost(values):
        return grid.dx / 2 * np.sum((solver.simulate({u: values})[u] - grid.x) ** 2)

    differences = [(cost(start + e) - cost(start - e)) / 2e-5 for e in 1e-5 * np.eye(20)]
    assert found.cost == pytest.approx(cost(start), rel=1e-14)
    np.testing.assert_allclose(found[u], differences, atol=1e-7 * abs(found[u]).max())


@pytest.mark.usefixtures("shipped_flags")
def test_the_taylor_test_can_fail():
    grid = symlmm.Grid(0, 1, 20)
    solver = burgers().compile(grid=grid, horizon=0.5, epsilon=0.01)
    check = solver.check_gradient({u: np.sin(6 * grid.x) / 2}, {u: 1}, adjoint="continuous")
    assert not check and check.order == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("order", [2, *slow(1, 3, 4)])
def test_the_continuous_gradient_converges_at_the_schemes_order(order):
    model, cells, gaps = MODELS["traffic"], [64, 128, 256], []
    for count in cells:
        grid = symlmm.Grid(0, 1, count)
        solver = model.compile(f"bdf{order}", grid=grid, horizon=0.5 + 0.4 / count, epsilon=0.3)
        one, other = (
            solver.gradient(
                smooth_inputs(model, grid), {u: np.cos(2 * np.pi * grid.x)}, adjoint=kind
            )
            for kind in ("discrete", "continuous")
        )
        gaps.append(max(abs(one[u] - other[u]).max() / grid.dx, abs(one[k] - other[k])))
    assert slope(cells, gaps) > order - 0.3


@pytest.mark.parametrize("kind", ["wall", "outflow", "inflow"])
def test_the_continuous_gradient_converges_with_boundaries(kind):
    model, gaps = MODELS["water"], []
    for count in (100, 400):
        grid = symlmm.Grid(0, 1, count, boundary(kind, model))
        solver = model.compile(grid=grid, horizon=0.5, epsilon=0.05)
        one, other = (
            solver.gradient(smooth_inputs(model, grid), {h: 1, m: 0}, adjoint=adjoint)
            for adjoint in ("discrete", "continuous")
        )
        gaps.append(
            np.array(
                [abs(one[key] - other[key]).sum() for key in (h, m)] + [abs(one[g] - other[g])]
            )
        )
    assert (gaps[1] < gaps[0] / 2.5).all()


@pytest.mark.parametrize("by_populations", [False, True])
def test_a_density_in_final_state_initial_state_data_and_parameters(by_populations):
    model, grid = MODELS["water"], symlmm.Grid(0, 1, 40, "wall")
    solver = model.compile(grid=grid, horizon=0.3, epsilon=0.01)
    density = (m / h - data) ** 4 + g * sp.log(h) * model.initial[h] ** 2
    inputs = smooth_inputs(model, grid) | {data: grid.x}
    start = inputs[h]
    if by_populations:
        inputs = dict(zip(model.populations, (start / 2, start / 2, grid.x, -grid.x), strict=True))
        inputs |= {data: grid.x, g: 1.0}
    run = solver.simulate({key: value for key, value in inputs.items() if key != data})
    total = (run[m] / run[h] - grid.x) ** 4 + np.log(run[h]) * start**2 + (run[h] - 1) ** 2 / 2

    def gradient(given):
        return solver.gradient(given, target={h: 1}, cost=density)

    assert gradient(inputs).cost == pytest.approx(grid.dx * total.sum(), rel=1e-13)
    assert_exact_gradient(gradient, inputs)


def test_an_input_that_is_one_number_has_one_derivative():
    grid = symlmm.Grid(0, 1, 30, "wall")
    solver = MODELS["water"].compile(grid=grid, horizon=0.3, epsilon=0.01)
    inputs = {h: 1.1, m: 0.1 * grid.x, g: 0.9}
    assert_exact_gradient(lambda given: solver.gradient(given, {h: grid.x}), inputs)


@pytest.mark.parametrize("kind", ["periodic", "inflow", *slow("wall", "outflow")])
@pytest.mark.parametrize("scheme, steps", [("bdf2", None), ("bdf3", 130)])
def test_tiles_threads_and_checkpoints_change_nothing(kind, scheme, steps, monkeypatch):
    from symlmm.relaxation.engine.schedules import layout

    model = MODELS["traffic"]
    grid = symlmm.Grid(0, 1, 9001, boundary(kind, model))
    inputs = {u: np.random.default_rng(2).uniform(0.3, 0.7, 9001)}

    def results(**options):
        solver = model.compile(
            scheme, grid=grid, horizon=0.03, epsilon=1e-3, steps=steps, **options
        )
        found = [solver.gradient(inputs, {u: 0}, adjoint=a) for a in ("discrete", "continuous")]
        return np.concatenate([[part.cost, part[k], *part[u] / grid.dx] for part in found])

    monkeypatch.setattr(layout, "_SERIAL_WORK", 0)
    monkeypatch.setattr(layout, "_CACHED_TAPE_BYTES", 0)
    tiled = results(threads=1)
    np.testing.assert_array_equal(results(threads=3), tiled)
    np.testing.assert_array_equal(results(threads=1, memory_limit=4.5e6 if steps else 2.9e6), tiled)
    monkeypatch.setattr(layout, "_CACHED_TAPE_BYTES", 1e9)
    np.testing.assert_allclose(results(), tiled, rtol=0, atol=1e-12)
    monkeypatch.setattr(layout, "_LINE_TILE_BYTES", 10**9)
    np.testing.assert_allclose(results(), tiled, rtol=0, atol=1e-12)
