"""What test_ranks.py runs under mpiexec. Each rank checks its slab against a run of its own."""

import os
import signal
import sys
import threading
from unittest import mock

import flows
import numpy as np
import pytest
import sympy as sp
from mpi4py import MPI
from support import burgers, g, h, m, shallow_water, u

import symlmm
from symlmm.native import ranks

COMM = MPI.COMM_WORLD


def pair(model, **options):
    """A split solver, a whole one, and this rank's rows."""
    split, whole = model.compile(comm=COMM, **options), model.compile(**options)
    rows = np.isin(whole.grid.x, split.local_grid.x)
    assert COMM.allreduce(rows.sum()) == len(rows)
    return split, whole, rows


def hump(*coordinates):
    return 1 + np.exp(-30 * sum((axis - 0.4) ** 2 for axis in coordinates)) / 5


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * np.max(np.abs(expected)))


def same_results():
    t = sp.Symbol("t")
    inflow = symlmm.Inflow({h: 1 + g * t / 10, m: 0}, time=t)
    cases = [
        {"grid": symlmm.Grid(0, 1, 1001), "horizon": 0.2001},
        {"grid": symlmm.Grid(0, 1, 1001), "horizon": 0.3, "memory_limit": 1.2e6},
        {"grid": symlmm.Grid(0, 1, 101, (inflow, "wall")), "horizon": 0.4, "steps": 130},
        {"grid": symlmm.Grid((0, 0), (1, 1), 67, ("periodic", "wall")), "horizon": 0.2},
        {
            "grid": symlmm.Grid((0, 0), (1, 1), (67, 11), ("outflow", "periodic")),
            "horizon": 0.2,
            "steps": 40,
        },
    ]
    for options in cases:
        model = shallow_water(options["grid"].dimension)
        split, whole, rows = pair(model, epsilon=0.01, **options)
        inputs = dict.fromkeys(model.conserved, 0.05) | {h: hump}
        assert_close(split.simulate(inputs)[h], whole.simulate(inputs)[h][rows])
        for adjoint in ("discrete", "continuous"):
            found, expected = (
                s.gradient(inputs, {h: 1}, cost=g * m**2, adjoint=adjoint) for s in (split, whole)
            )
            assert_close(
                [found.cost, found[g], found[m]], [expected.cost, expected[g], expected[m]]
            )
            assert_close(
                found[h] / abs(expected[h]).max() + 1,
                expected[h][rows] / abs(expected[h]).max() + 1,
            )
        assert split.check_gradient(inputs, {h: 1})


def limited_law():
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + g * h**2 / 2}, 1.6, {g: 1}, positive=[h])
    split, whole, rows = pair(law, grid=symlmm.Grid(0, 1, 901, ("wall", "outflow")), horizon=0.2)
    inputs = {h: lambda x: np.where(x < 0.4, 1, 0.2), m: 0}
    found, expected = (solver.gradient(inputs, {h: 1}) for solver in (split, whole))
    assert_close([found.cost, found[g]], [expected.cost, expected[g]])
    np.testing.assert_allclose(found[h], expected[h][rows], atol=1e-12)
    messages = []
    for solver in (split, whole):
        with pytest.raises(symlmm.IntegrationError, match="outrun") as caught:
            solver.simulate({h: lambda x: np.where(x < 0.1, 2.5, 0.01), m: 0})
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def fields_controls_and_gauges():
    line = symlmm.Grid(0, 1, 301, (flows.FED, flows.WEIR))
    plane = symlmm.Grid((0, 0), (1, 1), (61, 9), "periodic")
    walled = symlmm.Grid((0, 0), (1, 1), (61, 9), ("open", ("open", "wall")))
    for law, grid, case in (
        (flows.basin(), walled, flows.basin_case),
        (flows.channel(), line, flows.channel_case),
        (flows.basin(), plane, flows.basin_case),
    ):
        split, whole, rows = pair(law, grid=grid, horizon=0.1, controls=symlmm.Spline(3, 2))
        (own, costs), (inputs, _) = case(split.local_grid, 0.1), case(grid, 0.1)
        found, expected = split.gradient(own, **costs), whole.gradient(inputs, **costs)
        (field,), (even, spread) = law.fields, law.controls
        assert_close(*(flows.flat(each, [even, *law.parameters]) for each in (found, expected)))
        np.testing.assert_allclose(found[field], expected[field][rows], rtol=1e-9, atol=1e-11)
        np.testing.assert_allclose(found[spread], expected[spread][:, rows], atol=1e-11)
        gauges = [costs["measurements"][1].at]
        assert_close(
            split.simulate(own, gauges=gauges).gauges[h],
            whole.simulate(inputs, gauges=gauges).gauges[h],
        )
        best = split.optimize(own, **costs, iterations=3)
        assert best.cost < best.history[0] and len(set(COMM.allgather(best[even].tobytes()))) == 1


