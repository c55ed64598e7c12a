"""Monai valley: the value and its gradient by the depths, the bed and the friction, beside JAX."""

import time
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.interpolate import RegularGridInterpolator, make_interp_spline

import symlmm
from benchmarks.timing import duration, row, table

h, m, n, b, t, k = sp.symbols("h m n b t k")
HORIZON, MEMORY = 22.5, 1e9


def _compare(cells, blocks, pairs, horizon=HORIZON):
    import jax

    from benchmarks import shoreline_peer

    survey, record = (
        np.loadtxt(Path(__file__).parents[1] / f"examples/data/monai_{name}.csv", delimiter=",")
        for name in ("bed", "gauges")
    )
    depth = symlmm.Table(record[:, 0], record[:, 1])(t) - b
    flow = 2 * depth * (sp.sqrt(9.81 * depth) - sp.sqrt(-9.81 * b))
    sides = (symlmm.Inflow({h: depth, m: flow, n: 0}), "wall"), "wall"
    grid, steps = symlmm.Grid((0, 0), (5.488, 3.388), cells, sides), 2 * blocks * pairs
    law = symlmm.shallow_water(h, (m, n), bed=b, speed=1.5, manning=k, parameters={k: 0.01}, time=t)
    solver = law.compile(grid=grid, horizon=horizon, steps=steps, memory_limit=MEMORY)
    bed = RegularGridInterpolator([0.028 * np.arange(c) for c in survey.shape], survey / 1e3)(
        grid.mesh
    )
    start, levels = np.maximum(-bed, 0), np.linspace(0, horizon, steps + 1)
    read = np.full(3, int(4.521 / grid.dx)), (np.array([1.196, 1.696, 2.196]) / grid.dy).astype(int)
    seen = [
        symlmm.Measurement(h + b, levels[2::2], np.zeros(steps // 2), at=(grid.x[i], grid.y[j]))
        for i, j in zip(*read, strict=True)
    ]
    means = np.diff(make_interp_spline(*record.T[:2], k=1).antiderivative()(levels)) / solver.dt
    peer = shoreline_peer.misfit(means.reshape(blocks, pairs, 2), solver.dt, grid.spacing, read)
    peer = peer.lower(start, bed, 0.01).compile()
    began = time.perf_counter()
    ours = solver.gradient({h: start, m: 0, n: 0, b: bed}, measurements=seen)
    middle = time.perf_counter()
    cost, (_, _, by_friction) = jax.block_until_ready(peer(start, bed, 0.01))
    took, theirs = middle - began, time.perf_counter() - middle
    misses = abs(cost / ours.cost - 1), abs(by_friction / ours[k] - 1)
    memory = f"{peer.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB"
    label = f"{cells[0]} × {cells[1]} × {steps:,}"
    row(label, duration(took), f"{theirs / took:.3g}×", memory, *(f"{miss:.0e}" for miss in misses))


def shorelines():
    header = "value and gradient", "JAX", "JAX's memory", "values differ by", "gradients by"
    table("Monai valley", "cells × steps", *header)
    _compare((98, 60), 16, 21)
    _compare((392, 242), 84, 16)
