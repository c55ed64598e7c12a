"""What a bed, friction and ten gauges add to shallow water; and the same scheme in JAX."""

import numpy as np
import sympy as sp

import symlmm
from benchmarks.timing import best_times, duration, require_agreement, row, table

h, m, x, k = sp.symbols("h m x k")
b = sp.Function("b")(x)
FLUX = {h: m, m: m**2 / h + h**2 / 2}
SPEED, FRICTION, GAUGES, READINGS = 1.2, 0.1, 10, 50


def _in_jax(solver, cells_read, levels):
    """docs/method.md's step, for gauges at these cells' centres and at every few steps."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    dt, dx = solver.dt, solver.grid.dx
    a, w, top = dx / dt, jnp.array([0.45, 0.45, 0.1])[:, None, None], 0.9 * dx / dt

    def equilibrium(depth, flow):
        flux = jnp.stack([flow, flow**2 / depth + depth**2 / 2]) / (2 * a)
        return w * jnp.stack([depth, flow]) + jnp.stack([flux, -flux, 0 * flux])

    def cost(start, bed, friction, recomputes):
        still, slope = 1 - bed, (jnp.roll(bed, -1) - jnp.roll(bed, 1)) / (2 * dx)
        at_rest = equilibrium(still, 0 * still)

        def relax(f, implicit):
            depth, arrived = f[:, 0].sum(axis=0) + still, f[:, 1].sum(axis=0)
            drag, push = friction / depth**2, (still - depth) * slope
            kept = 1 / (1 + (dt * drag * arrived) ** 2)
            weight, rate = implicit * (2 - kept), 0.0
            for _ in range(2):
                flow = arrived + weight * rate
                change = push - drag * flow * abs(flow) - rate
                rate += change / (1 + 2 * weight * drag * abs(flow))
            flow, gain = arrived + weight * rate, w * jnp.stack([0 * rate, rate])
            gap = equilibrium(depth, flow) - at_rest - f - weight * gain
            v, by_depth = flow / depth, gap[:, 0] / depth
            by_speed = gap[:, 1] / depth - v * by_depth
            squares = (42 / top * by_speed) ** 2 + (3 * by_depth) ** 2
            squares += (21 / top**2 * (2 * v * by_speed + gap[:, 0])) ** 2
            z = (0.45 / w[:, 0] * squares).sum(axis=0)
            pull = 1 + (implicit > 0) / (1 + z / jnp.sqrt(z + 0.1))
            return f + (weight + kept * dt / 2) * gain + pull * gap, (depth + bed)[cells_read]

        def step(f, _):
            return relax(jnp.stack([jnp.roll(f[0], 1, -1), jnp.roll(f[1], -1, -1), f[2]]), dt / 2)

        f, _ = relax(w * jnp.stack([start, 0 * start]) - at_rest, 0.0)
        _, read = jax.lax.scan(jax.checkpoint(step) if recomputes else step, f, length=solver.steps)
        return ((read[levels - 1] - 1) ** 2).sum() / 2

    return jax.jit(jax.value_and_grad(cost, argnums=(0, 1, 2)), static_argnums=3)


def _compare(cells, steps):
    import jax

    grid = symlmm.Grid(0, 1, cells)
    plain = symlmm.BalanceLaw(FLUX, SPEED, positive=[h])
    full = symlmm.BalanceLaw(
        FLUX,
        SPEED,
        {k: FRICTION},
        source={m: -h * b.diff(x) - k * m * abs(m) / h**2},
        space=x,
        fields=[b],
        steady={h: 1 - b, m: 0},
        positive=[h],
    )
    options = {"grid": grid, "horizon": steps / cells / 1.6, "steps": steps}
    plain, full = plain.compile(**options), full.compile(**options)
    bed = 0.2 + 0.1 * np.sin(2 * np.pi * grid.x)
    start = 1 - bed + 0.05 * np.cos(4 * np.pi * grid.x)
    read, levels = np.arange(GAUGES) * (cells // GAUGES), np.arange(steps, 0, -steps // READINGS)
    seen = [symlmm.Measurement(h + b, levels * full.dt, 1, at=place) for place in grid.x[read]]
    simple, inputs, peer = {h: start, m: 0}, {h: start, m: 0, b: bed}, _in_jax(full, read, levels)
    found, (cost, by) = full.gradient(inputs, measurements=seen), peer(start, bed, FRICTION, True)
    require_agreement([found.cost, found[h], found[b], found[k]], [cost, *by])
    base, ours, *theirs = best_times(
        lambda: plain.gradient(simple, {h: 1}),
        lambda: full.gradient(inputs, measurements=seen),
        *(
            lambda r=recomputes: jax.block_until_ready(peer(start, bed, FRICTION, r))
            for recomputes in (True, False)[: 1 + (cells * steps < 5e6)]
        ),
    )
    each = (duration(seconds / cells / steps) for seconds in (base, ours))
    return *each, f"{ours / base:.2f}", f"{min(theirs) / ours:.3g}×"


def beds():
    header = "plain law", "with bed, friction and gauges", "ratio", "JAX"
    table("Shallow water, for each cell and step", "cells × steps", *header)
    for cells, steps in ((1000, 1000), (16_000, 1000)):
        row(f"{cells:,} × {steps:,}", *_compare(cells, steps))
