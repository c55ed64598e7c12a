"""What this machine offers: CPU features, cores and memory."""

import ctypes
import os
import platform
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.native import cgroups

MAX_THREADS = 512
_ASSUMED_MEMORY = 8 * 2**30


@cache
def cpu_features() -> str:
    """The model and instruction sets of this CPU; empty where they cannot be read."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part", "isa")
        return "\n".join(line for line in first if line.startswith(wanted))
    if platform.system() == "Darwin":
        query = ["/usr/sbin/sysctl", "machdep.cpu.brand_string", "hw.optional"]
        with suppress(OSError):
            return subprocess.run(query, capture_output=True, text=True).stdout
    return ""


@contextmanager
def affinity_kept() -> Iterator[None]:
    """Under OMP_PROC_BIND, loading OpenMP ties this thread, and all that it starts, to one core."""
    before = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    try:
        yield
    finally:
        if before and before != os.sched_getaffinity(0):
            os.sched_setaffinity(0, before)


def _cores_before_binding() -> int:
    """Those that OpenMP binds its threads to, if it does. Another library may have loaded it."""
    if not {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"} & os.environ.keys():
        return 0
    for name in ("libgomp.so.1", "libomp.so.5", "libomp.so"):
        with suppress(OSError, AttributeError), affinity_kept():
            runtime = ctypes.CDLL(name, os.RTLD_NOLOAD)
            if runtime.omp_get_proc_bind():
                return int(runtime.omp_get_num_procs())
    return 0


_quota = cache(cgroups.cores)


def cores() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    affinity = getattr(os, "sched_getaffinity", None)
    available = _cores_before_binding() or (len(affinity(0)) if affinity else os.cpu_count() or 1)
    available = max(int(min(available, _quota())), 1)
    wanted = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(available, max(int(wanted), 1)) if wanted.isdecimal() else available


def thread_count(wanted: int | None) -> int:
    return cores() if wanted is None else arguments.integer(wanted, "threads", 1, MAX_THREADS)


@cache
def memory() -> int:
    """The bytes of memory that the machine, or this process's cgroup if that is less, has."""
    limits = cgroups.memory()
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits, default=_ASSUMED_MEMORY)


def require_memory(size: float, subject: str, advice: str) -> None:
    """Refuse a job now that the system would kill later."""
    if size > memory() / 2:
        raise InputError(
            f"{subject} {readable_size(size)} of memory, over the limit of half this machine's "
            f"{readable_size(memory())}. {advice}"
        )


def readable_size(size: float) -> str:
    unit, name = next(
        pair for pair in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (0, "bytes")) if size >= pair[0]
    )
    return f"{size / (unit or 1):,.4g} {name}"
