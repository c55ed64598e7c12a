"""Limits on a flow's state, on a belt whose best feed has a closed form."""

import tracemalloc

import numpy as np
import pytest
import sympy as sp
from marks import slow
from scipy.optimize import minimize

import symlmm
from symlmm import BalanceLaw, Experiment, Grid, Inflow, Limit, Spline

pytestmark = pytest.mark.usefixtures("quick_compiles")
w, x, t, growth = sp.symbols("w x t growth")
q = sp.Function("q")(t)
WISH = (q - 1) ** 2


def belt(scheme="relaxed", cells=40, length=1, unit=1, offset=0, **options):
    """What is fed grows by exp(growth x) on its way."""
    law = BalanceLaw(
        {w: length * w},
        speed=1.1 * length,
        parameters={growth: 0.5},
        source={w: growth * (w - offset)},
        space=x,
        time=t,
        controls=[q],
    )
    grid = Grid(0, length, cells, (Inflow({w: offset + unit * q}), "outflow"))
    return law.compile(scheme, grid=grid, horizon=4, controls=Spline(8, 1), **options)


def early_feed(best):
    return best.run.control(q, [1.0, 1.5])


@pytest.mark.parametrize(
    ("scheme", "place", "error"),
    [
        ("relaxed", None, 2e-3),
        ("relaxed", 0.6, 2e-3),
        *slow(("bdf1", 0.6, 3e-2), ("bdf1", None, 3e-2)),
    ],
)
def test_the_feed_is_the_most_that_the_limit_allows(scheme, place, error):
    solver = belt(scheme)
    best = solver.optimize({w: 0, q: 0}, running_cost=WISH, limits=Limit(w <= 0.8, at=place))
    assert best.success and best.violation < 1e-6
    np.testing.assert_allclose(early_feed(best), 0.8 * np.exp(-0.5 * (place or 1)), rtol=10 * error)
    run = solver.simulate(best, snapshots=True, gauges=[place or 1])
    highest = max(run.gauges[w].max(), run.snapshots[w].max() * (place is None))
    assert highest == pytest.approx(0.8, abs=1e-6)


@pytest.mark.slow
def test_the_optimum_is_that_of_a_row_for_every_step_and_cell():
    solver = belt(cells=12)
    best = solver.optimize({w: 0, q: 0}, running_cost=WISH, limits=Limit(w <= 0.8 - x * t / 20))

    def rooms(feed):
        run = solver.simulate({w: 0, q: feed}, snapshots=True, gauges=[0, 1])
        places = np.append(solver.grid.x, [0, 1])
        return (
            0.8 - np.outer(run.t, places) / 20 - np.hstack([run.snapshots[w], run.gauges[w]])
        ).ravel()

    def cost(feed):
        found = solver.gradient({w: 0, q: feed}, running_cost=WISH)
        return found.cost, found[q]

    rows = {"type": "ineq", "fun": rooms}
    peer = minimize(cost, np.full(9, 0.1), jac=True, method="SLSQP", constraints=rows, tol=1e-10)
    assert best.success and best.cost == pytest.approx(peer.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("length", "unit", "offset"), [(1e4, 1e-7, 0), (1e-3, 1e3, 5e6)])
def test_units_and_offsets_do_not_matter(length, unit, offset):
    usual = belt().optimize({w: 0, q: 0}, running_cost=WISH, limits=Limit(w <= 0.8))
    best = belt(length=length, unit=unit, offset=offset).optimize(
        {w: offset, q: 0}, running_cost=WISH, limits=Limit(offset + 0.8 * unit >= w)
    )
    assert best.success and best.cost / length == pytest.approx(usual.cost, rel=1e-3)


@pytest.mark.slow
def test_a_state_that_starts_on_its_limit_with_an_offset():
    best = belt(unit=1e3, offset=5e6).optimize(
        {w: 5e6, q: 0}, running_cost=WISH, limits=Limit(w >= 5e6, at=0)
    )
    assert best.success and best.cost < 1e-8


@pytest.mark.slow
def test_looking_at_every_step_keeps_to_the_memory_limit():
    """The snapshots would take 20 MB, and the formula's values several times that."""
    solver = belt(cells=700, memory_limit=4e7)
    tracemalloc.start()
    solver.optimize({w: 0, q: 0}, running_cost=WISH, limits=Limit(w <= 0.8), iterations=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e7


@pytest.mark.parametrize("elsewhere", [1e9, sp.oo])
def test_a_limit_on_a_stretch_is_met_whatever_holds_elsewhere(elsewhere):
    limit = Limit(w <= sp.Piecewise((0.8, x < 0.6), (elsewhere, True)))
    best = belt().optimize({w: 0, q: 0}, running_cost=WISH, limits=limit)
    assert best.success and best.violation < 1e-6
    np.testing.assert_allclose(early_feed(best), 0.8 * np.exp(-0.5 * 0.5875), rtol=0.02)


def test_every_experiment_keeps_to_it():
    runs = [Experiment({growth: rate}) for rate in (0.2, 0.9, 0.5)]
    best = belt().optimize(
        {w: 0, q: 0}, running_cost=WISH, experiments=runs, limits=Limit(w <= 0.8, at=1)
    )
    assert best.success
    np.testing.assert_allclose(early_feed(best), 0.8 * np.exp(-0.9), rtol=0.02)


def test_the_taylor_test_passes_from_an_empty_belt():
    assert belt().check_gradient({w: 0, q: lambda t: t * np.exp(-t)}, cost=w**2)


def test_one_that_cannot_be_met_is_named():
    best = belt().optimize(
        {w: 0, q: 0}, running_cost=WISH, limits=Limit(w >= t / 2, at=1), iterations=30
    )
    assert not best.success and "w >= t/2 at 1 and t =" in best.message and best.violation > 0.1


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (lambda: Limit(w <= 1, at=1.5), "The place of the limit w <= 1"),
        (lambda: Limit(w <= 1, at=(0.5, 0.5)), "The place of the limit w <= 1"),
        (lambda: Limit(w >= x - 0.5), "initial state breaks the limit"),
        (lambda: Limit(w >= 0.1, at=0.5), "initial state breaks the limit"),
        (lambda: Limit(q <= 1), "use bounds="),
        (lambda: Limit(sp.Eq(w, 1)), "one inequality"),
        (lambda: Limit(w <= sp.Symbol("most")), "most"),
        (lambda: w <= 1, "Limit objects"),
    ],
)
def test_bad_limits_are_named(limit, message):
    with pytest.raises(symlmm.InputError, match=message):
        belt().optimize({w: 0, q: 0}, running_cost=WISH, limits=[limit()])
