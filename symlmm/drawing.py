"""What all figures share. Matplotlib is imported at the first one."""

import re
from typing import Any

import numpy as np
import sympy as sp

from symlmm.arguments import Array


def panels(rows: int, columns: int) -> tuple[Any, Any]:
    """A figure and its axes as a two-dimensional array."""
    from matplotlib import pyplot

    size = (4.4 * columns, 3.2 * rows)
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def label(key: Any) -> str:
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


def history(axes: Any, costs: Array, **style: Any) -> None:
    axes.plot(costs, marker=".", **style)
    logarithmic = costs.min() > 0 and costs.max() > 10 * costs.min()
    axes.set(title="cost", xlabel="iteration", yscale="log" if logarithmic else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)


def image(axes: Any, x: Array, y: Array, values: Array, **labels: Any) -> None:
    """Values indexed [x, y] as colours."""
    mesh = axes.pcolormesh(x, y, np.transpose(values), shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(**labels)
