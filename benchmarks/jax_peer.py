"""The relaxation scheme in JAX: jit, scan and value_and_grad, in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

jax.config.update("jax_enable_x64", True)


def _moved(values, cells):
    """A periodic shift along each axis, by cubic interpolation where it is not whole."""
    for axis, shift in enumerate(cells):
        whole, x = divmod(-shift, 1)
        if x == 0:
            values = jnp.roll(values, -int(whole), axis) if whole else values
            continue
        weights = (
            -x * (x - 1) * (x - 2) / 6,
            (x * x - 1) * (x - 2) / 2,
            -x * (x + 1) * (x - 2) / 2,
            x * (x * x - 1) / 6,
        )
        values = sum(w * jnp.roll(values, 1 - k - int(whole), axis) for k, w in enumerate(weights))
    return values


def value_and_grad(solver):
    """BDF2 after one BDF1 step on a periodic grid, with the cost ½ Δx Σ (u − target)²."""
    model, grid = solver.model, solver.grid
    equilibrium = sp.lambdify(model.conserved, list(model.equilibrium), "jax", cse=True)
    moments = np.array(model.moments, float)
    shifts = (np.array(model.velocity_matrix, float) * solver.dt / grid.spacing).round(12)

    def conserved(f):
        return [sum(q * part for q, part in zip(row, f, strict=True) if q) for row in moments]

    def relaxed(f, b):
        theta = solver.epsilon / (solver.epsilon + solver.dt * b)
        return [
            theta * a + (1 - theta) * e for a, e in zip(f, equilibrium(*conserved(f)), strict=True)
        ]

    def moved(f):
        return list(map(_moved, f, shifts))

    def step(levels, _):
        """The older level is carried already moved once, so that each is shifted once a step."""
        new, old = levels
        arriving = moved([4 / 3 * a - b / 3 for a, b in zip(new, old, strict=True)])
        return (relaxed(arriving, 2 / 3), moved(new)), None

    def direct_step(levels, _):
        new, old = levels
        arriving = [
            4 / 3 * _moved(a, s) - _moved(b, 2 * s) / 3
            for a, b, s in zip(new, old, shifts, strict=True)
        ]
        return (relaxed(arriving, 2 / 3), new), None

    def cost(start, target):
        first = equilibrium(*start)
        levels = relaxed(moved(first), 1), first if solver.is_aligned else moved(first)
        (last, _), _ = jax.lax.scan(
            direct_step if solver.is_aligned else step, levels, length=solver.steps - 1
        )
        misfits = (jnp.sum((a - b) ** 2) for a, b in zip(conserved(last), target, strict=True))
        return grid.cell_volume / 2 * sum(misfits)

    return jax.jit(jax.value_and_grad(cost))
