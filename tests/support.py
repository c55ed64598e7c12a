"""Independent references and small tools that several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.linalg import expm

import symlmm

ROOT = Path(__file__).resolve().parent.parent
u, h, m, n, g = sp.symbols("u h m n g")


def slope(sizes, errors):
    """The order of convergence, by a least-squares fit."""
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def central_difference(function, step=1e-3):
    """function'(0), to fourth order."""
    near, far = (function(k * step) - function(-k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def assert_exact_gradient(gradient, inputs, tolerance=1e-8, step=1e-4):
    """Compare with central differences, along a random direction in each input."""
    found, random = gradient(inputs), np.random.default_rng(1)
    for key, value in inputs.items():
        assert np.shape(found[key]) == np.shape(value)
        direction = random.uniform(-0.5, 1, np.shape(value))

        def cost(length, key=key, value=value, direction=direction):
            return gradient({**inputs, key: value + length * direction}).cost

        expected, size = central_difference(cost, step), np.sum(abs(found[key] * direction))
        assert abs(np.sum(found[key] * direction) - expected) <= tolerance * size + 1e-10 * abs(
            found.cost
        ), key


def python(script, *launcher, check=True, timeout=120, **environment):
    """Run a script in a new interpreter."""
    result = subprocess.run(
        [*launcher, sys.executable, "-c", textwrap.dedent(script)],
        env=child_environment(**environment),
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def child_environment(**changes):
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    merged = {**os.environ, "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": None, **changes}
    return {key: str(value) for key, value in merged.items() if value is not None}


def burgers(dimension=1):
    return symlmm.jin_xin({u: u**2 / 2 if dimension == 1 else (u**2 / 2, u**2 / 3)}, speed=1)


def shallow_water(dimension=1):
    pressure = g * h**2 / 2
    flux = {h: m, m: m**2 / h + pressure}
    if dimension == 2:
        flux = {h: (m, n), m: (m**2 / h + pressure, m * n / h), n: (m * n / h, n**2 / h + pressure)}
    return symlmm.jin_xin(flux, speed=2.5, parameters={g: 1.0})


def fourier_solution(solver, populations, adjoint=False):
    """The exact populations at the other end of the run, for linear equilibria on a torus."""
    model, grid = solver.model, solver.grid
    jacobian = np.array(
        sp.Matrix(model.equilibrium).jacobian(model.conserved) * model.moments, float
    )
    velocities = np.array(model.velocities, float).reshape(len(jacobian), -1)
    axes = (
        2 * np.pi * np.fft.fftfreq(*axis) for axis in zip(grid.shape, grid.spacing, strict=True)
    )
    wavenumbers = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    identity = np.eye(len(jacobian))
    rates = (jacobian - identity) / solver.epsilon - 1j * (wavenumbers @ velocities.T)[
        ..., None
    ] * identity
    if adjoint:
        rates = rates.conj().swapaxes(-1, -2)
    space = tuple(range(-grid.dimension, 0))
    modes = np.einsum(
        "...jk,k...->j...", expm(solver.horizon * rates), np.fft.fftn(populations, axes=space)
    )
    return np.fft.ifftn(modes, axes=space).real
