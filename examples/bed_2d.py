"""Recover a reef on a basin's bed from 25 noisy gauges at its surface. Writes bed_2d.png."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

h, m, n, x, y, t = sp.symbols("h m n x y t")
b = sp.Function("b")(x, y)
flux = {h: (m, n), m: (m**2 / h + h**2 / 2, m * n / h), n: (m * n / h, n**2 / h + h**2 / 2)}
law = symlmm.BalanceLaw(
    flux, speed=1.2, source={m: -h * b.diff(x), n: -h * b.diff(y)}, space=(x, y), time=t,
    fields=[b], steady={h: 1 - b, m: 0, n: 0}, positive=[h],
)  # fmt: skip
paddle = 0.02 * sp.sin(4 * sp.pi * t) * (1 - sp.exp(-30 * t**2))
sides = (symlmm.Inflow({m: paddle}), "wall"), "wall"
grid = symlmm.Grid((0, 0), (1, 1), cells=32, boundary=sides)
solver = law.compile(grid=grid, horizon=2.5)

east, north = grid.mesh
truth = 0.3 * np.exp(-40 * (east - 0.55) ** 2 - 25 * (north - 0.1 - 0.6 * east) ** 2)
places = [(east, north) for east in np.arange(0.1, 1, 0.2) for north in np.arange(0.1, 1, 0.2)]
times = np.linspace(0.05, 2.5, 50)
run = solver.simulate({h: 1 - b, m: 0, n: 0, b: truth}, gauges=places, gauge_times=times)
levels = run.gauges[h + b] + np.random.default_rng(0).normal(0, 3e-4, (50, 25))

seen = [symlmm.Measurement(h + b, times, levels[:, j], at=places[j], sigma=3e-4) for j in range(25)]
best = solver.optimize(
    {h: 1 - b, m: 0, n: 0, b: 0}, measurements=seen, controls=[b], bounds={b: (-0.2, 0.6)},
    roughness={b: 1000}, iterations=300, tolerance=1e-3,
)  # fmt: skip
print(f"{best}\nlargest error in the bed: {abs(best[b] - truth).max():.3f}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for panel, values in zip(axes, (truth, best[b]), strict=False):
    image = panel.pcolormesh(grid.x, grid.y, values.T, vmin=0, vmax=0.3)
    panel.plot(*np.transpose(places), "w+")
figure.colorbar(image, ax=axes[1])
axes[2].plot(times, levels[:, 17], ".", times, best.fitted[17])
for panel, title in zip(axes, ("the true bed", "as recovered", "one of the gauges"), strict=True):
    panel.set_title(title)
figure.savefig("bed_2d.png", dpi=90)
