"""This checkout beside an earlier commit, each in processes of its own, taking turns."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import sympy as sp

import symlmm
from benchmarks.cases import gradient_call
from benchmarks.timing import duration, row, shortest, spread, table

COMMIT, ROOT = "30f114f", Path(__file__).resolve().parent.parent


def _oscillator(stiffness=2, states=2):
    (x, y, z, u), lag = sp.symbols("x y z u"), states > 2
    rates = {x: (1 - y**2) * x - stiffness * y + (z if lag else u), y: x}
    rates |= {z: u - z} if lag else {}
    start = dict.fromkeys(rates, 0) | {y: 1}
    problem = symlmm.ControlProblem(rates, start, 5, controls=[u], running_cost=x**2 + y**2 + u**2)
    problem.compile().gradient({u: 0})


def _solved():
    x, y, u = sp.symbols("x y u")
    rates, cost = {x: (1 - y**2) * x - y + u, y: x}, x**2 + y**2 + u**2
    symlmm.ControlProblem(
        rates, {x: 0, y: 1}, 5, controls=[u], bounds={u: (-0.3, 1)}, running_cost=cost
    ).solve()


def _chain(count):
    y, k = sp.symbols(f"y:{count}"), sp.Symbol("k")
    ends = (y[0], *y, y[-1])
    rates = {
        own: 50 * (ends[i] - 2 * own + ends[i + 2]) + k * own * (1 - own) * (own - 0.3 - i / 6000)
        for i, own in enumerate(y)
    }
    start = dict(zip(y, np.linspace(1, 0, count), strict=True))
    problem = symlmm.ControlProblem(rates, start, 1, parameters={k: 5}, terminal_cost=y[9])
    problem.compile("bdf4", steps=100).gradient()


# Each is built once, and its calls are then timed.
TASKS = {
    "solve": lambda: _solved,
    "first": lambda: _oscillator,
    "edited": lambda: lambda: _oscillator(stiffness=3),
    "larger": lambda: lambda: _oscillator(states=3),
    "chain": lambda: lambda: _chain(600),
    "flow": lambda: lambda: gradient_call("Burgers", 640, 240)(),
    "640 × 240": lambda: gradient_call("Burgers", 640, 240),
    "16,000 × 2,000": lambda: gradient_call("Burgers", 16_000, 2_000),
    "1,024,000 × 200": lambda: gradient_call("Burgers", 1_024_000, 200),
    "512² × 200": lambda: gradient_call("Burgers 2D", 512, 200),
}


def _serve():
    """For each line "task|seconds": the best time of as many calls as fit in."""
    calls = {}
    for line in sys.stdin:
        name, seconds = line.split("|")
        call = calls[name] = calls.get(name) or TASKS[name]()
        print(shortest(call, float(seconds)), flush=True)


@contextlib.contextmanager
def _process(tree, cache):
    """A new interpreter whose symlmm is that in `tree`, as a function that times a task."""
    environment = os.environ | {
        "PYTHONPATH": f"{tree}{os.pathsep}{ROOT}",
        "SYMLMM_CACHE_DIR": cache,
    }
    command, pipe = [sys.executable, "-m", "benchmarks.release"], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=tree, env=environment, stdin=pipe, stdout=pipe, encoding="utf-8"
    ) as child:

        def timed(name, seconds=0.0):
            print(f"{name}|{seconds}", file=child.stdin, flush=True)
            return float(child.stdout.readline())

        yield timed


@contextlib.contextmanager
def _trees():
    archive = ["git", "archive", COMMIT, "symlmm", "templates"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["tar", "-x"], input=subprocess.check_output(archive, cwd=ROOT), cwd=folder, check=True
        )
        yield ROOT, folder


def _compared(label, ours, theirs):
    row(label, duration(np.median(ours)), duration(np.median(theirs)), spread(theirs, ours))


def first_calls():
    # One new process for each entry; those in a row share a cache that starts empty.
    sessions = [[["solve"]], [["first"], ["edited"], ["larger"]], [["flow"]], [["chain"]]]
    labels = {
        "solve": "`solve()` on a two-state ODE, empty cache",
        "first": "Its gradient, empty cache",
        "edited": "After an edit of a number",
        "larger": "With a third state",
        "flow": "Burgers, empty cache",
        "chain": "600 states, empty cache",
    }
    times = {name: ([], []) for name in labels}
    with _trees() as trees:
        for session, rounds in zip(sessions, (7, 3, 5, 1), strict=True):
            for side in (0, 1) * rounds:
                with tempfile.TemporaryDirectory() as cache:
                    for names in session:
                        with _process(trees[side], cache) as timed:
                            for name in names:
                                times[name][side].append(timed(name))
    table("From formulas to the first result", "model", "symlmm", COMMIT, "ratio")
    for name, label in labels.items():
        _compared(label, *times[name])


def kernels():
    table("Burgers, value and gradient", "cells × steps", "symlmm", COMMIT, "ratio")
    with _trees() as trees, tempfile.TemporaryDirectory() as cache:
        for name in [name for name in TASKS if "×" in name]:
            times = [], []
            for _ in range(4):  # where its arrays lie makes a process faster or slower for good
                with _process(trees[0], cache) as ours, _process(trees[1], cache) as theirs:
                    ours(name), theirs(name), ours(name), theirs(name)
                    for side in (0, 1) * 10:
                        time.sleep(0.02)  # for the other's threads to stop spinning
                        times[side].append((ours, theirs)[side](name, 0.03))
            _compared(name, *times)


if __name__ == "__main__":
    _serve()
