"""Recover the tsunami that entered a model of Monai valley, from two gauges. Writes monai.png.

The data are Matsuyama and Tanaka's laboratory model of the Okushiri tsunami of 1993, at 1:400.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.interpolate import RegularGridInterpolator

import symlmm

survey, record = (
    np.loadtxt(Path(__file__).parent / f"data/monai_{name}.csv", delimiter=",")
    for name in ("bed", "gauges")
)
times, measured, levels = record[:, 0], record[:, 1], record[:, 2:]
gauges = {5: (4.521, 1.196), 7: (4.521, 1.696), 9: (4.521, 2.196)}

h, m, n, b, t = sp.symbols("h m n b t")
wave = sp.Function("wave")(t)
law = symlmm.shallow_water(h, (m, n), bed=b, speed=1.5, manning=0.01, time=t, controls=[wave])
depth = wave - b  # of a simple wave that enters still water
side = symlmm.Inflow({h: depth, m: 2 * depth * (sp.sqrt(9.81 * depth) - sp.sqrt(-9.81 * b)), n: 0})
grid = symlmm.Grid((0, 0), (5.488, 3.388), cells=(98, 60), boundary=((side, "wall"), "wall"))
solver = law.compile(grid=grid, horizon=22.5, controls=symlmm.Spline(22, 3))

bed = RegularGridInterpolator([0.028 * np.arange(k) for k in survey.shape], survey / 1000)(
    grid.mesh
)
start = {h: np.maximum(-bed, 0), m: 0, n: 0, b: bed, wave: 0}
seen = [
    symlmm.Measurement(h + b, times, levels[:, k], at=gauges[5 + 2 * k], sigma=3e-3) for k in (0, 2)
]
best = solver.optimize(
    start, measurements=seen, roughness={wave: 1e6}, tolerance=1e-3, progress=True
)

run = solver.simulate(best, gauges=[*gauges.values()], gauge_times=times, snapshots=[17])
found, withheld = best.run.control(wave, times), run.gauges[h + b][:, 1]
arrives = times < 16.5  # what enters later does not reach a gauge in time
misfits = {
    "the wave": np.linalg.norm((found - measured)[arrives]) / np.linalg.norm(measured[arrives]),
    "gauge 7": np.linalg.norm(withheld - levels[:, 1]) / np.linalg.norm(levels[:, 1]),
}
print(
    best, *(f"Relative misfit of {name}: {value:.2f}" for name, value in misfits.items()), sep="\n"
)

figure, axes = plt.subplot_mosaic("AB;AC", figsize=(10, 3.9), layout="constrained")
water = run.snapshots[h][0]
axes["A"].pcolormesh(grid.x, grid.y, bed.T, cmap="copper_r", vmin=-0.1, vmax=0.25)
surface = 1000 * np.where(water > 2e-4, water + bed, np.nan)
shown = axes["A"].pcolormesh(grid.x, grid.y, surface.T, cmap="Blues_r", vmax=50)
figure.colorbar(shown, orientation="horizontal", shrink=0.7, label="water level (mm)")
for number, place in gauges.items():
    axes["A"].plot(*place, "k.")
    axes["A"].annotate(str(number), place, (-10, -3), textcoords="offset points")
axes["A"].set(title="Monai valley after 17 s", aspect="equal", xlabel="x (m)", ylabel="y (m)")
for panel, title, truth, ours in (
    (
        axes["B"],
        "the incoming wave, from gauges 5 and 9",
        measured,
        np.where(arrives, found, np.nan),
    ),
    (axes["C"], "gauge 7, which was withheld", levels[:, 1], withheld),
):
    panel.plot(times, 1000 * truth, color="0.55", label="measured")
    panel.plot(times, 1000 * ours, label="recovered")
    panel.set(title=title, ylabel="mm")
axes["B"].legend(loc="upper right", fontsize="small")
axes["C"].set(xlabel="t (s)")
figure.savefig("monai.png", dpi=90)
