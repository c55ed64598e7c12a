"""Runs experiments, prints them, and writes their figures, a web page and their numbers."""

import base64
import json
from collections.abc import Callable, Sequence
from pathlib import Path

from symlmm import arguments
from symlmm.codegen.render import render
from symlmm.paper import control, tables, waves
from symlmm.paper.section import Section

EXPERIMENTS: dict[str, Callable[[], Section]] = {
    "table1": tables.table1,
    "table2": tables.table2,
    "table3": tables.table3,
    "table4": waves.table4,
    "transport": waves.transport,
    "adjoint": waves.adjoint,
    "burgers": control.burgers,
    "broadwell": control.broadwell,
}


def run(names: Sequence[str], folder: Path) -> None:
    """All experiments if `names` is empty."""
    from matplotlib import pyplot

    chosen = {arguments.choice(name, "An experiment", EXPERIMENTS): None for name in names}
    folder.mkdir(parents=True, exist_ok=True)
    sections, values = [], {}
    for name in chosen or EXPERIMENTS:
        experiment, picture = EXPERIMENTS[name](), None
        print(experiment, end="\n\n", flush=True)
        if experiment.figure is not None:
            experiment.figure.savefig(path := folder / f"{name}.png", dpi=110)
            pyplot.close(experiment.figure)
            picture = base64.b64encode(path.read_bytes()).decode()
        if experiment.values is not None:
            values[name] = experiment.values
        sections.append({"name": name, "content": experiment, "picture": picture})
    page = render("paper/report.html.j2", sections=sections)
    (folder / "report.html").write_text(page, encoding="utf-8")
    if values:
        (folder / "results.json").write_text(json.dumps(values, indent=1) + "\n")
    print(f"The figures and report.html are in {folder}")
