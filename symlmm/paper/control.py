"""The two control problems: find the initial data that lead to a given final state."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, get_args

import numpy as np
import sympy as sp

import symlmm
from symlmm import drawing
from symlmm.paper.section import Section, TextTable
from symlmm.relaxation.interface.catalog import Closure
from symlmm.types import Array, Method, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADER = ["method", "first cost", "last cost", "reduction", "total variation"]
_DESCENTS: dict[str, tuple[Method, bool]] = {  # and whether it is filtered
    "L-BFGS": ("lbfgs", False),
    "Barzilai-Borwein": ("bb", False),
    "Barzilai-Borwein, filtered": ("bb", True),
}


def _recover(
    solver: symlmm.RelaxationSolver,
    truth: Mapping[Variable, Array],
    guess: Mapping[Variable, Array],
    iterations: int,
    axes: list[list["Axes"]],
    caption: str,
) -> TextTable:
    """Descend in each way, and draw a row of `axes` for each variable and the costs beside them."""
    x, reached, rows = solver.grid.x, solver.simulate(truth), []
    target = {key: reached[key] for key in truth}
    for name, (method, tv_filter) in _DESCENTS.items():
        best = solver.optimize(
            guess,
            target=target,
            iterations=iterations,
            progress=True,
            method=method,
            tv_filter=tv_filter,
        )
        variation = sum(abs(np.diff(best[key])).sum() for key in truth)
        first, last = best.history[0], best.cost
        rows.append(
            [name, f"{first:.3e}", f"{last:.3e}", f"{first / last:.3g}", f"{variation:.3f}"]
        )
        for key, (start, end, _) in zip(truth, axes, strict=True):
            start.plot(x, best[key], linewidth=1)
            end.plot(x, best.run[key], linewidth=1)
        drawing.history(axes[0][2], best.history, label=name)
    for key, (start, end, costs) in zip(truth, axes, strict=True):
        start.plot(x, truth[key], "k--", linewidth=1, label="true")
        start.plot(x, guess[key], "k:", linewidth=1, label="guess")
        end.plot(x, target[key], "k--", linewidth=1, label="target")
        start.set(title=f"initial {drawing.label(key)}", xlabel="x")
        end.set(title=f"final {drawing.label(key)}", xlabel="x")
        costs.set_visible(costs.has_data())
    axes[0][2].set_title(f"cost: {caption}")
    for panel in axes[0]:
        panel.legend(fontsize="small")
    return TextTable(f"{caption}, {iterations} iterations", _HEADER, rows)


def burgers_solver() -> symlmm.RelaxationSolver:
    u = sp.Symbol("u")
    model = symlmm.jin_xin({u: u**2 / 2}, speed=1)
    return model.compile("bdf2", grid=symlmm.Grid(-3, 3, cells=120), horizon=3, epsilon=1e-2)


def broadwell_solver(closure: Closure) -> symlmm.RelaxationSolver:
    grid = symlmm.Grid(-2.5, 2.5, cells=320, boundary="outflow")
    model = symlmm.broadwell(speed=1, closure=closure)
    return model.compile("bdf2", grid=grid, horizon=0.15, epsilon=1e-2, steps=15)


def burgers() -> Section:
    solver = burgers_solver()
    (u,), grid = solver.model.conserved, solver.grid
    support = abs(grid.x + 1) <= 0.5
    figure, axes = drawing.panels(1, 3)
    table = _recover(
        solver, {u: (1.5 + grid.x) * support}, {u: np.where(support, 0.5, 0.0)}, 30, axes, "Burgers"
    )
    notes = [
        "Jin-Xin relaxation, BDF2, 120 cells, 60 steps, epsilon = 0.01.",
        "The target is what a ramp turns into. Many initial states lead to the same shock, so the",
        "control need not be the ramp.",
    ]
    return Section("Control of Burgers' equation", notes, [table], figure)


def broadwell() -> Section:
    tables = []
    figure, axes = drawing.panels(4, 3)
    notes = ["BDF2, 320 cells, 15 interpolated steps, epsilon = 0.01, c = 1, zero-gradient ends."]
    for closure, panels in zip(get_args(Closure), (axes[:2], axes[2:]), strict=True):
        solver = broadwell_solver(closure)
        (rho, m), x = solver.model.conserved, solver.grid.x
        ones, pulse = np.ones(len(x)), np.where(abs(x) <= 1, np.sin(np.pi * x), 0.0)
        truth, guess = {rho: ones, m: pulse}, {rho: ones, m: np.zeros(len(x))}
        found = solver.stability(truth)
        notes.append(
            f"The {closure} closure has waves as fast as {found.wave_speed:.2f}, and errors can "
            f"grow by {found.amplification:.3g} over the run."
        )
        with warnings.catch_warnings():  # the note above says what the warning would
            warnings.simplefilter("ignore", symlmm.SymlmmWarning)
            tables.append(_recover(solver, truth, guess, 70, panels, f"{closure} closure"))
    return Section("Control of the Broadwell model", notes, tables, figure)
