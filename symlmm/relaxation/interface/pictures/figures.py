"""Pictures of relaxation results."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from symlmm import drawing
from symlmm.data.measurement import Measurement
from symlmm.relaxation.interface.pictures import scenes
from symlmm.relaxation.statement.grid import Grid
from symlmm.types import Array, Numbers, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Values: TypeAlias = Mapping[Variable, Numbers]
Arrays: TypeAlias = Mapping[Variable, Array]
Panel: TypeAlias = Callable[["Axes"], None]

_MOST_PANELS = 23
_MOST_IN_A_LEGEND = 8
_TITLE_WIDTH = 40  # letters


class GaugeCurves(NamedTuple):
    places: Array
    times: Array
    readings: Arrays


def field(grid: Grid, title: str, values: Numbers, beside: Mapping[str, Array | None]) -> Panel:
    """A field, and on a line the named ones `beside` it."""

    def draw(axes: Axes) -> None:
        if grid.dimension == 2:
            labels = {"title": title, "xlabel": "x", "ylabel": "y", "aspect": "equal"}
            drawing.image(axes, grid.x, grid.y, np.asarray(values), **labels)
            return
        axes.plot(grid.x, values, label="result")
        for name, other in beside.items():
            if other is not None:
                axes.plot(grid.x, other, "k--", linewidth=1, label=name)
                axes.legend()
        axes.set(title=title, xlabel="x")

    return draw


def state(
    grid: Grid, name: str, when: str, values: Numbers, shore: scenes.Shore | None, frame: int
) -> Panel:
    """With a `shore`, the values are depths, and are shown over the land."""

    def draw(axes: Axes) -> None:
        assert shore
        scenes.water(axes, grid, shore, np.asarray(values)[None], slice(frame, frame + 1 or None))
        axes.set(title=f"water level at {when}")

    return draw if shore else field(grid, f"{name} at {when}", values, {})


def control(grid: Grid, key: Variable, times: Array, values: Array) -> Panel:
    """Over time, and over a line too. In a plane, its mean in time."""
    title = f"control {drawing.label(key)}"

    def draw(axes: Axes) -> None:
        if values.ndim == 2:
            drawing.image(axes, grid.x, times, values.T, title=title, xlabel="x", ylabel="t")
        else:
            axes.plot(times, values)
            axes.set(title=title, xlabel="t")

    return field(grid, f"mean {title}", values.mean(axis=0), {}) if values.ndim == 3 else draw


def fit(series: Measurement, fitted: Array) -> Panel:
    def draw(axes: Axes) -> None:
        order = np.argsort(series.times)
        axes.plot(series.times, series.values, ".", color="0.5", markersize=3, label="measured")
        axes.plot(series.times[order], fitted[order], label="model")
        rounded = {x: sp.Float(x, 3) for x in series.expression.atoms(sp.Float)}
        title = f"{drawing.label(series.expression.xreplace(rounded))} at {_place(series.at)}"
        axes.set(title=textwrap.fill(title, _TITLE_WIDTH), xlabel="t")
        axes.legend()

    return draw


def _place(coordinates: Array | None) -> str:
    pairs = zip("xy", () if coordinates is None else coordinates, strict=False)
    return ", ".join(f"{axis} = {value:.6g}" for axis, value in pairs)


def run(
    grid: Grid,
    last: Values,
    t: Array,
    snapshots: Arrays,
    gauges: GaugeCurves,
    is_adjoint: bool,
    shore: scenes.Shore | None,
) -> Figure:
    """Below the last state: all snapshots on a line, or three of them in a plane; and gauges."""
    picks = np.unique(np.linspace(0, len(t) - 1, 4).round().astype(int))
    picks = picks[1:] if is_adjoint else picks[:-1]
    below = (1 if grid.dimension == 1 else len(picks)) if snapshots else 0
    figure, axes = drawing.panels(1 + below + bool(gauges.readings), len(last))
    for (top, *rest), key in zip(zip(*axes, strict=True), last, strict=True):
        name = "adjoint of " * is_adjoint + drawing.label(key)
        own = shore if shore and key == shore.depth else None
        state(grid, name, "t = 0" if is_adjoint else "the horizon", last[key], own, -1)(top)
        if gauges.readings:
            bottom = rest.pop()
            lines = bottom.plot(gauges.times, gauges.readings[key])
            bottom.set(title=f"{name} at the gauges", xlabel="t")
            if len(lines) <= _MOST_IN_A_LEGEND:
                bottom.legend(lines, map(_place, gauges.places), fontsize="small")
        if rest and grid.dimension == 1:
            values = own.levels(snapshots[key], slice(len(t))) if own else snapshots[key]
            title = "water level" if own else name
            drawing.image(rest[0], grid.x, t, values.T, title=title, xlabel="x", ylabel="t")
            rest[0].set_facecolor(scenes.LAND if own else "white")
        else:
            for panel, k in zip(rest, picks, strict=False):
                state(grid, name, f"t = {t[k]:.3g}", snapshots[key][k], own, k)(panel)
    return figure


def sensitivities(places: Array, found: Mapping[Variable, Arrays]) -> Figure:
    """A row for each input, and a column for each variable."""
    keys = [*next(iter(found.values()))][:_MOST_IN_A_LEGEND]
    figure, rows = drawing.panels(len(keys), len(found))
    for key, row in zip(keys, rows, strict=True):
        for u, axes in zip(found, row, strict=True):
            slopes = np.moveaxis(found[u][key], 1, 0).reshape(len(places), -1)
            sizes, order = np.sqrt(np.mean(slopes**2, axis=1)), np.argsort(places[:, 0])
            if places.shape[1] == 1:
                axes.plot(places[order, 0], sizes[order], ".-")
                axes.set_ylim(bottom=0)
            else:
                figure.colorbar(axes.scatter(places[:, 0], places[:, 1], c=sizes), ax=axes)
            title = f"∂{drawing.label(u)}/∂{drawing.label(key)}, root mean square"
            axes.set(title=title, xlabel="x of the gauge")
    return figure


def optimum(panels: Sequence[Panel], numbers: Values, history: Array) -> Figure:
    shown: list[Panel] = [*panels[:_MOST_PANELS], partial(drawing.history, costs=history)]
    columns = min(len(shown), 3 if len(shown) in (3, 5, 6, 9) else 2 if len(shown) < 5 else 4)
    figure, rows = drawing.panels(math.ceil(len(shown) / columns), columns)
    for draw, axes in zip_longest(shown, chain(*rows)):
        if draw:
            draw(axes)
        else:
            axes.set_visible(False)
    notes = [f"{drawing.label(key)} = {value:.5g}" for key, value in numbers.items()]
    notes += [f"{len(panels) - _MOST_PANELS} panels left out"] * (len(panels) > _MOST_PANELS)
    if notes:
        figure.suptitle(",  ".join(notes))
    return figure
