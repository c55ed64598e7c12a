"""`diffusion=`, against closed forms."""

import numpy as np
import pytest
import sympy as sp
from scipy.special import erfc
from support import assert_exact_gradient, slope

import symlmm
from symlmm import BalanceLaw, Grid, Inflow

pytestmark = pytest.mark.usefixtures("quick_compiles")

u, v, x, t, d, k, place = sp.symbols("u v x t d k place")


def errors_of(law, grid_of, horizon, start, exact, sizes, **options):
    errors = []
    for grid in map(grid_of, sizes):
        run = law.compile(grid=grid, horizon=horizon, **options).simulate({u: start})
        errors.append(abs(run[u] - exact(*grid.mesh)).mean())
    return errors


def test_a_viscous_shock_travels_at_order_two():
    law = BalanceLaw({u: u**2 / 2}, 1, {d: 0.02}, diffusion={u: d}, diffusivity=0.03)
    start, end = (lambda x, at=at: (1 - np.tanh((x - at) / 0.08)) / 2 for at in (-0.2, 0.1))
    sizes = [200, 400, 800]
    errors = errors_of(law, lambda n: Grid(-1, 1, n, "outflow"), 0.6, start, end, sizes)
    assert slope(sizes, errors) == pytest.approx(2, abs=0.3)
    solver = law.compile(grid=Grid(-1, 1, 50, "outflow"), horizon=0.6)
    for wrong in (0.031, -0.001):
        with pytest.raises(symlmm.IntegrationError, match=r"above the law's diffusivity of 0\.03"):
            solver.simulate({u: 0, d: wrong})


@pytest.mark.slow
def test_an_inflow_holds_its_value_as_in_ogata_and_bankss_solution():
    def exact(x):
        width = 2 * np.sqrt(0.02 * 0.6)
        return (erfc((x - 0.6) / width) + np.exp(x / 0.02) * erfc((x + 0.6) / width)) / 2

    law, sizes = BalanceLaw({u: u}, 1, diffusion={u: 0.02}), [400, 800, 1600]
    errors = errors_of(law, lambda n: Grid(0, 2, n, (Inflow({u: 1}), "open")), 0.6, 0, exact, sizes)
    assert slope(sizes, errors) == pytest.approx(2, abs=0.3) and errors[0] < 1e-4


@pytest.mark.slow
def test_nothing_diffuses_through_an_open_side():
    """Then the steady state of u_x = d u_xx − k u has Wehner and Wilhelm's form."""
    law = BalanceLaw({u: u}, 1, source={u: -2 * u}, diffusion={u: 0.1})
    solver = law.compile(grid=Grid(0, 1, 100, (Inflow({u: 1}), "open")), horizon=12)
    rates = np.roots([0.1, -1, -2])
    weights = np.linalg.solve([[1, 1], rates * np.exp(rates)], [1, 0])
    read = solver.simulate({u: 0}, gauges=[0, 1], gauge_times=[12]).gauges[u][0]
    np.testing.assert_allclose(read, [1, weights @ np.exp(rates)], rtol=1e-3)


@pytest.mark.parametrize("term", [2 * u, (1, u**2)])
@pytest.mark.slow
def test_barenblatts_mound_spreads(term):
    def mound(time):
        return lambda x: np.maximum(0, 1 - x**2 / 12 / time ** (2 / 3)) / time ** (1 / 3)

    law = BalanceLaw({u: 0}, 1e-9, diffusion={u: term}, diffusivity=2, positive=[u])
    (error,) = errors_of(law, lambda n: Grid(-6, 6, n, "wall"), 1, mound(1), mound(2), [200])
    assert error < 1e-4


@pytest.mark.slow
def test_a_mode_decays_in_the_plane_at_order_two():
    def mode(time):
        decay = np.exp(-0.1 * 5 * np.pi**2 * time)
        return lambda x, y: (
            decay * np.sin(2 * np.pi * (x - time / 2)) * np.cos(np.pi * (y + time / 3))
        )

    law, sizes = BalanceLaw({u: (u / 2, -u / 3)}, 0.5, diffusion={u: 0.1}), [32, 64, 128]
    errors = errors_of(
        law, lambda n: Grid((0, 0), (1, 2), n), 0.1, mode(0), mode(0.1), sizes, limiter=False
    )
    assert slope(sizes, errors) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
def test_a_steady_profile_is_kept_where_diffusion_balances_the_flux():
    law = BalanceLaw({u: u}, 1, space=x, diffusion={u: sp.S.Half}, steady={u: sp.exp(2 * x)})
    solver = law.compile(grid=Grid(0, 1, 20, "open"), horizon=1)
    np.testing.assert_allclose(
        solver.simulate({u: sp.exp(2 * x)})[u], np.exp(2 * solver.grid.x), 1e-13
    )
    with pytest.raises(symlmm.InputError, match="not steady"):
        BalanceLaw({u: u}, 1, space=x, diffusion={u: 1}, steady={u: sp.exp(2 * x)})


@pytest.mark.slow
def test_a_column_with_all_features_has_its_exact_gradient():
    q, porosity = sp.Function("q")(t), sp.Function("porosity")(x)
    c = u / (porosity + k * u)
    law = BalanceLaw(
        {u: 2 * c}, 5, {d: 0.02, place: 3, k: 0.3}, space=x, time=t, fields=[porosity],
        controls=[q], diffusion={u: (d * porosity, c)}, diffusivity=0.05,
        source={u: q * sp.DiracDelta(x - place)},
    )  # fmt: skip
    grid = Grid(0, 10, 60, (Inflow({u: k * sp.exp(-((t - 1) ** 2))}), "open"))
    solver = law.compile(grid=grid, horizon=3, controls=symlmm.Spline(3, 1))
    seen = [symlmm.Measurement(u, np.linspace(0, 3, 7), 0.1, at=at) for at in (0, 0.05, 6, 10)]
    inputs = {u: 0.1 + np.sin(grid.x) / 20, porosity: 1 + np.cos(grid.x) / 5, d: 0.02, place: 3.0}
    inputs |= {q: np.array([0, 1, 0.3, 0.5]), k: 0.3}
    costs = {"measurements": seen, "running_cost": u * q**2}
    assert_exact_gradient(lambda given: solver.gradient(given, **costs), inputs, 1e-6, 1e-6)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"diffusion": {u: d}}, "state diffusivity="),
        ({"diffusion": {u: (1, u**2)}}, "state diffusivity="),
        ({"diffusion": {u: -1}}, "sharpens"),
        ({"diffusion": {u: (1, 2)}}, "must hold a conserved variable"),
        ({"diffusion": {u: (1, u, u)}}, "or a pair"),
        ({"diffusion": {v: 1}}, "Unknown symbol v"),
        ({"diffusion": {u: d}, "diffusivity": 0}, "diffusivity must be positive"),
    ],
)
def test_wrong_diffusion_is_refused(keywords, message):
    with pytest.raises(symlmm.InputError, match=message):
        BalanceLaw({u: u}, 1, {d: 1}, **keywords)
