"""On a shared machine: few compilers, the cgroup's limits, and a cache that stays small."""

import os

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symlmm
from symlmm import cache, cli
from symlmm.codegen.numbers import lifted
from symlmm.codegen.render import Code
from symlmm.native import cgroups, compiler, library, machine

x, k = sp.symbols("x k")


@pytest.fixture
def jobs(monkeypatch):
    """The command of each compiler that starts, and how many were running then."""
    found, running, start = [], [], compiler._Job.__init__

    def logged(job, command, output):
        found.append((command, sum(other._process.poll() is None for other in running)))
        start(job, command, output)
        running.append(job)

    monkeypatch.setattr(compiler._Job, "__init__", logged)
    return found


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMLMM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(library, "_loaded", {})


def parts(number):
    body = "".join(f"PART(p{n})\nint f{n}(void)\n{{\n    return {number};\n}}\n" for n in range(5))
    return Code("k", "int f4(void);", f"#define PART(name)\n{body}")


@pytest.mark.parametrize("cores", [1, 2])
def test_no_more_compilers_run_than_there_are_cores(cores, jobs, own_cache, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: cores)
    assert library.load(parts(7)).lib.f4() == 7
    assert len(jobs) > 5 and max(others for _, others in jobs) < cores


def test_a_lack_of_openmp_is_found_once(jobs, own_cache, tmp_path, monkeypatch):
    script = f'case "$*" in *-fopenmp*) exit 1;; esac\nexec {os.environ.get("CC", "cc")} "$@"'
    (wrapper := tmp_path / "cc").write_text(f"#!/bin/sh\n{script}\n")
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    library.load(parts(1))
    jobs.clear()
    assert library.load(parts(2)).lib.f4() == 2
    assert jobs and not any("-fopenmp" in command for command, _ in jobs)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000",
                          "job/step/memory.max": "5000", "memory.max": "9000"}),
        ("4:cpu,cpuacct:/job\n3:memory:/unseen", {"cpu/job/cpu.cfs_quota_us": "150000",
         "cpu/job/cpu.cfs_period_us": "50000", "cpu/cpu.cfs_quota_us": "-1",
         "cpu/cpu.cfs_period_us": "50000", "memory/memory.limit_in_bytes": "5000"}),
    ],
)  # fmt: skip
def test_the_tightest_limit_above_the_process_counts(membership, files, tmp_path, monkeypatch):
    for name, text in {**files, "membership": membership}.items():
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    assert (cgroups.cores(), machine.memory.__wrapped__()) == (3, 5000)
    monkeypatch.setattr(machine, "_quota", lambda: 0.5)
    assert machine.cores() == 1


def test_the_cache_drops_what_was_used_longest_ago_and_is_not_held(own_cache, monkeypatch, capsys):
    for age, key in enumerate(("held", "found", "old", "new")):
        os.utime(cache.write(key, key.encode().ljust(1000), ".o"), (age, age))
    cache.hold("held"), cache.find("found")
    (cache.folder() / "lease-of-a-killed-process").write_text("old\n")
    monkeypatch.setenv("SYMLMM_CACHE_SIZE", "3 kB")
    cache.trim()
    assert {path.parent.name for path in cache.sizes()} == {"held", "found", "new"}
    assert cli.main(["cache", "--clear"]) == 0 and "1 kB of at most 3 kB" in capsys.readouterr().out
    monkeypatch.setenv("SYMLMM_CACHE_SIZE", "lots")
    assert cli.main(["cache"]) == 1


def test_a_kernel_is_built_and_kept_under_any_limit(own_cache, monkeypatch):
    monkeypatch.setenv("SYMLMM_CACHE_SIZE", "0")
    assert library.load(parts(3)).lib.f4() == 3
    assert [path.suffix for path in cache.sizes()] == [".so"]


def test_an_edited_number_needs_no_compiler_and_leaves_earlier_solvers_alone(jobs):
    def solver(rate):
        problem = symlmm.ControlProblem({x: -rate * x}, {x: 1 / rate}, rate, terminal_cost=x)
        return problem.compile("bdf4", steps=400)

    first, _ = solver(1.25), jobs.clear()
    library._loaded.clear(), library._copies.clear()  # as if the module had been reloaded
    solvers = {1.25: first, **{rate: solver(rate) for rate in (0.3, sp.Rational(4, 3), 2)}}
    assert not jobs
    for rate, each in solvers.items():
        assert each.simulate().cost == pytest.approx(float(sp.exp(-(rate**2)) / rate), rel=1e-6)


@pytest.mark.slow
def test_nor_does_one_in_a_flux(jobs):
    grid = symlmm.Grid(0, 1, 200)
    for speed in (0.3, 0.7):
        jobs.clear()
        solver = symlmm.BalanceLaw({x: speed * x}, speed=1).compile(grid=grid, horizon=0.5)
        moved = solver.simulate({x: np.sin(2 * np.pi * grid.x)})[x]
        np.testing.assert_allclose(moved, np.sin(2 * np.pi * (grid.x - speed / 2)), atol=5e-3)
    assert not jobs


def test_only_what_the_compiler_cannot_fold_becomes_data():
    body = "return 1.0/3.0*y[2] + exp(-sqrt(2.0)*1e-05) + 0.0 + pow(s1, 2.5)/3.05 + 2e+20;"
    code, numbers = lifted(Code("k", "", f"static FORMULA double f(void)\n{{\n    {body}\n}}\n"))
    assert numbers == [1 / 3, 2.5, 3.05, 2e20] and "exp(-sqrt(2.0)*1e-05) + 0.0" in code.source


def test_terms_that_differ_in_inner_numbers_share_a_loop():
    y, shifts = sp.symbols("y:60"), 0.3 + np.arange(60) / 600
    rates = {
        own: k * own * (1 - own) * (own - shift) + sp.exp(-(1 + shift) * y[n - 1])
        for n, (own, shift) in enumerate(zip(y, shifts, strict=True))
    }
    start = np.linspace(0, 1, 60)
    problem = symlmm.ControlProblem(
        rates, dict(zip(y, start, strict=True)), 1, parameters={k: 5}, terminal_cost=sum(y)
    )
    assert not any(problem.unshaped)

    def cost(rate):
        def slope(_, v):
            return rate * v * (1 - v) * (v - shifts) + np.exp(-(1 + shifts) * np.roll(v, 1))

        return solve_ivp(slope, (0, 1), start, rtol=1e-11, atol=1e-12).y[:, -1].sum()

    found = problem.compile("bdf4", steps=200).gradient()
    assert (found.cost, found[k]) == pytest.approx(
        (cost(5), (cost(5.001) - cost(4.999)) / 0.002), rel=1e-5
    )


@pytest.mark.slow
def test_a_series_at_a_removable_pole_is_not_lost_to_a_loop():
    rates = {v: (v + n) / (1 - sp.exp(-(v + n) / 10)) for n, v in enumerate(sp.symbols("v:60"), 2)}
    problem = symlmm.ControlProblem(rates, {v: -n for n, v in enumerate(rates, 2)}, 1e-9)
    run = problem.compile("ab1", steps=1).simulate()
    assert [run[v][-1] - run[v][0] for v in rates] == pytest.approx([1e-8] * 60, rel=1e-5)
