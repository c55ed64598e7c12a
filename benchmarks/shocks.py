"""`BalanceLaw` beside MUSCL–Hancock at equal accuracy, each on the grid that it needs.

JAX takes all the cores that it may, so this part runs in a process that is held to one.
"""

import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np

import symlmm
from benchmarks.timing import best_times, duration, row, table
from tests import riemann


@dataclass
class Case:
    law: symlmm.BalanceLaw
    peer: str
    start: object  # the variables, from x
    exact: object  # the first of them at the horizon, from x
    horizon: float
    error: float
    boundary: str = "periodic"
    limiter: bool = True


def cases():
    sod, p, v = riemann.TUBES["Sod"](), riemann.rho, riemann.m
    smooth = (
        riemann.burgers(0.75),
        "burgers",
        lambda x: [riemann.smooth_burgers(x, 0)],
        lambda x: riemann.smooth_burgers(x, 0.2),
        0.2,
        1e-5,
    )
    sound = symlmm.BalanceLaw({p: v, v: p}, speed=1)

    def wave(x):
        return np.sin(2 * np.pi * x)

    return {
        "Acoustics": Case(sound, "acoustics", lambda x: [wave(x)] * 2, wave, 10, 1e-4),
        "Smooth Burgers, `limiter=False`": Case(*smooth, limiter=False),
        "Smooth Burgers": Case(*smooth),
        "Sod": Case(
            sod.law,
            "euler",
            lambda x: list(sod.inputs(x).values()),
            sod.solution,
            0.2,
            3e-3,
            "outflow",
        ),
    }


def _centres(cells):
    return (np.arange(cells) + 0.5) / cells


def _fewest_cells(case, solve):
    """Even counts, in steps of 4 %, so that a jump lies between two cells."""

    def error(cells):
        return abs(solve(cells) - case.exact(_centres(cells))).mean()

    counts = 2 * np.round(40 * 1.04 ** np.arange(130)).astype(int)
    return next(int(cells) for cells in counts if error(cells) <= case.error)


def _ours(case, cells):
    grid = symlmm.Grid(0, 1, cells, case.boundary)
    solver = case.law.compile(grid=grid, horizon=case.horizon, limiter=case.limiter, threads=1)
    return solver, dict(zip(case.law.conserved, case.start(grid.x), strict=True))


def _compare(case):
    import jax

    from benchmarks import muscl_peer

    law, first = getattr(muscl_peer, case.peer), case.law.conserved[0]
    loops = muscl_peer.in_numba(law, len(case.law.conserved))

    def settings(cells):
        steps = muscl_peer.step_count(cells, case.horizon, float(case.law.speed))
        return steps, case.horizon * cells / steps, case.boundary == "periodic"

    def simulated(cells):
        solver, inputs = _ours(case, cells)
        return solver.simulate(inputs)[first]

    theirs = _fewest_cells(
        case, lambda n: loops(np.array(case.start(_centres(n))), *settings(n))[0]
    )
    solver, inputs = _ours(case, ours := _fewest_cells(case, simulated))
    start, solve = np.array(case.start(_centres(theirs))), muscl_peer.in_jax(law, *settings(theirs))
    np.testing.assert_allclose(solve(start), loops(start, *settings(theirs)), atol=1e-7)
    on_device, target = jax.device_put(list(start)), {first: np.zeros(ours)}
    gradients = [
        jax.jit(jax.value_and_grad(lambda q, r=recomputes: (solve(q, r)[0] ** 2).mean() / 2))
        for recomputes in (False, True)
    ]
    gradient, *in_jax, forward, in_numba = best_times(
        lambda: solver.gradient(inputs, target),
        *(lambda call=call: jax.block_until_ready(call(on_device)) for call in gradients),
        lambda: solver.simulate(inputs),
        lambda: loops(start, *settings(theirs)),
    )
    return (
        ours,
        theirs,
        duration(gradient),
        f"{min(in_jax) / gradient:.3g}×",
        duration(forward),
        f"{in_numba / forward:.2g}×",
    )


def equal_accuracy():
    subprocess.run([sys.executable, "-m", "benchmarks.shocks"], check=True)


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    header = "L1 error", "cells", "MUSCL's cells", "value and gradient", "JAX", "forward", "Numba"
    table("At equal accuracy, on one core", "problem", *header)
    for label, case in cases().items():
        row(label, f"{case.error:.0e}", *_compare(case))
