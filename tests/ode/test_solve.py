"""Multiple shooting: `solve`, and `optimize(method="newton")`."""

import os
import pickle
import runpy
import signal

import numpy as np
import problems
import pytest
import sympy as sp
from marks import slow
from problems import T, k, t, u, v, x, y
from support import ROOT

import symlmm
from symlmm.ode.engine.shooting import pieces

pytestmark = pytest.mark.usefixtures("quick_compiles")
NAMES = sorted(path.stem for path in ROOT.glob("examples/gallery/*.py"))
QUICK = ["hypersensitive", "orbit_raising"]


@pytest.mark.parametrize("name", [*QUICK, *slow(*(n for n in NAMES if n not in QUICK))])
def test_the_gallery_has_its_published_costs(name):
    found = runpy.run_path(str(ROOT / f"examples/gallery/{name}.py"))
    best, published = found["problem"].solve(found["guess"]), found["published"]
    assert best.success and best.error <= 1e-4
    if name == "cart_pole":  # whose published cost is an upper bound
        assert 0.99 * published < best.cost < published
    else:  # the published digits allow 1e-5
        assert abs(best.cost / published - 1) < 2 * best.error + 1e-5


@pytest.fixture(scope="module")
def mass():
    """Bryson and Denham's, with the wall at k. The cost is 4/(9k) if that is below 1/6."""
    return symlmm.ControlProblem(
        {x: v, v: u}, {x: 0, v: 1}, 1, controls=[u], parameters={k: 1 / 9},
        running_cost=u**2 / 2, bounds={u: (-100, 100)}, path_constraints=[x <= k],
        terminal_constraints=[sp.Eq(x, 0), sp.Eq(v, -1)],
    )  # fmt: skip


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_the_error_estimate_and_the_multipliers_are_right(mass, tolerance, capfd):
    best = mass.solve({k: 0.13}, tolerance=tolerance)
    assert best.success and capfd.readouterr() == ("", "")
    assert abs(best.cost * 9 * 0.13 / 4 - 1) <= best.error <= tolerance
    assert best.multipliers[x <= k].sum() == pytest.approx(4 / (9 * 0.13**2), rel=3e-3)
    np.testing.assert_allclose(best.costate[v][1:], -best.run[u][1:], atol=0.02)  # H_u = 0


@pytest.mark.slow
def test_the_last_solver_replays_the_result(mass):
    best = pickle.loads(pickle.dumps(mass)).solve()
    run = best.solver.simulate(best, times=np.linspace(0, 1, 999))
    assert run.cost == pytest.approx(best.cost, rel=1e-7) and run[x].max() < 1 / 9 + 1e-4
    assert mass.solve(best).cost == pytest.approx(4, rel=1e-4) and len(best.plot().axes) >= 4


def test_an_infeasible_problem_names_the_constraint(mass):
    for wall, name in ((1e-3, "x <= k"), (-1, "whatever the controls do. The constraint x <= k")):
        best = mass.solve({k: wall})
        assert not best.success and "infeasible" in best.message and name in best.message
        assert best.violation > 1e-3


