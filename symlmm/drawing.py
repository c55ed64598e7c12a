"""What all figures share. Matplotlib is imported at the first one."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from symlmm.types import Array, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels(rows: int, columns: int) -> tuple[Figure, list[list[Axes]]]:
    """A figure and its axes, row by row."""
    from matplotlib import pyplot

    size = (4.4 * columns, 3.2 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    return figure, axes.tolist()


def label(key: Variable) -> str:
    """A symbol's name, as mathematics where that is sure to typeset and else as plain text."""
    if isinstance(key, sp.Symbol) and re.fullmatch(r"[A-Za-z]+_?[A-Za-z0-9]*", key.name):
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text := f"${sp.latex(key)}$")
        except ValueError:
            pass
        else:
            return text
    return str(key).replace("$", r"\$")


def history(axes: Axes, costs: Array, label: str | None = None) -> None:
    axes.plot(costs, marker=".", label=label)
    logarithmic = costs.min() > 0 and costs.max() > 10 * costs.min()
    axes.set(title="cost", xlabel="iteration", yscale="log" if logarithmic else "linear")
    axes.locator_params(axis="x", integer=True)


def image(axes: Axes, x: Array, y: Array, values: Array, **labels: str) -> None:
    """Values indexed [x, y] as colours."""
    mesh = axes.pcolormesh(x, y, np.transpose(values), shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(**labels)
