"""The relaxation runs that are timed."""

import numpy as np
import sympy as sp

import symlmm

u, rho, m, energy = sp.symbols("u rho m E")
_pressure = (energy - m**2 / (2 * rho)) * sp.Rational(2, 5)

# A model, its speed, and a state to disturb.
MODELS = {
    "Burgers": (symlmm.jin_xin({u: u**2 / 2}, speed=1), 1, [0.5]),
    "Burgers 2D": (symlmm.jin_xin({u: (u**2 / 2, u**2 / 2)}, speed=1), 1, [0.3]),
    "Broadwell": (symlmm.broadwell(closure="classical"), 1, [1, 0.2]),
    "Euler": (
        symlmm.jin_xin(
            {rho: m, m: m**2 / rho + _pressure, energy: (energy + _pressure) * m / rho}, 2.5
        ),
        2.5,
        [1, 0.2, 2.5],
    ),
}


def case(name, cells, steps, courant=1.0, boundary="periodic", **options):
    """A solver, its inputs and its target."""
    model, speed, state = MODELS[name]
    grid = symlmm.Grid([0] * model.dimension, [1] * model.dimension, cells, boundary)
    horizon = steps * courant * grid.dx / speed
    solver = model.compile("bdf2", grid=grid, horizon=horizon, epsilon=1e-2, steps=steps, **options)
    wave = np.sin(2 * np.pi * sum(solver.local_grid.mesh))
    inputs = {
        key: value * (1 + 0.3 * wave) for key, value in zip(model.conserved, state, strict=True)
    }
    return (
        solver,
        inputs,
        {key: np.full_like(wave, value) for key, value in zip(inputs, state, strict=True)},
    )


def gradient_call(*arguments, **options):
    solver, inputs, target = case(*arguments, **options)
    return lambda: solver.gradient(inputs, target)
