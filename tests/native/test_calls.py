"""Kernels are built, loaded and called without a trace on the process."""

import os
import threading
import time
from types import SimpleNamespace

import pytest
from marks import slow
from support import python

from symlmm.codegen.render import Code
from symlmm.native import library
from symlmm.native.calls import call_interruptibly

pytestmark = pytest.mark.usefixtures("quick_compiles")
CORES_USED = """
#define _GNU_SOURCE
#include <sched.h>
int cores_used(int threads)
{
#ifndef _OPENMP
    return threads;
#endif
    cpu_set_t used;
    CPU_ZERO(&used);
#pragma omp parallel num_threads(threads)
#pragma omp critical
    CPU_SET(sched_getcpu(), &used);
    return CPU_COUNT(&used);
}
"""


def test_a_build_prints_nothing(capfd, monkeypatch, tmp_path):
    monkeypatch.setenv("SYMLMM_CACHE_DIR", str(tmp_path))
    code = Code("quiet", "int one(void);", "int one(void) { return 1; }")
    assert library.load(code).lib.one() == 1
    assert capfd.readouterr() == ("", "")


def test_the_thread_of_a_call_has_ended_when_it_returns(monkeypatch):
    threads, run = [], threading.Thread.run

    def linger(thread):
        threads.append(thread)
        run(thread)
        time.sleep(0.05)

    monkeypatch.setattr(threading.Thread, "run", linger)
    assert call_interruptibly(lambda: 7, SimpleNamespace(stop=0)) == 7
    assert not threads[0].is_alive()


def test_an_error_in_that_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        call_interruptibly(lambda: 1 // 0, SimpleNamespace(stop=0))


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
@pytest.mark.parametrize("loaded_by_another", [False, *slow(True)])
def test_bound_threads_use_all_cores(loaded_by_another):
    script = f"""
        import contextlib, ctypes, os, types
        from symlmm.codegen.render import Code
        from symlmm.native import calls, library, machine
        allowed = os.sched_getaffinity(0)
        source = {CORES_USED!r}
        if {loaded_by_another}:
            with contextlib.suppress(OSError):
                ctypes.CDLL("libgomp.so.1")
        before = os.sched_getaffinity(0)
        lib = library.load(Code("k", "int cores_used(int threads);", source)).lib
        threads = machine.cores()
        used = calls.call_interruptibly(lambda: lib.cores_used(threads), types.SimpleNamespace())
        assert threads == used == len(allowed) and os.sched_getaffinity(0) == before
    """
    python(script, OMP_PROC_BIND="true", OMP_NUM_THREADS=None, OMP_PLACES=None)
