"""Whatever happens to the cache, the next process gets the right answer."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest
import sympy as sp
from support import child_environment, python

import symlmm
from symlmm import cache
from symlmm.codegen.render import Code
from symlmm.native import library, machine

PRELUDE = """
import os, sys
from symlmm.codegen.render import Code
from symlmm.native import library, machine
source = '#include "k.h"\\n#ifndef BONUS\\n#define BONUS 0\\n#endif\\n'
source += 'int twice(int x) { return 2 * x + BONUS; }'
code = Code("k", "int twice(int x);", source)
"""
CALL = "print(library.load(code).lib.twice(21))"
CODE = Code("k", "int one(void);", "int one(void) { return 1; }")


@pytest.fixture
def bench(tmp_path):
    """A cache, and a compiler that logs its calls, both under a path with spaces."""

    class Bench:
        folder = tmp_path / "with some spaces"
        cache, log, compiler = folder / "cache", folder / "log", folder / "logging cc"

        def environment(self, **changes):
            return {"SYMLMM_CACHE_DIR": self.cache, "CC": self.compiler, **changes}

        def run(self, before="", **changes):
            return python(
                f"{PRELUDE}\n{before}\n{CALL}", **self.environment(**changes)
            ).stdout.strip()

        def start(self, **changes):
            return subprocess.Popen(
                [sys.executable, "-c", PRELUDE + CALL],
                env=child_environment(**self.environment(**changes)),
                stdout=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )

        def calls(self):
            return len(self.log.read_text().splitlines()) if self.log.exists() else 0

    Bench.folder.mkdir()
    real = os.environ.get("CC", "cc")
    Bench.compiler.write_text(
        f'#!/bin/sh\necho call >> "{Bench.log}"\nsleep ${{PAUSE:-0}}\nexec {real} "$@"\n'
    )
    Bench.compiler.chmod(0o755)
    return Bench()


@pytest.mark.slow
def test_a_second_process_does_not_compile_but_other_flags_and_cpus_do(bench):
    assert bench.run() == "42"
    calls = bench.calls()
    assert calls and bench.run() == "42" and bench.calls() == calls
    assert bench.run(SYMLMM_CFLAGS="-DBONUS=1") == "43"
    assert bench.run("machine.cpu_features = lambda: 'another'") == "42"
    assert bench.calls() == 3 * calls
    assert all(path.stat().st_mode & 0o077 == 0 for path in bench.cache.glob("*"))


@pytest.mark.slow
def test_eight_processes_at_once(bench):
    processes = [bench.start(PAUSE=1) for _ in range(8)]
    assert [process.communicate(timeout=100)[0] for process in processes] == ["42\n"] * 8


def test_a_kill_in_mid_compile(bench):
    process, deadline = bench.start(PAUSE=60), time.monotonic() + 60
    while not bench.calls() and time.monotonic() < deadline:
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert bench.calls() and bench.run() == "42"


def test_a_truncated_library(bench):
    bench.run()
    (path,) = bench.cache.rglob("*.so")
    path.write_bytes(path.read_bytes()[:5000])
    assert bench.run() == "42"


def test_truncated_objects_and_templates(bench):
    doctor = "import symlmm.doctor; print(dict(symlmm.doctor.findings())['vector width'])"
    expected = python(doctor, **bench.environment()).stdout
    for path in (damaged := list(bench.cache.glob("*/*/*.*"))):
        path.write_bytes(path.read_bytes()[:200])
    assert {path.suffix for path in damaged} == {".so", ".o", ".jinja"}
    assert python(doctor, **bench.environment()).stdout == expected


def test_an_edited_model_shares_the_binding_and_what_holds_no_formula(bench):
    bench.compiler.write_text(bench.compiler.read_text().replace("echo call", 'echo "$@"'))
    script = f"""
        import pathlib, sympy as sp, symlmm
        x, k = sp.symbols("x k")
        for rate, exact in ((-k * x, sp.exp(-2)), (-k * x**2, sp.S(1) / 3)):
            pathlib.Path({str(bench.log)!r}).write_text("")
            problem = symlmm.ControlProblem({{x: rate}}, {{x: 1}}, 1, parameters={{k: 2}})
            assert abs(problem.compile(steps=200).simulate()[x][-1] - exact) < 1e-6
    """
    python(script, **bench.environment())
    *calls, link = bench.log.read_text().splitlines()
    kept = [call for call in calls if ("-fopenmp" in call) == ("-fopenmp" in link)]
    compiled = set(re.findall(r"(\w+)\.c\b", " ".join(kept)))
    assert "ode_forward" in compiled and not compiled & {"binding", "ode_shared"}


def test_an_unusable_home(bench):
    blocked = bench.compiler / "home"  # under a file, so that not even root can create it
    assert bench.run(SYMLMM_CACHE_DIR=None, XDG_CACHE_HOME=None, HOME=blocked) == "42"
    result = python(PRELUDE + CALL, **bench.environment(SYMLMM_CACHE_DIR=blocked))
    assert result.stdout == "42\n" and result.stderr.count("SYMLMM_CACHE_DIR cannot be used") == 1


def test_a_killed_compiler_leaves_no_lesser_kernel(bench):
    dies = (
        'case "$*" in *k_main.c*) [ -e "$0.died" ] || { touch "$0.died"; kill $$; };; esac\nsleep'
    )
    bench.compiler.write_text(bench.compiler.read_text().replace("sleep", dies))
    strip = "import symlmm.native.compiler as c; old = c.Compiler.variants\n"
    strip += "c.Compiler.variants = lambda self: old(self)[1:]"  # the first may lack its OpenMP
    result = python(f"{PRELUDE}\n{strip}\n{CALL}", check=False, **bench.environment())
    assert "The C compiler failed" in result.stderr and not list(bench.cache.rglob("*.so"))
    assert bench.run() == "42"


def test_kernels_with_the_same_names_stay_apart_when_loaded_globally(bench):
    before = """
