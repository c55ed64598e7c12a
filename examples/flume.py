"""Recover the wave that entered a flume, and its friction, from six real gauges.

The data are the US Army Corps of Engineers' composite beach, case A. Writes flume.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

record = np.loadtxt(Path(__file__).parent / "data/composite_beach.csv", delimiter=",")
times, levels = record[:400, 0], (record[:400, 1:] - record[:60, 1:].mean(axis=0)).T
places = [-2.40, 0, 2.18, 4.36, 5.82, 7.29, 7.76]  # of gauges 4 to 10

h, m, x, t, k = sp.symbols("h m x t k")
depth, wave, g = sp.Function("depth")(x), sp.Function("wave")(t), 9.81
law = symlmm.BalanceLaw(
    {h: m, m: m**2 / h + g * h**2 / 2}, speed=1.6, parameters={k: 0.01},
    source={m: g * h * depth.diff(x) - k * m}, space=x, time=t,
    fields=[depth], controls=[wave], steady={h: depth, m: 0}, positive=[h],
)  # fmt: skip

# A wave that moves to the right enters during the first 12 s. One that moves to the left leaves.
entering = sp.Piecewise((wave, t < 12), (0, True))
inflow = symlmm.Inflow({h: depth + entering, m: sp.sqrt(g * depth) * entering})
grid = symlmm.Grid(places[0], 8.19, cells=400, boundary=(inflow, "wall"))
solver = law.compile(grid=grid, horizon=20, controls=symlmm.Spline(80, 1))

still = symlmm.Table([0, 4.36, 7.29, 8.19], [0.218, 0.1357, 0.1162, 0.047])
seen = [symlmm.Measurement(h - depth, times, levels[j], at=places[j]) for j in range(1, 7)]
inputs = {h: still, m: 0, depth: still, wave: 0}
best = solver.optimize(inputs, measurements=seen, controls=[wave, k], bounds={k: (0, None)})
misfit = np.linalg.norm(best.fitted - levels[1:]) / np.linalg.norm(levels[1:])
print(f"{best}\nfriction {best[k]:.3f}/s, relative misfit {misfit:.3f}")

model = solver.simulate(best, gauges=places, gauge_times=times).gauges[h - depth].T
figure, axes = plt.subplots(2, 4, figsize=(12, 4.6), sharex=True, layout="constrained")
axes[0, 0].plot(times[:240], 1e3 * best.run.control(wave, times[:240]), "C1")
axes[0, 0].set(title="the wave, as recovered", ylabel="mm")
for j, panel in enumerate(axes.flat[1:]):
    panel.plot(times, 1e3 * levels[j], ".", color="0.5", markersize=3, label="measured")
    panel.plot(times, 1e3 * model[j], label="model")
    panel.set(title=f"gauge {j + 4}" + ", withheld" * (j == 0), xlabel="t (s)" * (j > 2))
axes[1, 0].legend()
figure.savefig("flume.png", dpi=90)