def test_callbacks_and_ctrl_c_end_the_search(mass):
    seen = []
    best = mass.solve(callback=lambda now: seen.append(now.cost) or now.iteration == 3)
    assert (best.success, best.message[:23], seen) == (
        False,
        "Stopped by the callback",
        [*best.history[1:]],
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's & ignores it
    best = mass.solve(callback=lambda now: [os.kill(os.getpid(), signal.SIGINT) for _ in range(3)])
    signal.signal(signal.SIGINT, before)
    assert not best.success and best.message.startswith("Interrupted") and best.iterations <= 2
    with pytest.raises(ZeroDivisionError):
        mass.solve(callback=lambda now: 1 / 0)
    assert "limit of 2 iterations" in mass.solve(iterations=2).message


def test_threads_change_nothing(mass, monkeypatch):
    alone = mass.solve(threads=1)
    monkeypatch.setattr(pieces, "_SERIAL_WORK", 0)
    np.testing.assert_array_equal(mass.solve(threads=3)[u], alone[u])


@pytest.mark.parametrize(
    "scheme, grid",
    [
        ("ab3", {"steps": 120, "controls": symlmm.Spline(12, 0)}),
        *slow(
            ("bdf4", {"steps": 120, "controls": symlmm.Spline(12, 1)}),
            ("bdf5", {"rtol": 1e-8, "controls": symlmm.Spline(12, 1)}),
            ("bdf4", {}),
        ),
    ],
)
@pytest.mark.slow
def test_newton_and_slsqp_agree_on_a_solvers_mesh(scheme, grid):
    """x is least at the switch. On given steps SLSQP sees that only if it is a node."""
    switch = 31 / 24 if "steps" in grid else 1.3
    problem = symlmm.ControlProblem(
        {x: (1 - y**2) * x - y + u + sp.Heaviside(t - switch), y: x}, {x: 0, y: k}, 5, time=t,
        controls=[u], parameters={k: 1}, free=[k], bounds={u: (-1.3, 1), x: (-0.3, None)},
        running_cost=x**2 + y**2 + u**2, measurements=symlmm.Measurement(y, [0, 0.77], 1, 50),
    )  # fmt: skip
    solver = problem.compile(scheme, **grid)
    ours, other = solver.optimize({u: 0, y: 0.5}), solver.optimize({u: 0}, method="slsqp")
    assert ours.success and other.success and ours.solver is solver
    assert ours.cost == pytest.approx(other.cost, rel=1e-4)
    np.testing.assert_allclose(ours.fitted, other.fitted, rtol=1e-3)
    pushes = [best.multipliers[x >= -0.3].sum() for best in (ours, other)]
    assert pushes[0] == pytest.approx(pushes[1], rel=0.02)


def stated(dynamics, initial, horizon=1, **rest):
    return symlmm.ControlProblem(dynamics, initial, horizon, controls=[u], **rest)


LINK = sp.sqrt(1 + u**2)
HARD = {
    "a chain, which away from its length falls without end (COPS)": (
        {"dynamics": {x: u, y: LINK}, "initial": {x: 1, y: 0}, "running_cost": x * LINK},
        [sp.Eq(x, 3), sp.Eq(y, 4)],
        5.06848,
    ),
    "a guess on a saddle": (
        {
            "dynamics": {x: u},
            "initial": {x: 0},
            "running_cost": u**2,
            "terminal_cost": 5 * (x**2 - 1) ** 2,
        },
        [],
        0.95,
    ),
    "tiny units": (
        {
            "dynamics": {x: v, v: 1e9 * u},
            "initial": {x: 0, v: 0},
            "horizon": 1e-3,
            "running_cost": u**2,
        },
        [sp.Eq(x, 1e-6), sp.Eq(v, 0)],
        1.2e-20,
    ),
    "trial points outside a logarithm's domain": (
        {
            "dynamics": {x: -u},
            "initial": {x: 1},
            "running_cost": u,
            "terminal_cost": -sp.log(x) + 100 * x,
        },
        [],
        2 + np.log(99),
    ),
    "a soft landing, which is bang-bang (Meditch)": (
        {"dynamics": {x: v, v: u - 1.5}, "initial": {x: 10, v: -2}, "horizon": T, "running_cost": u}
        | {"parameters": {T: 4}, "free": [T], "bounds": {u: (0, 3)}},
        [sp.Eq(x, 0), sp.Eq(v, 0)],
        2 * 17**0.5,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_starts_need_no_guess(name):
    parts, ends, cost = HARD[name]
    best = stated(**parts, terminal_constraints=ends).solve()
    assert best.success and best.cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.slow
def test_an_unbounded_cost_is_no_success():
    best = stated({x: u}, {x: 0}, terminal_cost=-x).solve()
    assert not best.success and "bounded below" in best.message


def test_what_newton_cannot_take_is_refused():
    moving = stated({x: u * sp.Heaviside(t - 1)}, {x: 0}, T, time=t, parameters={T: 2}, free=[T])
    with pytest.raises(symlmm.InputError, match="that the free T moves"):
        moving.compile().optimize({u: 0}, method="newton")
    with pytest.raises(symlmm.InputError, match="guess of a state, method must be one of 'newton'"):
        problems.hager().compile().optimize({u: 0, x: 1}, method="lbfgs")


@pytest.mark.slow
def test_a_free_end_may_be_a_unix_time():
    start = 1.7e9
    best = symlmm.ControlProblem(
        {x: v, v: u}, {x: 0, v: 0}, (start, T), controls=[u], parameters={T: start + 5}, free=[T],
        bounds={u: (-1, 1)}, terminal_cost=T - start,
        terminal_constraints=[sp.Eq(x, 1), sp.Eq(v, 0)],
    ).solve()  # fmt: skip
    assert best.success and best[T] - start == pytest.approx(2, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "rest"),
    [
        (1, {"running_cost": (x - k) ** 2 + u**2, "path_constraints": [x >= k + 0.8]}),
        (1, {"running_cost": (x - k) ** 2 + u**2}),
        (0, {"running_cost": u**2, "terminal_cost": k - x, "path_constraints": [x <= k + 0.3]}),
    ],
)
def test_an_offset_does_not_matter_until_round_off_swamps_the_state(start, rest):
    problem = symlmm.ControlProblem(
        {x: u}, {x: k + start}, 1, controls=[u], parameters={k: 0}, **rest
    )
    cost = pytest.approx(problem.solve().cost, rel=1e-4)
    for offset in (1e5, 6.4e6, 1e8, 1e10, 1e13):
        best = problem.solve({k: offset})
        assert best.cost == cost if best.success else offset > 1e7


@pytest.mark.slow
def test_a_reactor_that_the_default_feed_floods():
    """Park and Ramirez's secreted protein."""
    secreted, total, cells, sugar, size = states = sp.symbols("q1:6")
    growth = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5))
    rates = [
        4.75 * growth / (0.12 + growth) * (total - secreted) - u / size * secreted,
        sugar * sp.exp(-5 * sugar) / (0.1 + sugar) * cells - u / size * total,
        growth * cells - u / size * cells,
        -7.3 * growth * cells + u / size * (20 - sugar),
        u,
    ]
    best = symlmm.ControlProblem(
        dict(zip(states, rates, strict=True)), dict(zip(states, [0, 0, 1, 5, 1], strict=True)), 15,
        controls=[u], bounds={u: (0, 2)}, terminal_cost=-secreted * size,
    ).solve()  # fmt: skip
    assert best.success and best.cost == pytest.approx(-32.69, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("thickness", [0.5, 0.01])
def test_a_path_through_a_thin_wall_is_no_success(thickness):
    x, y, u, w = sp.symbols("x y u w")
    problem = symlmm.ControlProblem(
        {x: u, y: w},
        {x: 0, y: 0},
        100,
        controls=[u, w],
        running_cost=u**2 + w**2,
        path_constraints=[((x - 50.37) / thickness) ** 2 + ((y + 5) / 35) ** 2 >= 1],
        terminal_constraints=[sp.Eq(x, 100), sp.Eq(y, 0)],
    )
    best = problem.solve(iterations=300)
    assert not best.success or best.cost > 135  # the way round it


@pytest.mark.slow
def test_the_error_of_a_singular_arc_is_not_understated():
    """Fishing, from mintOC. The reference is by collocation on 2,400 intervals."""
    x, y, w = sp.symbols("x y w")
    problem = symlmm.ControlProblem(
        {x: x * (1 - y - 0.4 * w), y: y * (x - 1 - 0.2 * w)},
        {x: 0.5, y: 0.7},
        12,
        controls=[w],
        bounds={w: (0, 1)},
        running_cost=(x - 1) ** 2 + (y - 1) ** 2,
    )
    for tolerance in (1e-4, 1e-5):
        best = problem.solve(tolerance=tolerance)
        assert best.success and abs(best.cost / 1.3440812 - 1) <= best.error <= tolerance


@pytest.mark.parametrize(
    "ceiling",
    [
        symlmm.Table([0, 5.0131, 5.0141], [2, 0, 2], "hold")(t),
        *slow(
            symlmm.Table([5.0121, 5.0131, 5.0141], [2, 0, 2])(t),
            sp.Piecewise((0, (t >= 5.0131) & (t < 5.0141)), (2, True)),
            sp.Min(2, 1000 * abs(t - 5.0131)),
        ),
    ],
)
def test_a_narrow_notch_in_a_path_constraint_is_met(ceiling):
    """The state must go from 1 to 0 by then, which costs the inverse of that time."""
    problem = symlmm.ControlProblem(
        {x: u},
        {x: 1},
        10,
        time=t,
        controls=[u],
        running_cost=u**2 + 1,
        path_constraints=[x <= ceiling],
    )
    best = problem.solve()
    assert best.success and best.cost == pytest.approx(10 + 1 / 5.0131, rel=1e-4)
