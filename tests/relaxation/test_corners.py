"""Every pair of boundaries in a plane."""

from itertools import product

import numpy as np
import pytest
import sympy as sp
from marks import slow
from support import (
    assert_exact_gradient,
    u,
)

import symlmm
from symlmm.native import team
from symlmm.relaxation.engine.schedules import layout

pytestmark = pytest.mark.usefixtures("quick_compiles")
t, s, k = sp.symbols("t s k")


def side(kind):
    return (
        symlmm.Inflow({u: k * sp.cos(t + s) / 3}, time=t, position=s) if kind == "inflow" else kind
    )


AXES = [("periodic", "periodic"), ("wall", "outflow"), ("outflow", "inflow"), ("inflow", "wall")]
QUICK = [(AXES[0], AXES[1]), (AXES[2], AXES[3])]  # which have every kind of side
PAIRS = QUICK + slow(*(pair for pair in product(AXES, repeat=2) if pair not in QUICK))


@pytest.mark.parametrize("along_x, along_y", PAIRS, ids="-".join)
def test_taylor_with_every_corner_whole_and_in_tiles(along_x, along_y, monkeypatch):
    model = symlmm.jin_xin({u: (k * u**2 / 2, sp.sin(u) / 3)}, speed=1, parameters={k: 0.8})
    grid = symlmm.Grid(
        (0, 0), (1, 1), (54, 54), [tuple(map(side, axis)) for axis in (along_x, along_y)]
    )
    inputs = {u: np.random.default_rng(0).uniform(0, 0.5, grid.shape), k: 0.9}
    monkeypatch.setattr(layout, "_RESIDENT_MARGIN", 3)
    monkeypatch.setattr(layout, "_RESIDENT_STEPS", 9)
    for steps in (None, 13):
        solvers = []
        for tile, cores in ((1000, 1), (8, 1), (8, 100)):  # whole, copied, resident
            monkeypatch.setattr(team.Team, "cpu_count", cores)
            monkeypatch.setattr(layout, "_PLANE_TILE", (tile, tile))
            solvers.append(model.compile(grid=grid, horizon=0.27, epsilon=0.02, steps=steps))
            solvers[-1].gradient(inputs, {u: 1})  # which fixes its layout
        whole, *tiled = solvers
        assert whole.check_gradient(inputs, {u: 1}).order == pytest.approx(2, abs=0.3)
        assert_exact_gradient(lambda given, s=whole: s.gradient(given, {u: 1}), inputs)
        for solver, adjoint in product(tiled, ("discrete", "continuous")):
            found, expected = (s.gradient(inputs, {u: 1}, adjoint=adjoint) for s in (solver, whole))
            np.testing.assert_allclose(found[u], expected[u], rtol=1e-12, atol=1e-16)
            assert (found.cost, found[k]) == pytest.approx((expected.cost, expected[k]), rel=1e-12)