def shorelines():
    b, n, k = sp.symbols("b n k")
    law = symlmm.shallow_water(h, (m, n), bed=b, speed=4, manning=k, parameters={k: 0.05})
    grid = symlmm.Grid((0, 0), (1, 1), (61, 9), ((symlmm.Inflow({m: 0.05}), "open"), "wall"))
    split, whole, rows = pair(law, grid=grid, horizon=1)
    inputs = {h: 0, m: 0, n: 0, b: lambda x, y: np.sin(9 * x + 4 * y) / 50}
    found, expected = (solver.gradient(inputs, cost=h**2) for solver in (split, whole))
    assert_close([found.cost, found[k]], [expected.cost, expected[k]])
    np.testing.assert_allclose(found[b], expected[b][rows], rtol=1e-9, atol=1e-14)


def least_squares():
    u, k, r = sp.symbols("u k r")
    law = symlmm.BalanceLaw({u: k * u}, 1.2, {k: 0.8, r: 0.1}, source={u: -r * u})
    split, whole, _ = pair(law, grid=symlmm.Grid(-4, 8, 301, "outflow"), horizon=5)
    times, start = np.linspace(0, 5, 21), {u: lambda x: np.exp(-(x**2))}
    seen = symlmm.Measurement(u, times, np.exp(-((2 - times) ** 2) - times / 5), at=2)
    found, expected = (
        s.optimize(start, measurements=seen, controls=[k, r]) for s in (split, whole)
    )
    assert found.success and "comm=" in found.summary()
    np.testing.assert_allclose([found[k], found[r]], [expected[k], expected[r]], rtol=1e-8)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-5)


def optimization():
    split, whole, rows = pair(
        shallow_water(), grid=symlmm.Grid(0, 1, 101, "wall"), horizon=0.2, epsilon=0.01
    )
    seen = split.simulate({h: hump, m: 0, g: 1.3})
    target = {h: seen[h], m: seen[m]}
    best = split.optimize(
        {h: 1, m: 0}, target, controls=[h, g], bounds={g: (0.5, 2)}, iterations=60
    )
    assert (
        best.cost < 1e-4 * best.history[0] and len(set(COMM.allgather((best.cost, best[g])))) == 1
    )
    best = split.optimize({h: 1, m: 0, g: 1.3}, target, controls=[h], method="bb", iterations=8)
    seen = whole.simulate({h: hump, m: 0, g: 1.3})
    alone = whole.optimize(
        {h: 1, m: 0, g: 1.3}, {h: seen[h], m: seen[m]}, controls=[h], method="bb", iterations=8
    )
    np.testing.assert_allclose(best[h], alone[h][rows], atol=1e-9)


