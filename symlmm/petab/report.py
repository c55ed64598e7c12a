"""A study's fit as PEtab's tables, and as a page."""

import base64
import csv
import io
import math
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from symlmm import drawing
from symlmm.arguments import BySymbol
from symlmm.codegen.render import render
from symlmm.errors import InputError, SymlmmError
from symlmm.petab.study import Evaluation, Study, StudyOptimum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NAMES = "parameters.tsv", "simulations.tsv", "starts.tsv", "fit.html"
_MOST_PANELS, _LONGEST_LEGEND = 48, 10
_PLAIN = re.compile(r"[-+\w.;]*", re.ASCII)


def prepare(folder: Path, study: Study, overwrites: bool) -> None:
    """Before the fit, so that no work is lost."""
    tables = study._tables
    sources = {path.resolve() for path in tables.files}
    for path in (folder / name for name in NAMES):
        if path.resolve() in sources:
            raise InputError(f"{path} is one of the problem's own files; choose another --out.")
        if (path.exists() or path.is_symlink()) and not (overwrites and path.is_file()):
            raise InputError(f"{path} exists. Choose another --out, or give --force to replace it.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder):
        pass


def write(folder: Path, study: Study, best: StudyOptimum, note: str) -> None:
    tables, found = study._tables, study.evaluate(best)
    estimates = (
        {**p.row.cells, "nominalValue": repr(best[name])} for name, p in tables.parameters.items()
    )
    simulations = (
        {
            "simulation" if k == "measurement" else k: repr(value) if k == "measurement" else cell
            for k, cell in d.row.cells.items()
            if k != "simulation"
        }
        for d, value in zip(tables.data, found.simulations.tolist(), strict=True)
    )
    starts = (
        {
            "cost": repr(start.cost),
            "success": str(start.success),
            **{name: repr(start.values[name]) for name in study.estimated},
        }
        for start in sorted(best.starts, key=lambda start: start.cost)
    )
    for name, table in zip(NAMES, (estimates, simulations, starts), strict=False):
        _write_table(folder / name, table)
    try:
        errors = best.stderr
    except SymlmmError:
        errors = BySymbol()
    rows = [
        (name, tables.parameters[name].row["parameterName"], best[name], _error(errors.get(name)))
        for name in study.estimated
    ]
    pictures = {
        "The fit to each observable": _fits(study, found),
        "The cost of each start, sorted": _waterfall(best),
    }
    page = render(
        "petab/fit.html.j2",
        title=tables.path.name,
        best=best,
        found=found,
        note=note,
        rows=rows,
        pictures={title: _encoded(figure) for title, figure in pictures.items()},
    )
    (folder / NAMES[-1]).write_text(page, encoding="utf-8")


def _error(error: float | None) -> str:
    if error is None or math.isfinite(error):
        return "" if error is None else f"{error:.3g}"
    return "on a bound" if math.isnan(error) else "not identifiable"


def _as_text(cell: str) -> str:
    """A spreadsheet would take it for a formula."""
    return (
        f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not _PLAIN.fullmatch(cell) else cell
    )


def _write_table(path: Path, given: Iterable[Mapping[str, str]]) -> None:
    rows = list(given)
    columns = [*dict.fromkeys(name for row in rows for name in row)]
    with path.open("w", encoding="utf-8", newline="") as file:
        lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(
            [*map(_as_text, line)] for line in lines
        )


def _fits(study: Study, found: Evaluation) -> "Figure":
    """Over time, with a colour for each experiment; or else the data against their simulations."""
    data = study._tables.data
    names = [*dict.fromkeys(datum.observable for datum in data)][:_MOST_PANELS]
    figure, rows = drawing.panels(math.ceil(len(names) / 3), min(len(names), 3))
    panels = [axes for row in rows for axes in row]
    table = np.array([(datum.time, datum.value) for datum in data])
    for name, axes in zip(names, panels, strict=False):
        own = np.array(
            [k for k in table[:, 0].argsort(kind="stable") if data[k].observable == name]
        )
        is_logarithmic, times = bool(study._tables.observables[name].base), table[own, 0]
        title = study._tables.observables[name].row["observableName"] or name
        axes.set(title=title[:50].replace("$", r"\$"), yscale="log" if is_logarithmic else "linear")
        if len(finite := np.unique(times[np.isfinite(times)])) < 2:
            axes.plot(found.simulations[own], table[own, 1], ".")
            axes.plot(*[np.sort(found.simulations[own])[[0, -1]]] * 2, "k", linewidth=0.8)
            axes.set(xlabel="simulated", ylabel="measured", xscale=axes.get_yscale())
            continue
        end = finite[-1] + 0.15 * np.ptp(finite)
        for experiment in (experiments := dict.fromkeys(data[k].experiment for k in own)):
            rows_of = [k for k in own if data[k].experiment == experiment]
            shown, label = np.minimum(table[rows_of, 0], end), f" {experiment[:30]}"
            (line,) = axes.plot(shown, found.simulations[rows_of], marker="_", label=label)
            axes.plot(shown, table[rows_of, 1], ".", color=line.get_color())
        if 1 < len(experiments) <= _LONGEST_LEGEND:
            axes.legend(fontsize="small")
        xlabel = "time; at the far right, the steady state" if np.isinf(times[-1]) else "time"
        axes.set(xlabel=xlabel, ylabel="dots: measured; lines: simulated")
    for axes in panels[len(names) :]:
        axes.set_visible(False)
    return figure


def _waterfall(best: StudyOptimum) -> "Figure":
    figure, ((axes,),) = drawing.panels(1, 1)
    costs = np.sort([start.cost for start in best.starts if np.isfinite(start.cost)])
    axes.plot(1 + np.arange(len(costs)), costs - costs[0], "o")
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set(xlabel="start", ylabel="cost above the best", ylim=(-0.01, 1 + 3 * np.ptp(costs)))
    axes.locator_params(axis="x", integer=True)
    return figure


def _encoded(figure: "Figure") -> str:
    from matplotlib import pyplot

    figure.savefig(picture := io.BytesIO(), format="png", dpi=80)
    pyplot.close(figure)
    return base64.b64encode(picture.getvalue()).decode()
