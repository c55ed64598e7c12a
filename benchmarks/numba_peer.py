"""Burgers by BDF2 and its adjoint, written out in Numba: fused vector loops and a tape of u."""

import numba
import numpy as np

GHOSTS = 2
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}


def _forward_row(right1, right2, left1, left2, near, far, omega, right, left, tape):
    for i in numba.prange(len(tape)):
        f = near * right1[i] + far * right2[i]
        g = near * left1[i] + far * left2[i]
        u = f + g
        tape[i] = u
        right[i] = f + omega * (0.5 * u + 0.25 * u * u - f)
        left[i] = g + omega * (0.5 * u - 0.25 * u * u - g)


def _adjoint_row(right1, right2, left1, left2, near, far, omega, right, left, tape):
    for i in numba.prange(len(tape)):
        f = near * right1[i] + far * right2[i]
        g = near * left1[i] + far * left2[i]
        mean = 0.5 * (f + g) + 0.5 * tape[i] * (f - g)
        right[i] = f + omega * (mean - f)
        left[i] = g + omega * (mean - g)


@numba.njit(inline="always")
def _wrap(level):
    cells = level.shape[1] - 2 * GHOSTS
    for j in range(2):
        for k in range(GHOSTS):
            level[j, k], level[j, cells + GHOSTS + k] = level[j, cells + k], level[j, GHOSTS + k]


def value_and_grad(solver, parallel):
    """Its buffers are allocated once, as symlmm's are."""
    forward_row, adjoint_row = (
        numba.njit(f, parallel=parallel, **OPTIONS) for f in (_forward_row, _adjoint_row)
    )
    cells, steps, dx = solver.grid.cells, solver.steps, solver.grid.dx
    first_omega, omega = (solver.dt * b / (solver.epsilon + solver.dt * b) for b in (1, 2 / 3))

    @numba.njit(**OPTIONS)
    def sweeps(start, target, new, last, older, tape):
        last[0, 2:-2], last[1, 2:-2] = start / 2 + start**2 / 4, start / 2 - start**2 / 4
        _wrap(last)
        for n in range(1, steps + 1):
            near, far, pull = (1.0, 0.0, first_omega) if n == 1 else (4 / 3, -1 / 3, omega)
            rows = last[0, 1:], older[0, 0:], last[1, 3:], older[1, 4:]
            forward_row(*rows, near, far, pull, new[0, 2:], new[1, 2:], tape[n])
            _wrap(new)
            new, last, older = older, new, last
        misfit = tape[steps] - target
        last[0, 2:-2] = last[1, 2:-2] = dx * misfit
        older[:] = 0
        _wrap(last)
        for n in range(steps - 1, -1, -1):
            near, pull = (1.0, 0.0) if n == 0 else (4 / 3, first_omega if n == 1 else omega)
            rows = last[0, 3:], older[0, 4:], last[1, 1:], older[1, 0:]
            adjoint_row(*rows, near, -1 / 3, pull, new[0, 2:], new[1, 2:], tape[n])
            _wrap(new)
            new, last, older = older, new, last
        right, left = last[0, 2:-2], last[1, 2:-2]
        return dx / 2 * np.sum(misfit**2), (right + left) / 2 + start * (right - left) / 2

    buffers = [*np.zeros((3, 2, cells + 2 * GHOSTS)), np.zeros((steps + 1, cells))]
    return lambda start, target: sweeps(start, target, *buffers)
