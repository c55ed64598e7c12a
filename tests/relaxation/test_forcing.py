"""Forcing that is narrower than a step or a cell, and point sources."""

import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import assert_exact_gradient

import symlmm
from symlmm import BalanceLaw, Grid, Inflow

pytestmark = pytest.mark.usefixtures("quick_compiles")

u, x, y, t, a, b = sp.symbols("u x y t a b")
q = sp.Function("q")(t)


def bell(z, width):
    """Of area 1."""
    return sp.exp(-((z / width) ** 2)) / (width * sp.sqrt(sp.pi))


def mass(law, boundary, inputs=()):
    """After 67 steps."""
    solver = law.compile(grid=Grid(0, 1000, 100, boundary), horizon=399)
    return solver.simulate({u: 0, **dict(inputs)})[u].sum() * solver.grid.dx


@pytest.mark.parametrize(
    "flux, fed",
    [
        (u, bell(t - 201.3, 0.01)),
        *slow(
            (u, sp.Piecewise((10, sp.Mod(t, 100) < 0.025), (0, True))),
            (u, symlmm.Table([7, 7.1, 7.2], [0, 10, 0])(t)),
            (u, 1e3 * (sp.Heaviside(t - 50) - sp.Heaviside(t - 50.001))),
            (u, sp.Max(0, 10 - 100 * abs(t - 33))),
            (u, (1 + sp.sin(40 * sp.pi * t)) / 399),
            (u**2 / 2, sp.Piecewise((1, (t > 1) & (t < 3)), (0, True))),
        ),
    ],
)
def test_an_inflow_counts_in_full_however_short(flux, fed):
    law = BalanceLaw({u: flux}, 1.5, time=t)
    assert mass(law, (Inflow({u: fed}), "outflow")) == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        sp.Piecewise((0.1, (t > 1) & (t < 1.1) & (x < 100)), (0, True)),
        bell(t - 20, 0.1) * bell(x - 300, 50),
        bell(t - 20, 0.1) * sp.DiracDelta(x - 5 * t),
    ],
)
def test_a_source_counts_in_full_however_short(source):
    law = BalanceLaw({u: u}, 1.5, time=t, space=x, source={u: source})
    assert mass(law, "periodic") == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_a_short_pulse_follows_its_parameters():
    law = BalanceLaw({u: u}, 1.5, {a: 100, b: 1}, time=t)
    grid = Grid(0, 1000, 100, (Inflow({u: b * bell(t - a, 1)}), "outflow"))
    assert mass(law, grid.sides[0], {a: 33.3, b: 2}) == pytest.approx(2, rel=1e-7)
    solver = law.compile(grid=grid, horizon=399, limiter=False)
    inputs = {u: np.sin(grid.x / 99), a: 101.0, b: 1.0}
    assert_exact_gradient(lambda given: solver.gradient(given, {u: 0}), inputs, 1e-5, 1e-3)


def test_a_source_narrower_than_a_cell_is_warned_of():
    law = BalanceLaw({u: u}, 1.5, {a: 500, b: 1}, space=x, source={u: bell(x - a, b)})
    for place, seen in ((500, "0%"), (505, "564%")):
        with pytest.warns(symlmm.SymlmmWarning, match=f"see {seen}.*DiracDelta"):
            mass(law, "periodic", {a: place})
    assert mass(law, "periodic", {b: 10}) == pytest.approx(399, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        bell(x - 0.5, 1e-4) * bell(y - 0.3, 1e-4),
        sp.Piecewise((1, (x - 0.5) ** 2 + (y - 0.3) ** 2 < 1e-4), (0, True)),
        -u * bell(y - 0.5, 1e-3),
    ],
)
def test_a_narrow_source_in_a_plane_is_warned_of(source):
    law = BalanceLaw({u: (u, u)}, 1, space=(x, y), source={u: source})
    with pytest.warns(symlmm.SymlmmWarning, match="DiracDelta"):
        law.compile(grid=Grid((0, 0), (1, 1), 20), horizon=0.1).simulate({u: 0})


@pytest.mark.parametrize("side", ["wall", *slow("periodic")])
def test_a_point_source_has_its_strength_at_any_place(side):
    law = BalanceLaw({u: u}, 1.5, {a: 3}, space=x, source={u: sp.DiracDelta(2 * (x - a))})
    for place in (0, 3, 500, 1000):
        assert mass(law, side, {a: place}) == pytest.approx(399 / 2, rel=1e-12)
    if side == "wall":
        with pytest.raises(symlmm.InputError, match="is at 1001, outside"):
            mass(law, side, {a: 1001})


@pytest.mark.slow
@pytest.mark.parametrize("speed, ripple", [(1.1, 0.002), (5, 0.025)])
def test_the_gradient_by_a_points_place_is_smooth(speed, ripple):
    """A shift of the source shifts the plume, of mass 1."""
    source = {u: bell(t - 2, 0.5) * sp.DiracDelta(x - a)}
    law = BalanceLaw({u: u}, speed, {a: 3}, space=x, time=t, source=source)
    solver = law.compile(grid=Grid(0, 10, 400, "open"), horizon=5)
    places = 3 + solver.grid.dx * np.arange(8) / 8
    found = [solver.gradient({u: 0, a: place}, cost=u * x)[a] for place in places]
    np.testing.assert_allclose(found, 1, rtol=ripple)


@pytest.mark.slow
def test_a_point_source_in_a_plane_has_its_exact_gradient():
    source = {u: q * sp.DiracDelta(x - a) * sp.DiracDelta(y - b)}
    law = BalanceLaw(
        {u: (u / 2, u * y / 3)}, 0.5, {a: 0.3, b: 0.02}, space=(x, y), time=t, controls=[q],
        source=source, diffusion={u: 0.001},
    )  # fmt: skip
    grid = Grid((0, 0), (2, 1), (41, 27), ("periodic", ("wall", "open")))
    solver = law.compile(grid=grid, horizon=0.5, controls=symlmm.Spline(2, 1))
    assert solver.simulate({u: 0, q: 3})[u].sum() * grid.cell_volume == pytest.approx(1.5)
    inputs = {u: 2 + np.sin(sum(grid.mesh)), q: np.array([1.0, 3, 2]), a: 0.3, b: 0.02}
    assert_exact_gradient(lambda given: solver.gradient(given, {u: 0}), inputs, 1e-6, 1e-6)


@pytest.mark.parametrize(
    "source, message",
    [
        (sp.DiracDelta(t - 1), "impulse in time"),
        (sp.DiracDelta(x - 1) ** 2, "linear in each axis"),
        (sp.exp(sp.DiracDelta(x - 1)), "linear in each axis"),
        (sp.DiracDelta(x**2 - 1), "linear in its coordinate"),
        (sp.DiracDelta(x - u), "no point on an axis"),
        (sp.DiracDelta(x - 1, 1), "no point on an axis"),
        (sp.DiracDelta(x - b), "Unknown symbol b"),
    ],
)
def test_a_wrong_point_is_refused(source, message):
    with pytest.raises(symlmm.InputError, match=message):
        BalanceLaw({u: u}, 1, space=x, time=t, source={u: source})
