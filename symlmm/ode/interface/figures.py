"""Pictures of ODE results."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from symlmm import drawing
from symlmm.data.measurement import Measurement
from symlmm.ode.statement.functionals import At
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curves: TypeAlias = Mapping[Variable, Array]

_LONGEST_LEGEND = 10
_MOST_APART = 6


def _time_axis(axes: Axes, t: Array, title: str, shown: Iterable[float] = ()) -> None:
    """Logarithmic where most of the nodes crowd at the start, as on a stiff problem."""
    axes.set(title=title, xlabel="t")
    axes.locator_params(axis="x", nbins=6)
    if len(t) > 3 and t[0] >= 0 and np.median(t) < 0.01 * t[-1]:
        first = min([np.quantile(t[1:], 0.05), *(time / 1.5 for time in shown if time > 0)])
        axes.set(xscale="log", xlim=(first, 1.5 * t[-1]))


def _curves(axes: Axes, t: Array, values: Curves, keys: Sequence[Variable], title: str) -> None:
    for key in keys:
        axes.plot(t, values[key], label=drawing.label(key))
    if len(keys) <= _LONGEST_LEGEND:
        axes.legend()
    _time_axis(axes, t, title)


def _panels(count: int) -> tuple[Figure, Iterator[Axes]]:
    columns = 2 if count == 4 else min(count, 3)
    figure, axes = drawing.panels(math.ceil(count / columns), columns)
    flat = [panel for row in axes for panel in row]
    for spare in flat[count:]:
        spare.set_visible(False)
    return figure, iter(flat)


def _varying(problem: StatedProblem) -> list[Variable]:
    return [x for x in problem.states if not isinstance(x, At)]


def _groups(
    problem: StatedProblem, result: Curves, drawn: Sequence[Variable] = ()
) -> Mapping[str, Sequence[Variable]]:
    """All that is not `drawn` yet. A few quantities of very different ranges get a panel each."""
    groups: dict[str, Sequence[Variable]] = {}
    for title, every in (
        ("states", _varying(problem)),
        ("controls", problem.controls),
        ("algebraic variables", [*problem.algebraic]),
    ):
        keys = [key for key in every if key not in drawn]
        ranges = [np.ptp(result[key]) for key in keys]
        if 1 < len(keys) <= _MOST_APART and max(ranges) > 20 * min(ranges) > 0:
            groups |= {f"{title[:-1]} {drawing.label(key)}": [key] for key in keys}
        elif len(keys) > _LONGEST_LEGEND or len(keys) == 1:
            groups[title] = keys
        elif keys:  # or those of like ranges share one
            decades = np.log10(max(ranges) + 1e-300) - np.log10(np.add(ranges, 1e-300))
            levels = np.minimum(np.where(np.array(ranges) > 0, decades // 1.5, 0), 2)
            for k, level in enumerate(np.unique(levels)):
                own = [key for key, its in zip(keys, levels, strict=True) if its == level]
                groups[("", "smaller ", "smallest ")[k] + title] = own
    return groups


def run(problem: StatedProblem, t: Array, result: Curves) -> Figure:
    groups = _groups(problem, result)
    figure, panels = _panels(len(groups))
    for title, keys in groups.items():
        _curves(next(panels), t, result, keys, title)
    return figure


def _error_bars(axes: Axes, estimates: Mapping[Variable, tuple[float, float]]) -> None:
    """Each value and its standard error, which is drawn as a share of it."""
    names = []
    for row, (key, (value, error)) in enumerate(estimates.items()):
        names.append(f"{drawing.label(key)} = {value:.4g}")
        if np.isfinite(error):
            axes.errorbar(0, row, xerr=100 * error / max(abs(value), error), fmt="C0o", capsize=3)
        else:
            axes.text(0, row, "on a bound" if np.isnan(error) else "not identifiable", ha="center")
    axes.set_yticks(range(len(names)), names)
    axes.set(title="standard errors", xlabel="% of the estimate", ylim=(len(names) - 0.5, -0.5))


def optimum(
    problem: StatedProblem,
    t: Array,
    result: Curves,
    costate: Curves,
    fits: Sequence[tuple[Measurement, Array, Array]],
    history: Array,
    estimates: Mapping[Variable, tuple[float, float]],
) -> Figure:
    """Each of the `fits` is a measurement, and the model's curve over some times."""
    curves = list(dict.fromkeys(series.expression for series, _, _ in fits))
    with_costates = bool(problem.controls) or not curves  # in a plain fit they only show its noise
    groups = _groups(problem, result, curves)
    figure, panels = _panels(len(curves) + len(groups) + with_costates + bool(estimates) + 1)
    for expression in curves:
        axes, own = next(panels), [fit for fit in fits if fit[0].expression == expression]
        for series, times, curve in own:
            (line,) = axes.plot(times, curve, label="fit")
            colour, errors = "k" if len(own) == 1 else line.get_color(), series.sigma
            axes.plot(series.times, series.values, ".", color=colour, label="measured")
            if isinstance(errors, np.ndarray):
                axes.errorbar(
                    series.times, series.values, errors, fmt="none", ecolor=colour, alpha=0.4
                )
        axes.legend(handles=axes.get_lines()[:2])
        _time_axis(axes, t, drawing.label(expression), own[0][0].times)
    for title, keys in groups.items():
        _curves(next(panels), t, result, keys, title)
    if with_costates:
        _curves(next(panels), t, costate, _varying(problem), "costates")
    if estimates:
        _error_bars(next(panels), estimates)
    drawing.history(next(panels), history)
    return figure
