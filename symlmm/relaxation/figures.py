"""Pictures of relaxation results."""

from collections.abc import Mapping, Sequence
from typing import Any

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


def run(result: Any, keys: Sequence[Any]) -> Any:
    space_time = result.snapshots is not None and result.grid.dimension == 1
    figure, axes = drawing.panels(1 + space_time, len(keys))
    for column, key in zip(axes.T, keys, strict=True):
        name = drawing.label(key)
        _field(column[0], result.grid, name, result[key], {})
        if space_time:
            values = result.snapshots[key].T
            drawing.image(
                column[1], result.grid.x, result.t, values, title=name, xlabel="x", ylabel="t"
            )
    return figure


def optimum(best: Any, guess: Mapping, target: Mapping, keys: Sequence[Any]) -> Any:
    grid = best.run.grid
    controls = [key for key in guess if getattr(guess[key], "ndim", 0)]
    figure, axes = drawing.panels(max(len(controls), len(keys)), 3)
    for panel, key in zip(axes[:, 0], controls, strict=False):
        _field(panel, grid, f"control {drawing.label(key)}", best[key], {"guess": guess[key]})
    for panel, key in zip(axes[:, 1], keys, strict=False):
        title = f"{drawing.label(key)} at the horizon"
        _field(panel, grid, title, best.run[key], {"target": target.get(key)})
    drawing.history(axes[0, 2], best.history)
    for panel in axes.flat:
        panel.set_visible(panel.has_data())
    return figure
