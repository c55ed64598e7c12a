"""Solvers among threads, processes and signals."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import problems
import pytest
from marks import slow
from packaging.requirements import Requirement
from support import ROOT, burgers, python, u

import symlmm

pytestmark = pytest.mark.usefixtures("quick_compiles")


def relaxation_job():
    grid = symlmm.Grid(0, 1, 5000, (symlmm.Inflow({u: 0.1}), "outflow"))
    solver = burgers().compile(grid=grid, horizon=0.1, epsilon=0.01)
    return solver, lambda s, level: s.gradient({u: level * grid.x}, cost=u**2 * s.model.initial[u])


def ode_job():
    solver = problems.hager().compile(history={problems.x: lambda t: 1 + t})
    return solver, lambda s, level: s.gradient({u: np.full(23, level)})


@pytest.mark.parametrize("job", [relaxation_job, ode_job])
@pytest.mark.slow
def test_threads_share_a_solver_and_pickles_copy_it(job):
    solver, work = job()
    levels = np.linspace(0.1, 0.8, 48)
    expected = [work(solver, level)[u] for level in levels]
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal(
            list(pool.map(lambda level: work(solver, level)[u], levels)), expected
        )
    result = work(pickle.loads(pickle.dumps(solver)), levels[0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result))[u], expected[0])


@pytest.mark.parametrize("method", ["fork", *slow("spawn")])
@pytest.mark.slow
def test_multiprocessing_after_a_threaded_run(method):
    python(f"""
        import multiprocessing, numpy as np, problems, symlmm
        from support import burgers, u
        grid = symlmm.Grid(0, 1, 20000)
        wave = burgers().compile(grid=grid, horizon=0.05, epsilon=0.1, threads=2)
        ode, batch = problems.hager().compile(threads=2), np.ones((64, 23))
        here = wave.simulate({{u: grid.x}})[u], ode.value_and_grad(batch)[1]
        with multiprocessing.get_context("{method}").Pool(1) as pool:
            assert (pool.apply(wave.simulate, [{{u: grid.x}}])[u] == here[0]).all()
            assert (pool.apply(ode.value_and_grad, [batch])[1] == here[1]).all()
    """)


@pytest.mark.parametrize(
    "call", ["wave.simulate({u: 0})", "ode.value_and_grad(np.ones((10**6, 23)))"]
)
def test_ctrl_c_ends_a_sweep_of_an_hour(call):
    """If it did not, the script would run into its time limit."""
    result = python(f"""
        import os, signal, threading, numpy as np, problems, symlmm
        from support import burgers, u
        wave = burgers().compile(grid=symlmm.Grid(0, 1, 10**5), horizon=500, epsilon=0.1)
        ode = problems.hager().compile(steps=10**5)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            {call}
        except KeyboardInterrupt:
            print("stopped")
    """)
    assert result.stdout == "stopped\n"


@pytest.mark.slow
def test_ctrl_c_stays_pythons_while_and_after_newtons_method_runs_in_threads():
    result = python("""
        import os, signal, threading, time, problems
        from concurrent.futures import ThreadPoolExecutor
        solver = problems.hager().compile()
        solver.optimize({problems.u: 0}, method="newton")
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def press_and_wait():
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
            try:
                threading.Event().wait(20)
            except KeyboardInterrupt:
                print("stopped")

        def solve(pause):
            slowly = lambda iterate: time.sleep(pause)
            return solver.optimize({problems.u: 0}, method="newton", callback=slowly).success

        with ThreadPoolExecutor(2) as pool:
            found = pool.map(solve, [0.3, 0.5])
            time.sleep(0.1)
            press_and_wait()
            assert all(found)
        press_and_wait()
        press_and_wait()
    """)
    assert result.stdout == "stopped\n" * 3


def test_all_but_newtons_method_works_without_uno(monkeypatch):
    monkeypatch.setitem(sys.modules, "unopy", None)
    problem = problems.double_integrator()
    solver = problem.compile()
    assert solver.optimize({u: 0}).cost == pytest.approx(6)
    for call in (problem.solve, lambda: solver.optimize({u: 0}, method="newton")):
        with pytest.raises(symlmm.SymlmmError, match="unopy is not installed"):
            call()


@pytest.mark.parametrize(
    "system, machine, release, is_wanted",
    [
        ("linux", "x86_64", "6.8.0-1021-aws", True),
        ("linux", "ppc64le", "5.24.1", False),
        ("darwin", "arm64", "23.6.0", False),
        ("darwin", "arm64", "24.1.0", True),
    ],
)
def test_uno_is_required_only_where_it_has_wheels(system, machine, release, is_wanted):
    project = pytest.importorskip("tomllib").loads((ROOT / "pyproject.toml").read_text())["project"]
    (uno,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "unopy")
    where = {"sys_platform": system, "platform_machine": machine, "platform_release": release}
    assert uno.marker.evaluate(where) == is_wanted and "0.4.99" not in uno.specifier


@pytest.mark.parametrize("cells", [64, 20000])
def test_subnormals_still_work_after_a_call(cells):
    burgers().compile(grid=symlmm.Grid(0, 1, cells), horizon=0.1, epsilon=0.1).gradient(
        {u: 0.5}, {u: 0}
    )
    assert sys.float_info.min / 4 * 4 == sys.float_info.min


def test_importing_and_solving_load_nothing_heavy():
    python("""
        import sys, symlmm, sympy
        u = sympy.Symbol("u")
        grid = symlmm.Grid(0, 1, 8)
        symlmm.jin_xin({u: u}, 2).compile(grid=grid, horizon=1, epsilon=1).gradient({u: 1}, {u: 0})
        assert not {"scipy", "matplotlib", "tqdm", "jax", "torch", "mpi4py"} & sys.modules.keys()
    """)
