"""What needs processes of its own: peak memory, compile times and MPI ranks."""

import json
import math
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from unittest import mock

import numpy as np

import symlmm
from benchmarks.cases import case, gradient_call
from benchmarks.timing import best_times, duration, row, table
from symlmm.native.team import Team


def _in_child(function, *arguments, launcher=(), **environment):
    call = "-m", "benchmarks.processes", function.__name__, json.dumps(arguments)
    command = [*launcher, sys.executable, *call]
    output = subprocess.check_output(command, env=os.environ | environment)
    return json.loads(output)


def _time_and_memory(steps):
    call = gradient_call("Burgers", 1_024_000, steps, memory_limit=1e9)
    (seconds,) = best_times(call, rounds=2)
    with open("/proc/self/status") as status:  # getrusage would include the parent's peak
        peak = next(line for line in status if line.startswith("VmHWM"))
    return seconds / steps / 1_024_000, 1024 * int(peak.split()[1])


def memory():
    table(
        "1,024,000 cells with `memory_limit=1e9`",
        "steps",
        "a cell and step",
        "relative",
        "peak resident",
    )
    results = {steps: _in_child(_time_and_memory, steps) for steps in (200, 5_000)}
    for steps, (each, peak) in results.items():
        row(f"{steps:,}", duration(each), f"{each / results[200][0]:.2f}", f"{peak / 1e9:.2f} GB")


def _seconds_to(task):
    start = time.perf_counter()
    if task == "derive":
        symlmm.derive_adjoint(symlmm.bdf(6))
    else:
        case("Burgers", 640, 240)
    return time.perf_counter() - start


def start_up():
    table(
        "In a new process",
        "a flow's solver, from the cache",
        "`derive_adjoint(bdf(6))`",
        "`symlmm paper`, empty cache",
    )
    with tempfile.TemporaryDirectory() as folder:
        times = [
            _in_child(_seconds_to, task, SYMLMM_CACHE_DIR=folder)
            for task in ("compile", "compile", "derive")
        ]
    with tempfile.TemporaryDirectory() as folder:
        start, environment = time.perf_counter(), os.environ | {"SYMLMM_CACHE_DIR": folder}
        command = [sys.executable, "-m", "symlmm", "paper", "--out", folder]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        row(*map(duration, (*times[1:], time.perf_counter() - start)))


def _on_ranks(*arguments):
    from mpi4py import MPI

    call, times = gradient_call(*arguments, threads=1, comm=MPI.COMM_WORLD), []
    for _ in range(12):
        MPI.COMM_WORLD.Barrier()
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    slowest = np.max(MPI.COMM_WORLD.allgather(times), axis=0)
    return slowest.min() if MPI.COMM_WORLD.rank == 0 else None


def ranks():
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    table("MPI, one thread a rank", "run", "one rank", "two ranks", "speed-up")
    for label, arguments in (
        ("512² × 200", ("Burgers 2D", 512, 200)),
        ("1,024,000 × 200", ("Burgers", 1_024_000, 200)),
    ):
        one, two = (
            _in_child(_on_ranks, *arguments, launcher=(mpiexec, "-n", count)) for count in "12"
        )
        row(label, duration(one), duration(two), f"{one / two:.2f}×")


class _StandIn(Team):
    """One of `size` ranks. It counts the messages that one would send, and is its own neighbour."""

    def __init__(self, size):
        self.size, self.messages, self.bytes = size, 0, 0

    def gathered(self, value):
        self.messages += 2 * math.log2(self.size)  # the lengths, and then the values
        return [value] * self.size

    def require_same(self, **values):
        self.gathered(values)

    def together(self):
        self.gathered(None)
        return super().together()

    def sweep(self, call, periodic):
        self.gathered(None)
        with self.together():
            return call()

    def exchange(self, fields, halo, periodic):
        for inner, outer in (
            (fields[:, halo : 2 * halo], fields[:, -halo:]),
            (fields[:, -2 * halo : -halo], fields[:, :halo]),
        ):
            outer[...] = inner.copy()
            self.messages, self.bytes = self.messages + 1, self.bytes + inner.nbytes
        return True


def _one_slab(size):
    team = _StandIn(size)
    with mock.patch("symlmm.relaxation.interface.backend.team_of", return_value=team):
        call = gradient_call("Burgers 2D", 2048, 200, threads=1, memory_limit=1e10)
    team.messages = 0
    call()
    return team.messages, team.bytes, *best_times(call, rounds=2)


def scaling():
    """An estimate: one rank's measured share, and its messages over an assumed network."""
    latency, bandwidth = 5e-6, 5e9
    header = "ranks", "a rank computes", "and sends", "estimated speed-up"
    table(f"2,048² × 200, at {duration(latency)} a message and {bandwidth / 1e9:g} GB/s", *header)
    results = {size: _in_child(_one_slab, size) for size in (1, 4, 16, 64)}
    for size, (messages, sent, seconds) in results.items():
        speed_up = results[1][2] / (seconds + messages * latency + sent / bandwidth)
        row(size, duration(seconds), f"{sent / 1e6:.0f} MB", f"{speed_up:.1f}×")


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if result is not None:
        print(json.dumps(result))
