"""The pictures of docs/shocks.md: solutions against exact ones, and gradients under refinement."""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import symlmm
from benchmarks import muscl_peer
from benchmarks.timing import row, table
from tests import riemann
from tests.riemann import TUBES, energy, rho, u


def _muscl(law, cells, horizon, speed, length=1):
    steps = muscl_peer.step_count(cells / length, horizon, speed)
    return muscl_peer.in_jax(law, steps, horizon * cells / length / steps, periodic=False)


def solutions():
    figure = Figure(figsize=(12, 8), layout="constrained")
    table("On 400 cells", "test", "`speed`", "L1 error", "overshoot")
    for axes, (name, make) in zip(figure.subplots(3, 3).flat, TUBES.items(), strict=True):
        solver = (tube := make()).solver(400)
        x, key = solver.grid.x, tube.law.conserved[0]
        found, exact = solver.simulate(tube.inputs(x))[key], tube.means(x)
        axes.plot(x, exact, "k", linewidth=0.8, label="exact")
        axes.plot(x, found, ".", markersize=3, label="symlmm")
        axes.set(title=name, xlabel="x", ylabel=str(key))
        overshoot = max(found.max() - exact.max(), exact.min() - found.min(), 0) / np.ptp(exact)
        row(name, float(tube.law.speed), f"{abs(found - exact).mean():.2e}", f"{overshoot:.1%}")
    figure.axes[0].legend()
    return figure


def _sod_gradients(cells):
    """By the energy of each cell, as a density."""
    solver = (tube := TUBES["Sod"]()).solver(cells)
    inputs, solve = tube.inputs(solver.grid.x), _muscl(muscl_peer.euler, cells, 0.2, 2.235)
    theirs = jax.grad(lambda q: (solve(q, True)[0] ** 2).sum() / 2)(list(inputs.values()))[2]
    return cells * solver.gradient(inputs, {rho: 0})[energy], np.array(theirs)


def _shock_gradients(horizon, grid):
    mass = np.cos(2 * np.pi * grid.x) ** 2 * (abs(grid.x) < 0.25)
    start, solve = 1.0 * (grid.x < 0), _muscl(muscl_peer.burgers, grid.cells, horizon, 1, length=2)
    ours = riemann.burgers().compile(grid=grid, horizon=horizon).gradient({u: start}, {u: 0.4})[u]
    theirs = jax.grad(lambda q: ((solve([q])[0] - 0.4) ** 2).sum() / 2)(start)
    return ours @ mass / mass.sum() / grid.dx, float(theirs @ mass / mass.sum())


def gradients():
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    errors, entries, shock = figure.subplots(1, 3)
    sizes, grid = [200, 400, 800, 1600, 3200, 6400], symlmm.Grid(-1, 1, 400, "outflow")
    found, horizons = list(map(_sod_gradients, sizes)), np.linspace(0.8, 0.82, 25)
    by_horizon = np.array([_shock_gradients(horizon, grid) for horizon in horizons])
    table("Gradients", "scheme", "Sod, worst error", "largest entry, 200 and 6,400 cells", "shock")
    for k, name in enumerate(("symlmm", "MUSCL–Hancock in JAX")):
        misses = [abs(g[k][: len(g[k]) // 2].sum() / len(g[k]) / 0.4 / -0.02296 - 1) for g in found]
        largest = [abs(g[k][10:-10]).max() for g in found]
        errors.loglog(sizes, misses, marker="o", label=name)
        entries.semilogx(sizes, largest, marker="o")
        shock.plot(horizons, by_horizon[:, k], marker=".")
        worst = abs(by_horizon[:, k] / 0.1 - 1).max()
        row(name, f"{max(misses):.2g}", f"{largest[0]:.2g}, {largest[-1]:.2g}", f"{worst:.1%}")
    shock.axhline(0.1, color="black", linewidth=0.8)
    errors.set(title="Sod: relative error of the gradient", xlabel="cells")
    entries.set(title="Sod: its largest entry", xlabel="cells", ylim=(0, 0.4))
    for axes in (errors, entries):
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    shock.set(title="Burgers' shock: the true derivative is 0.1", xlabel="horizon")
    shock.locator_params(axis="x", nbins=5)
    errors.legend()
    return figure


if __name__ == "__main__":
    for draw in (solutions, gradients):
        draw().savefig(Path(sys.argv[1]) / f"shock_{draw.__name__}.png", dpi=80)
