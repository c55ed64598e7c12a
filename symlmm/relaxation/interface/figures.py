"""Pictures of relaxation results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from symlmm import drawing
from symlmm.relaxation.statement.grid import Grid
from symlmm.types import Array, Numbers, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Values: TypeAlias = Mapping[Variable, Numbers]
Arrays: TypeAlias = Mapping[Variable, Array]


def _field(
    axes: Axes, grid: Grid, title: str, values: Numbers, beside: Mapping[str, Array | None]
) -> None:
    """A field, and on a line the named ones `beside` it."""
    if grid.dimension == 2:
        drawing.image(
            axes,
            grid.x,
            grid.y,
            np.asarray(values),
            title=title,
            xlabel="x",
            ylabel="y",
            aspect="equal",
        )
        return
    axes.plot(grid.x, values, label="result")
    for name, other in beside.items():
        if other is not None:
            axes.plot(grid.x, other, "k--", linewidth=1, label=name)
            axes.legend()
    axes.set(title=title, xlabel="x")


def run(grid: Grid, last: Values, t: Array, snapshots: Arrays, is_adjoint: bool) -> Figure:
    """Below the last state: all snapshots on a line, or three of them in a plane."""
    picks = np.unique(np.linspace(0, len(t) - 1, 4).round().astype(int))
    picks = picks[1:] if is_adjoint else picks[:-1]
    below = (1 if grid.dimension == 1 else len(picks)) if snapshots else 0
    figure, axes = drawing.panels(1 + below, len(last))
    for (top, *rest), key in zip(zip(*axes, strict=True), last, strict=True):
        name = "adjoint of " * is_adjoint + drawing.label(key)
        _field(top, grid, f"{name} at {'t = 0' if is_adjoint else 'the horizon'}", last[key], {})
        if rest and grid.dimension == 1:
            values = snapshots[key].T
            drawing.image(rest[0], grid.x, t, values, title=name, xlabel="x", ylabel="t")
        else:
            for panel, k in zip(rest, picks, strict=False):
                _field(panel, grid, f"{name} at t = {t[k]:.3g}", snapshots[key][k], {})
    return figure


def optimum(
    grid: Grid, best: Values, guess: Arrays, final: Values, target: Arrays, history: Array
) -> Figure:
    fields = [key for key in guess if guess[key].ndim]
    figure, axes = drawing.panels(max(len(fields), len(final)), 3 if fields else 2)
    for (panel, *_), key in zip(axes, fields, strict=False):
        _field(panel, grid, f"control {drawing.label(key)}", best[key], {"guess": guess[key]})
    for (*_, panel, _), key in zip(axes, final, strict=False):
        title = f"{drawing.label(key)} at the horizon"
        _field(panel, grid, title, final[key], {"target": target.get(key)})
    drawing.history(axes[0][-1], history)
    if fitted := [f"{drawing.label(key)} = {best[key]:.5g}" for key in guess if key not in fields]:
        figure.suptitle(",  ".join(fitted))
    for panel in (panel for row in axes for panel in row):
        panel.set_visible(panel.has_data())
    return figure
