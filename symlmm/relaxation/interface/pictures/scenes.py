"""A field, or water over land, drawn to a scale that suits all of its frames."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from symlmm.relaxation.statement.grid import Grid
from symlmm.types import Array, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Show: TypeAlias = Callable[[int], None]  # turns to the frame of this number

LAND, _WATER = "#c9b58c", "#4a90c4"


@dataclass(frozen=True, kw_only=True)
class Shore:
    """`beds` is [snapshot, cell…], followed by the horizon's; or just one, if it stays."""

    depth: Variable
    beds: Array
    film: float  # the depth up to which a cell is shown as land

    def bed(self, frame: int) -> Array:
        return np.asarray(self.beds[frame if len(self.beds) > 1 else 0])

    def levels(self, depths: Array, frames: slice) -> Array:
        """NaN on land."""
        beds = self.beds[frames] if len(self.beds) > 1 else self.beds
        return np.where(depths > self.film, depths + beds, np.nan)


def field(axes: Axes, grid: Grid, frames: Array, colours: str | None = None) -> Show:
    finite = frames[np.isfinite(frames)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if grid.dimension == 1:
        (line,) = axes.plot(grid.x, frames[0], color=colours and _WATER)
        axes.update_datalim([(grid.x[0], low), (grid.x[-1], high)])
        axes.set(xlabel="x")
        return lambda k: line.set_ydata(frames[k])
    mesh = axes.pcolormesh(grid.x, grid.y, frames[0].T, vmin=low, vmax=high, cmap=colours)
    mesh.set_rasterized(True)
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    return lambda k: mesh.set_array(frames[k].T)


def water(axes: Axes, grid: Grid, shore: Shore, depths: Array, frames: slice) -> Show:
    """The level over the land. `frames` says which of the shore's these `depths` are."""
    from matplotlib.colors import LinearSegmentedColormap

    levels, numbers = shore.levels(depths, frames), range(max(len(shore.beds), len(depths)))
    beds = [shore.bed(k) for k in (numbers[frames] if len(shore.beds) > 1 else numbers)]
    if grid.dimension == 2:
        shades = LinearSegmentedColormap.from_list("land", [LAND, "#5e4b2b"])
        dry = beds[0][np.isnan(levels).any(axis=0)]
        lowest = dry.min() if dry.size else None
        ground = axes.pcolormesh(grid.x, grid.y, beds[0].T, vmin=lowest, cmap=shades)
        ground.set_rasterized(True)
        surface = field(axes, grid, levels, "Blues_r")

        def from_above(k: int) -> None:
            ground.set_array(beds[k].T)
            surface(k)

        return from_above
    surface, bottom = field(axes, grid, levels, "Blues_r"), shore.beds.min()
    bottom -= np.ptp(np.append(shore.beds, levels[np.isfinite(levels)])) / 20

    def show(k: int) -> None:
        for fill in list(axes.collections):
            fill.remove()
        axes.fill_between(
            grid.x, beds[k], beds[k] + depths[k], color=_WATER, alpha=0.4, linewidth=0
        )
        axes.fill_between(grid.x, bottom, beds[k], color=LAND, linewidth=0)
        surface(k)

    show(0)
    axes.margins(x=0)
    axes.set_ylim(bottom=bottom)
    return show
