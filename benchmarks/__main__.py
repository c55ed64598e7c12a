"""Runs the benchmarks, and prints their tables in Markdown."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import (
    beds,
    control,
    fits,
    inversions,
    large,
    odes,
    processes,
    relaxation,
    release,
    shocks,
    shorelines,
    studies,
)

PARTS = {
    part.__name__: part
    for part in (
        *(relaxation.burgers, relaxation.models, relaxation.boundaries, relaxation.growth),
        relaxation.interpolation,
        *(shocks.equal_accuracy, beds.beds, inversions.inversions, shorelines.shorelines),
        *(processes.memory, processes.ranks, processes.scaling, processes.start_up),
        *(odes.van_der_pol, odes.hires, odes.sparse, large.stiff_systems, large.building),
        *(release.first_calls, release.kernels),
        *(control.control, control.solves, control.receding, control.intervals),
        *(fits.fits, fits.subjects, studies.studies),
    )
}


def draw(ratios, curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    bars, work = figure.subplots(1, 2)
    for k, peer in enumerate(("JAX", "Numba", "Numba prange")):
        heights = [row[k] for row in ratios.values()]
        bars.bar_label(bars.bar(np.arange(3) + (k - 1) / 4, heights, 1 / 4, label=peer), fmt="%.1f")
    bars.axhline(1, color="black", linewidth=0.8)
    bars.set_xticks(range(3), ratios)
    bars.set(
        title="Burgers: value and gradient", xlabel="cells × steps", ylabel="peer's time / symlmm's"
    )
    bars.margins(y=0.25)
    bars.legend(ncols=3, loc="upper left")
    for label, (errors, times) in curves.items():
        work.loglog(errors, 1e3 * times, marker="o", label=label)
    work.set(title="HIRES: parameter gradient", xlabel="relative error", ylabel="time in ms")
    work.legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("results/benchmarks.png"),
        help="drawn after burgers and hires",
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown part {min(unknown)}")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["SYMLMM_CACHE_DIR"] = empty  # so that compile times are real
        results = {name: PARTS[name]() for name in options.parts or PARTS}
    if "burgers" in results and "hires" in results:
        options.plot.parent.mkdir(parents=True, exist_ok=True)
        draw(results["burgers"], results["hires"], options.plot)


main()
