"""Two inversions by MUSCL–Hancock in JAX and SciPy's optimizers. Both lie on [0, 1]."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import dct, idct
from scipy.optimize import least_squares, minimize

from benchmarks.muscl_peer import advanced, half_slope, step_count, water


def _read(step, start, centres, steps, case):
    """The first variable as [time, gauge], interpolated linearly."""

    def seen(q):
        return jnp.interp(np.array(case.gauges), centres, q[0])

    def body(q, _):
        return (q := step(q)), seen(q)

    series = jnp.vstack([seen(start), jax.lax.scan(body, start, length=steps)[1]])
    levels = np.linspace(0, case.times[-1], steps + 1)
    return jax.vmap(lambda one: jnp.interp(case.times, levels, one), 1, 1)(series)


def flood(case, cells):
    """The depths, from the wave's height, place and width, and the friction."""
    steps, centres = step_count(cells, case.times[-1], case.speed), (np.arange(cells) + 0.5) / cells
    dt = case.times[-1] / steps

    def depths(values):
        height, place, width, friction = values

        def slowed(h, m):
            return [h, m / (1 + dt / 2 * friction * abs(m) / h**2)]

        def step(q):
            return slowed(*advanced(water, slowed(*q), dt * cells))

        start = [1 + height * jnp.exp(-(((centres - place) / width) ** 2)), jnp.zeros(cells)]
        return _read(step, start, centres, steps, case)

    return depths


def flood_fit(case, cells, data):
    """Returns the whole fit as a function, which compiles at its first call."""
    depths = flood(case, cells)

    def misses(values):
        return (depths(values) - data).ravel() / case.sigma

    residuals, jacobian = jax.jit(misses), jax.jit(jax.jacfwd(misses))

    def fit():
        found = least_squares(residuals, case.guess, jacobian, x_scale="jac")
        return found.x, found.njev

    return fit


def rock(case, cells):
    """The velocities of one shot, from the speeds of sound; `recomputes` spares the tape."""
    steps, centres = step_count(cells, case.times[-1], case.speed), (np.arange(cells) + 0.5) / cells
    ratio = case.times[-1] / steps * cells

    def velocities(speeds, place, recomputes=False):
        c = jnp.pad(speeds, 1, "edge")

        def step(q):
            v, p = (jnp.pad(values, 2, "edge") for values in q)
            dv, dp = half_slope(v), half_slope(p)
            v, p = v[1:-1] - ratio * dp, p[1:-1] - ratio * c**2 * dv
            right, left = (p + dp + c * (v + dv))[:-1], (p - dp - c * (v - dv))[1:]
            flow = (right - left) / (c[:-1] + c[1:])
            pressure = right - c[:-1] * flow
            return [q[0] - ratio * jnp.diff(pressure), q[1] - ratio * speeds**2 * jnp.diff(flow)]

        start = [jnp.exp(-(((centres - place) / case.width) ** 2)), jnp.zeros(cells)]
        return _read(jax.checkpoint(step) if recomputes else step, start, centres, steps, case)

    return velocities


def by_lbfgs(gradient, case, cells):
    """On cosine modes in which the roughness is a plain sum of squares, as a preconditioner."""
    stiffness = case.roughness * cells * (2 * np.sin(np.pi * np.arange(cells) / (2 * cells))) ** 2
    units = 1e-2 / np.sqrt(np.maximum(stiffness, stiffness[1] / 4))

    def speeds(modes):
        return case.guess + idct(modes * units, norm="ortho")

    def objective(modes):
        cost, slopes = gradient(np.clip(speeds(modes), *case.bounds))
        return float(cost), dct(np.asarray(slopes), norm="ortho") * units

    found = minimize(
        objective,
        np.zeros(cells),
        jac=True,
        method="L-BFGS-B",
        options={"maxcor": 50, "ftol": 1e-6},
    )
    return speeds(found.x), found.nit


def rock_fit(case, cells, data):
    velocities = rock(case, cells)

    def cost(speeds):
        seen = jax.vmap(lambda place: velocities(speeds, place, True))(np.array(case.shots))
        bends = case.roughness * cells * (jnp.diff(speeds) ** 2).sum()
        return ((((seen - data) / case.sigma) ** 2).sum() + bends) / 2

    gradient = jax.jit(jax.value_and_grad(cost))
    return lambda: by_lbfgs(gradient, case, cells)