def errors_reach_every_rank():
    solver = burgers().compile(grid=symlmm.Grid(0, 1, 301), horizon=0.1, epsilon=0.01, comm=COMM)
    last = COMM.rank == COMM.size - 1
    with pytest.raises(symlmm.InputError, match="u is NaN"):
        solver.gradient({u: np.nan if last else 0}, {u: 0})
    with pytest.raises(symlmm.InputError, match="target u is NaN"):
        solver.gradient({u: 0}, {u: np.nan if last else 0})
    with pytest.raises((symlmm.SymlmmError, ZeroDivisionError), match="division by zero"):
        solver.optimize({u: lambda x: x / 2}, {u: 0}, callback=lambda point: 1 / (not last))
    assert solver.gradient({u: 0.5}, {u: 0}).cost == pytest.approx(0.125)
    if COMM.size > 1:
        options = {"grid": symlmm.Grid(0, 1, 301), "epsilon": 0.01, "comm": COMM}
        with pytest.raises(symlmm.InputError, match="disagree on the horizon"):
            burgers().compile(horizon=1 + last, **options)
        with pytest.raises(symlmm.InputError, match="disagree on the parameters"):
            shallow_water().compile(horizon=1, **options).simulate({h: 1, m: 0, g: 1 + last})
        with pytest.raises(symlmm.InputError, match="disagree on the call"):
            solver.simulate({u: 0}) if last else solver.gradient({u: 0}, {u: 0})
        with pytest.raises(symlmm.InputError, match="fewer ranks"):
            burgers().compile(grid=symlmm.Grid(0, 1, 3), horizon=1, epsilon=0.01, comm=COMM)


def crash():
    solver = burgers().compile(grid=symlmm.Grid(0, 1, 301), horizon=0.1, epsilon=0.01, comm=COMM)
    if COMM.rank == 1:
        raise RuntimeError("the user's own bug")
    solver.simulate({u: 0})


def small(comm=COMM, sides="periodic"):
    grid = symlmm.Grid(0, 1, 3001, sides)
    return burgers().compile(grid=grid, horizon=0.2, epsilon=0.01, comm=comm)


def assert_works(solver):
    assert solver.gradient({u: 0.5}, {u: 0}).cost == pytest.approx(0.125)


def ctrl_c():
    """On one rank, and then on all, in a sweep of an hour."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    grid = symlmm.Grid(0, 1, 10**5)
    solver = burgers().compile(grid=grid, horizon=500, epsilon=0.1, comm=COMM)
    for interrupted in (COMM.rank == 1, True):
        if interrupted:
            threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            solver.simulate({u: 0})
        assert_works(small())


def an_error_in_any_exchange():
    exchange, calls = ranks.Ranks.exchange, []

    def failing(*arguments):
        calls.append(None)
        if COMM.rank == 0 and len(calls) == fatal:
            raise MemoryError("no room for the halo")
        return exchange(*arguments)

    for sides in ("periodic", "outflow"):
        solver, fatal = small(sides=sides), 0
        with mock.patch.object(ranks.Ranks, "exchange", failing):
            calls.clear()
            assert_works(solver)
            for fatal in range(1, len(calls) + 1):  # noqa: B007
                calls.clear()
                with pytest.raises((MemoryError, symlmm.SymlmmError), match="no room"):
                    solver.gradient({u: 0.5}, {u: 0})
        assert_works(solver)


def thousands_of_solvers():
    """Their teams suffice, and are quicker to make."""
    comm = COMM.Dup()
    first, teams = small(comm), []
    for _ in range(2500):
        comm.Free()
        comm = COMM.Dup()
        teams.append(ranks.team_of(comm))
    assert_works(first)
    assert_works(small(COMM.Split(0, -COMM.rank)))
    with pytest.raises(symlmm.InputError, match="disagree on the solver"):
        (first, small())[COMM.rank == 1].simulate({u: 0})


def one_exits():
    small()
    solver = small(COMM.Split(0, -COMM.rank))
    if COMM.rank == 1:
        sys.exit(3)
    solver.simulate({u: 0})


def all_exit():
    assert_works(small())
    if COMM.rank == 0:
        assert_works(small(None))
        MPI.Finalize()
    os.write(1, b"done ")
    sys.exit(3)
