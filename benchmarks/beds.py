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

    def flux(depth, flow):
        return jnp.stack([flow, flow**2 / depth + depth**2 / 2])

    def dragged(flow, weight):
        """The root w of w + weight w |w| = flow."""
        return 2 * flow / (1 + jnp.sqrt(1 + 4 * weight * abs(flow)))

    def cost(start, bed, friction, recomputes):
        still, slope = 1 - bed, (jnp.roll(bed, -1) - jnp.roll(bed, 1)) / (2 * dx)
        low_face, high_face = ((still + jnp.roll(still, way)) / 2 for way in (1, -1))

        def carried(away, face):
            return flux(face + away[0], away[1]) - flux(face, 0 * face)

        def step(away, _):
            """`away` is the distance from the steady state."""
            depth, flow = still + away[0], away[1]
            p, q = away - jnp.roll(away, 1, -1), jnp.roll(away, -1, -1) - away
            flat = 1e-12 * jnp.stack([depth**2, flow**2 + (flux(depth, flow)[1] / SPEED) ** 2])
            s = (
                9
                / 8
                * (p * q + flat)
                * (p + q)
                / ((p + q) ** 2 - 7 / 4 * (p * q + flat) + 4 * flat)
            )
            spreading = ((p + q)[1] - flow / depth * (p + q)[0]) / (depth * SPEED)
            s /= 2 * (1 + (s[0] / depth) ** 4 + jnp.minimum(1.5 * spreading, 0) ** 2)
            moved = away + dt / dx / 2 * (
                carried(away - s, low_face) - carried(away + s, high_face)
            )
            drag = friction / (still + moved[0]) ** 2
            half = moved.at[1].set(dragged(moved[1] - dt / 2 * moved[0] * slope, dt / 2 * drag))
            left, right = jnp.roll(half + s, 1, -1), half - s
            crossing = carried(left, low_face) + carried(right, low_face) + SPEED * (left - right)
            new = away + dt / dx / 2 * (crossing - jnp.roll(crossing, -1, -1))
            late = 1 - 1 / (1 + (dt * drag * half[1]) ** 2)
            pushed = new[1] + (1 - late) * 2 * (half - moved)[1] - late * dt * new[0] * slope
            new = new.at[1].set(dragged(pushed, late * dt * friction / (still + new[0]) ** 2))
            return new, new[0, cells_read]

        first = jnp.stack([start - still, 0 * start])
        _, read = jax.lax.scan(
            jax.checkpoint(step) if recomputes else step, first, length=solver.steps
        )
        return (read[levels - 1] ** 2).sum() / 2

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
    options = {"grid": grid, "horizon": steps / cells / 1.4, "steps": steps}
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
