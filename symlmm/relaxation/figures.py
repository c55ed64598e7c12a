"""Pictures of relaxation results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symlmm import drawing
from symlmm.arguments import Array
from symlmm.relaxation.grid import Grid


def _field(axes: Any, grid: Grid, title: str, values: Array, beside: Mapping[str, Any]) -> None:
    """A field, and on a line the named ones `beside` it."""
    if grid.dimension == 2:
        drawing.image(
            axes, grid.x, grid.y, values, title=title, xlabel="x", ylabel="y", aspect="equal"
        )
        return
    axes.plot(grid.x, values, label="result")
    for name, other in beside.items():
        if other is not None:
            axes.plot(grid.x, other, "k--", linewidth=1, label=name)
            axes.legend()
    axes.set(title=title, xlabel="x")


def run(result: Any, keys: Sequence[Any], is_adjoint: bool) -> Any:
    """Below the last state: all snapshots on a line, or three of them in a plane."""
    grid, t = result.grid, result.t
    picks = np.unique(np.linspace(0, len(t) - 1, 4).round().astype(int))
    picks = picks[1:] if is_adjoint else picks[:-1]
    below = (1 if grid.dimension == 1 else len(picks)) if result.snapshots else 0
    figure, axes = drawing.panels(1 + below, len(keys))
    for (top, *rest), key in zip(axes.T, keys, strict=True):
        name = "adjoint of " * is_adjoint + drawing.label(key)
        _field(top, grid, f"{name} at {'t = 0' if is_adjoint else 'the horizon'}", result[key], {})
        if rest and grid.dimension == 1:
            values = result.snapshots[key].T
            drawing.image(rest[0], grid.x, t, values, title=name, xlabel="x", ylabel="t")
        else:
            for panel, k in zip(rest, picks, strict=False):
                _field(panel, grid, f"{name} at t = {t[k]:.3g}", result.snapshots[key][k], {})
    return figure


def optimum(best: Any, guess: Mapping, target: Mapping, keys: Sequence[Any]) -> Any:
    grid = best.run.grid
    fields = [key for key in guess if guess[key].ndim]
    figure, axes = drawing.panels(max(len(fields), len(keys)), 3 if fields else 2)
    for panel, key in zip(axes[:, 0], fields, strict=False):
        _field(panel, grid, f"control {drawing.label(key)}", best[key], {"guess": guess[key]})
    for panel, key in zip(axes[:, -2], keys, strict=False):
        title = f"{drawing.label(key)} at the horizon"
        _field(panel, grid, title, best.run[key], {"target": target.get(key)})
    drawing.history(axes[0, -1], best.history)
    if fitted := [f"{drawing.label(key)} = {best[key]:.5g}" for key in guess if key not in fields]:
        figure.suptitle(",  ".join(fitted))
    for panel in axes.flat:
        panel.set_visible(panel.has_data())
    return figure