sys.setdlopenflags(os.RTLD_NOW | os.RTLD_GLOBAL)
print(library.load(Code("k", code.header, source.replace("2 * x", "3 * x"))).lib.twice(21))"""
    assert bench.run(before).split() == ["63", "42"]


def test_no_setuptools_and_no_change_of_directory(bench):
    forbid = "sys.modules['setuptools'] = sys.modules['distutils'] = None; del os.chdir"
    assert bench.run(forbid) == "42"


@pytest.mark.slow
def test_a_solver_runs_without_pythons_headers_and_without_openmp(bench):
    bench.compiler.write_text(
        bench.compiler.read_text().replace("sleep", 'case "$*" in *-fopenmp*) exit 1;; esac\nsleep')
    )
    script = """
        import symlmm, support
        from symlmm.native import binding
        binding.python_headers = list
        grid = symlmm.Grid(0, 1, 20000)
        solver = support.burgers().compile(grid=grid, horizon=0.05, epsilon=0.1, threads=2)
        assert solver.check_gradient({support.u: grid.x / 2}, {support.u: 0})
    """
    python(script, **bench.environment())
    (path,) = bench.cache.rglob("*.so")
    assert b"PyInit" not in path.read_bytes() and b"omp_get" not in path.read_bytes()


def test_the_cache_is_measured_while_others_change_it(tmp_path, monkeypatch):
    monkeypatch.setenv("SYMLMM_CACHE_DIR", str(tmp_path))
    (cache.folder() / "gone").symlink_to(tmp_path / "nowhere")
    with cache.workshop() as folder:
        for name in ("kept.so", "unfinished.so"):
            (folder / name).write_text("four")
        kept = cache.store("key", folder / "kept.so")
        assert cache.sizes() == {kept: 4}


def test_the_compiler_checks_the_declarations():
    wrong = Code("k", "int one(void);", '#include "k.h"\ndouble one(void) { return 1; }')
    with pytest.raises(symlmm.CompilerError, match="conflicting types"):
        library.load(wrong)


def test_no_compiler_says_what_to_install(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(symlmm.CompilerError, match=r"no-such-compiler.*apt install gcc"):
        library.load(CODE)
    monkeypatch.delenv("CC")
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(symlmm.CompilerError, match=r"No C compiler.*ziglang"):
        library.load(CODE)


def test_fast_math_is_refused(monkeypatch):
    monkeypatch.setenv("SYMLMM_CFLAGS", "-Ofast")
    with pytest.raises(symlmm.CompilerError, match="Remove -Ofast"):
        library.load(CODE)


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_so_is_a_wrapper_that_adds_it(flag, tmp_path, monkeypatch):
    wrapper = tmp_path / "cc"
    wrapper.write_text(f'#!/bin/sh\nexec {os.environ.get("CC", "cc")} "$@" {flag}\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    x = sp.Symbol("x")
    with pytest.raises(symlmm.CompilerError, match="Compile without -ffast-math"):
        symlmm.ControlProblem({x: x**2}, {x: 1}, 2).compile("ab1", steps=9)


def test_omp_num_threads_limits_the_default(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert machine.thread_count(None) == 1 and machine.thread_count(3) == 3
