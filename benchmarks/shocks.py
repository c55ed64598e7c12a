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
    start: object  # the variables, from the coordinates
    exact: object  # the first of them at the horizon, likewise
    horizon: float
    error: float
    boundary: str = "periodic"
    limiter: bool = True

    def grid(self, cells):
        corners = (0, 1) if self.law.dimension == 1 else ((0, 0), (1, 1))
        return symlmm.Grid(*corners, cells, self.boundary)


def cases():
    def wave(x):
        return np.sin(2 * np.pi * x)

    def tube(name, peer, error):
        own = riemann.TUBES[name]()
        start = lambda x: list(own.inputs(x).values())  # noqa: E731
        return name, Case(own.law, peer, start, own.solution, own.horizon, error, "outflow")

    def round_dam(x, y):
        return np.interp(np.hypot(x - 0.5, y - 0.5), *riemann.round_dam_depths(0.15))

    p, v = riemann.rho, riemann.m
    law = symlmm.BalanceLaw({p: v, v: p}, speed=1)
    sound = law, "acoustics", lambda x: [wave(x)] * 2, wave, 10, 1e-4
    smooth = (
        riemann.burgers(0.75),
        "burgers",
        lambda x: [riemann.smooth_burgers(x, 0)],
        lambda x: riemann.smooth_burgers(x, 0.2),
        0.2,
        1e-5,
    )
    dam = lambda x, y: [riemann.round_dam(x, y), 0 * x, 0 * x]  # noqa: E731
    return [
        ("Acoustics, `limiter=False`", Case(*sound, limiter=False)),
        ("Acoustics", Case(*sound)),
        ("Smooth Burgers, `limiter=False`", Case(*smooth, limiter=False)),
        ("Smooth Burgers", Case(*smooth)),
        tube("Sod", "euler", 3e-3),
        tube("Stoker", "water", 2e-3),
        tube("Bore", "water", 4e-4),
        tube("Burgers 1 to 0.5", "burgers", 8e-4),
        tube("Burgers 1 to 0.9", "burgers", 2e-4),
        tube("Buckley–Leverett", "two_phases", 2e-3),
        (
            "Round dam in the plane",
            Case(riemann.pond(1.25), "pond", dam, round_dam, 0.15, 3e-3, "outflow"),
        ),
    ]


def _fewest_cells(case, solve):
    """Multiples of 10, about 4 % apart, so that a jump lies between two cells."""

    def error(cells):
        return abs(solve(cells) - case.exact(*case.grid(cells).mesh)).mean()

    counts = np.unique(10 * np.round(4 * 1.04 ** np.arange(140)).astype(int))
    return next(int(cells) for cells in counts if error(int(cells)) <= case.error)


def _ours(case, cells):
    grid = case.grid(cells)
    solver = case.law.compile(grid=grid, horizon=case.horizon, limiter=case.limiter, threads=1)
    return solver, dict(zip(case.law.conserved, case.start(*grid.mesh), strict=True))


def _compare(case):
    import jax

    from benchmarks import muscl_peer

    law, first = getattr(muscl_peer, case.peer), case.law.conserved[0]
    on_a_line = case.law.dimension == 1
    loops = muscl_peer.in_numba(law, len(case.law.conserved)) if on_a_line else None

    def settings(cells):
        steps = muscl_peer.step_count(cells, case.horizon, float(case.law.speed))
        steps += steps % 2 * (not on_a_line)
        return steps, case.horizon * cells / steps, case.boundary == "periodic"

    def by_us(cells):
        solver, inputs = _ours(case, cells)
        return solver.simulate(inputs)[first]

    def by_muscl(cells):
        start = np.array(case.start(*case.grid(cells).mesh))
        if on_a_line:
            return loops(start, *settings(cells))[0]
        return np.array(muscl_peer.in_jax(law, *settings(cells))(start)[0])

    ours, theirs = _fewest_cells(case, by_us), _fewest_cells(case, by_muscl)
    solver, inputs = _ours(case, ours)
    start = np.array(case.start(*case.grid(theirs).mesh))
    solve = muscl_peer.in_jax(law, *settings(theirs))
    np.testing.assert_allclose(solve(start)[0], by_muscl(theirs), atol=1e-7)
    on_device, target = jax.device_put(list(start)), {first: np.zeros(solver.grid.shape)}
    gradients = [
        jax.jit(jax.value_and_grad(lambda q, r=recomputes: (solve(q, r)[0] ** 2).mean() / 2))
        for recomputes in (False, True)
    ]
    gradient, taped, recomputed, forward, *in_numba = best_times(
        lambda: solver.gradient(inputs, target),
        *(lambda call=call: jax.block_until_ready(call(on_device)) for call in gradients),
        lambda: solver.simulate(inputs),
        *[lambda: loops(start, *settings(theirs))] * on_a_line,
    )
    return (
        *(f"{cells}" + "²" * (not on_a_line) for cells in (ours, theirs)),
        duration(gradient),
        f"{min(taped, recomputed) / gradient:.3g}×",
        duration(forward),
        f"{in_numba[0] / forward:.2g}×" if on_a_line else "",
    )


def equal_accuracy():
    subprocess.run([sys.executable, "-m", "benchmarks.shocks"], check=True)


if __name__ == "__main__":
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    header = "L1 error", "cells", "MUSCL's cells", "value and gradient", "JAX", "forward", "Numba"
    table("At equal accuracy, on one core", "problem", *header)
    for label, case in cases():
        row(label, f"{case.error:.0e}", *_compare(case))
