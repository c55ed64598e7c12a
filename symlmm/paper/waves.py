"""A Gaussian on a periodic line, carried forwards by the scheme and backwards by its adjoint."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

import symlmm
from symlmm import drawing
from symlmm.paper.section import Section, TextTable, published
from symlmm.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPEED, _CELLS, _STEPS = 2.1, 639, 224
_u = sp.Symbol("u")


def _gaussian(x: Array) -> Array:
    return np.exp(-((x - 3) ** 2))


def _solver(
    flux: sp.Expr, scheme: str, epsilon: float, cells: int = _CELLS, steps: int = _STEPS
) -> symlmm.RelaxationSolver:
    grid, model = symlmm.Grid(0, 6, cells), symlmm.jin_xin({_u: flux}, speed=_SPEED)
    return model.compile(scheme, grid=grid, horizon=steps * grid.dx / _SPEED, epsilon=epsilon)


def _backwards(
    solver: symlmm.RelaxationSolver, snapshots: int | None = None
) -> symlmm.RelaxationRun:
    terminal = dict.fromkeys(solver.model.populations, _gaussian(solver.grid.x) / 2)
    start = dict.fromkeys(solver.model.populations, 0)
    return solver.adjoint(start, terminal, adjoint="continuous", snapshots=snapshots)


def _draw(
    column: Sequence["Axes"], x: Array, t: Array, values: Array, title: str, name: str
) -> None:
    column[0].plot(x, values[0], label="t = 0")
    column[0].plot(x, values[-1], label=f"t = {t[-1]:.2f}")
    column[0].set(title=title, xlabel="x", ylabel=name)
    column[0].legend()
    drawing.image(column[1], x, t, values.T, xlabel="x", ylabel="t")


def transport() -> Section:
    figure, axes = drawing.panels(2, 2)
    notes = [f"BDF3, {_CELLS} cells, {_STEPS} steps, speed {_SPEED}, epsilon = 0.01."]
    for column, flux in zip(zip(*axes, strict=True), (_u, _u**2 / 2), strict=True):
        solver = _solver(flux, "bdf3", 1e-2)
        run = solver.simulate({_u: _gaussian}, snapshots=True)
        values = run.snapshots[_u]
        _draw(column, solver.grid.x, run.t, values, f"F(u) = ${sp.latex(flux)}$", "u")
        notes.append(
            f"F = {flux}: the peak ends at {values[-1].max():.4f}, and the mass changes by "
            f"{abs(values[-1].sum() / values[0].sum() - 1):.0e} of itself."
        )
    return Section("Transport and Burgers' equation", notes, figure=figure)


def adjoint() -> Section:
    figure, axes = drawing.panels(2, 3)
    notes = ["The continuous adjoint for F = u, by BDF2, from a Gaussian at the horizon."]
    for column, epsilon in zip(zip(*axes, strict=True), (1, 0.1, 1e-4), strict=True):
        solver = _solver(_u, "bdf2", epsilon)
        run = _backwards(solver, snapshots=_STEPS + 1)
        total = np.sum([run.snapshots[f] for f in solver.model.populations], axis=0)
        _draw(column, solver.grid.x, run.t, total, f"ε = {epsilon:g}", "p = λ₁ + λ₂")
        peak = solver.grid.x[total[0].argmax()]
        notes.append(f"epsilon = {epsilon:g}: the peak moves from x = 3 back to x = {peak:.2f}.")
    return Section("The adjoint of linear transport", notes, figure=figure)


def _exact_adjoint(solver: symlmm.RelaxationSolver) -> Array:
    """λ₁ + λ₂ at time 0: each Fourier mode evolves by a matrix exponential."""
    from scipy.linalg import expm

    grid = solver.grid
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(len(grid.x), grid.dx)
    shares = np.array([1 + 1 / _SPEED, 1 - 1 / _SPEED]) / 2
    source = (np.outer([1, 1], shares) - np.eye(2)) / solver.epsilon
    rates = source + 1j * wavenumbers[:, None, None] * np.diag([_SPEED, -_SPEED])
    factors = expm(solver.horizon * rates).sum(axis=(1, 2)) / 2
    return np.fft.irfft(factors * np.fft.rfft(_gaussian(grid.x)), len(grid.x))


def _error(epsilon: float, cells: int, steps: int) -> float:
    solver = _solver(_u, "bdf2", epsilon, cells, steps)
    run = _backwards(solver)
    total = sum(run[f] for f in solver.model.populations)
    return float(solver.grid.dx * np.linalg.norm(total - _exact_adjoint(solver)))


def table4() -> Section:
    printed = published("table4")["bdf2"]
    errors, rows = [], []
    for epsilon, theirs in zip(printed["epsilon"], printed["error"], strict=True):
        errors.append(_error(epsilon, _CELLS, _STEPS))
        rate = np.log2(errors[-1] / _error(epsilon, 2 * _CELLS, 2 * _STEPS))
        figures = f"{errors[-1]:.5e}", f"{theirs:.5e}", f"{rate:.2f}", f"{rate - 0.5:.2f}"
        rows.append([f"{epsilon:g}", *figures])
    notes = [
        "The error of the continuous adjoint at time 0, as dx times the Euclidean norm. That norm",
        "adds 1/2 to the rate, measured here against a grid twice as fine. The paper's set-up is",
        "only partly known: this is not an exact match, and for large epsilon we do better.",
    ]
    table = TextTable("BDF2", ["epsilon", "error", "paper", "rate", "true order"], rows)
    values = {"bdf2": {"epsilon": printed["epsilon"], "error": errors}}
    return Section(
        "Table 4: the relaxation adjoint as epsilon shrinks", notes, [table], values=values
    )
