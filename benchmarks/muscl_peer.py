"""MUSCL–Hancock with the MC limiter and HLL fluxes, in JAX and in Numba."""

import math

import jax
import jax.numpy as jnp
import numba
import numpy as np

jax.config.update("jax_enable_x64", True)
COURANT = 0.9


# Each law gives its fluxes, and its slowest and fastest wave, from a tuple of variables.
def burgers(q, sqrt):
    return (q[0] ** 2 / 2,), q[0], q[0]


def acoustics(q, sqrt):
    return (q[1], q[0]), -1.0, 1.0


def euler(q, sqrt):
    density, momentum, energy = q
    velocity = momentum / density
    pressure = 0.4 * (energy - momentum * velocity / 2)
    sound = sqrt(1.4 * pressure / density)
    fluxes = momentum, momentum * velocity + pressure, (energy + pressure) * velocity
    return fluxes, velocity - sound, velocity + sound


def water(q, sqrt):
    velocity, wave = q[1] / q[0], sqrt(q[0])
    return (q[1], q[1] * velocity + q[0] ** 2 / 2), velocity - wave, velocity + wave


def pond(q, sqrt):
    """Along the first axis."""
    fluxes, slowest, fastest = water(q, sqrt)
    return (*fluxes, q[2] * q[1] / q[0]), slowest, fastest


def two_phases(q, sqrt):
    """No wave of Buckley and Leverett's moves left, so HLL takes the flux from there."""
    return (q[0] ** 2 / (q[0] ** 2 + (1 - q[0]) ** 2 / 2),), 0.0, 1.0


def step_count(cells, horizon, speed):
    """On [0, 1]."""
    return math.ceil(horizon * speed * cells / COURANT)


def half_slope(values):
    left, right = values[1:-1] - values[:-2], values[2:] - values[1:-1]
    size = jnp.minimum(jnp.minimum(abs(left), abs(right)), abs(left + right) / 4)
    return jnp.where(left * right > 0, jnp.sign(left) * size, 0)


def advanced(law, q, ratio, periodic=False):
    widths = [(2, 2)] + [(0, 0)] * (q[0].ndim - 1)
    wide = [jnp.pad(values, widths, "wrap" if periodic else "edge") for values in q]
    halves = list(map(half_slope, wide))
    low, high = ([v[1:-1] + s * d for v, d in zip(wide, halves, strict=True)] for s in (-1, 1))
    changes = [
        ratio / 2 * (a - b)
        for a, b in zip(law(low, jnp.sqrt)[0], law(high, jnp.sqrt)[0], strict=True)
    ]
    left = [(v + c)[:-1] for v, c in zip(high, changes, strict=True)]
    right = [(v + c)[1:] for v, c in zip(low, changes, strict=True)]
    (f, slow, fast), (g, slower, faster) = law(left, jnp.sqrt), law(right, jnp.sqrt)
    least = jnp.minimum(jnp.minimum(slow, slower), -1e-30)
    most = jnp.maximum(jnp.maximum(fast, faster), 1e-30)
    fluxes = (
        (most * a - least * b + least * most * (r - v)) / (most - least)
        for a, b, v, r in zip(f, g, left, right, strict=True)
    )
    return [v - ratio * (flux[1:] - flux[:-1]) for v, flux in zip(q, fluxes, strict=True)]


def in_jax(law, steps, ratio, periodic):
    """From the initial fields to the final ones; `ratio` is Δt/Δx."""

    def step(q, _):
        return advanced(law, q, ratio, periodic), None

    def turned(q):
        return [q[0].T, q[2].T, q[1].T]

    def two_steps(q, _):
        """In the plane: along x, twice along y, and along x."""
        q = step(turned(step(q, _)[0]), _)[0]
        return step(turned(step(q, _)[0]), _)

    def solve(q, recomputes=False):
        body, length = (step, steps) if q[0].ndim == 1 else (two_steps, steps // 2)
        return jax.lax.scan(jax.checkpoint(body) if recomputes else body, list(q), length=length)[0]

    return solve


def in_numba(law, count):
    """The same for `count` variables, as loops that Numba vectorizes."""
    formulas = numba.njit(law, inline="always", fastmath=True, error_model="numpy")
    root = numba.njit(lambda x: np.sqrt(x), inline="always")
    column = numba.njit(
        [
            lambda a, i: (a[0, i],),
            lambda a, i: (a[0, i], a[1, i]),
            lambda a, i: (a[0, i], a[1, i], a[2, i]),
        ][count - 1],
        inline="always",
    )

    @numba.njit(fastmath=True, error_model="numpy")
    def solve(start, steps, ratio, periodic):
        cells = start.shape[1]
        q, fluxes = np.empty((count, cells + 4)), np.empty((count, cells + 1))
        low, high = np.empty((count, cells + 2)), np.empty((count, cells + 2))
        early, late = np.empty((count, cells + 2)), np.empty((count, cells + 2))
        q[:, 2:-2] = start
        for _ in range(steps):
            for k in range(count):
                for ghost in range(2):
                    q[k, ghost] = q[k, cells + ghost if periodic else 2]
                    q[k, cells + 2 + ghost] = q[k, 2 + ghost if periodic else cells + 1]
                for i in range(cells + 2):
                    left, right = q[k, i + 1] - q[k, i], q[k, i + 2] - q[k, i + 1]
                    size = min(abs(left), abs(right), abs(left + right) / 4)
                    half = math.copysign(size, left) if left * right > 0 else 0.0
                    low[k, i], high[k, i] = q[k, i + 1] - half, q[k, i + 1] + half
            for i in range(cells + 2):
                f, g = formulas(column(low, i), root)[0], formulas(column(high, i), root)[0]
                for k in range(count):
                    change = ratio / 2 * (f[k] - g[k])
                    early[k, i], late[k, i] = low[k, i] + change, high[k, i] + change
            for i in range(cells + 1):
                left_state, right_state = column(late, i), column(early, i + 1)
                f, slow, fast = formulas(left_state, root)
                g, slower, faster = formulas(right_state, root)
                least, most = min(slow, slower, -1e-30), max(fast, faster, 1e-30)
                share = 1 / (most - least)
                for k in range(count):
                    jump = least * most * (right_state[k] - left_state[k])
                    fluxes[k, i] = (most * f[k] - least * g[k] + jump) * share
            for k in range(count):
                for i in range(cells):
                    q[k, i + 2] -= ratio * (fluxes[k, i + 1] - fluxes[k, i])
        return q[:, 2:-2]

    return solve
