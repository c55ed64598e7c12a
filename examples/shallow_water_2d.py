"""Recover the hump that made a wave in a basin, from the later surface alone.

Writes shallow_water_2d.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

h, m, n = sp.symbols("h m n")
flux = {h: (m, n), m: (m**2 / h + h**2 / 2, m * n / h), n: (m * n / h, n**2 / h + h**2 / 2)}
grid = symlmm.Grid((0, 0), (1, 1), cells=(96, 96), boundary="wall")
solver = symlmm.jin_xin(flux, speed=3).compile("bdf2", grid=grid, horizon=0.25, epsilon=5e-4)


def hump(x, y):
    return 1 + 0.2 * np.exp(-150 * (x - 0.38) ** 2 - 60 * (y - 0.45 - (x - 0.38)) ** 2)


# Some patterns pass through zero just as the surface is seen. A small penalty keeps them out.
surface = solver.simulate({h: hump, m: 0, n: 0})[h]
penalty = 1e-5 * (solver.model.initial[h] - 1) ** 2
best = solver.optimize({h: 1, m: 0, n: 0}, {h: surface}, cost=penalty, controls=[h], iterations=80)
truth = hump(*grid.mesh)
print(best)
print(f"largest error in the initial depth: {abs(best[h] - truth).max():.1e}")

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
pictures = {
    "the surface that is seen": surface,
    "the hump recovered from it": best[h],
    "the true hump": truth,
}
for panel, (title, depth) in zip(axes, pictures.items(), strict=True):
    reach = abs((surface if depth is surface else truth) - 1).max()
    image = panel.imshow(depth.T, origin="lower", cmap="RdBu_r", vmin=1 - reach, vmax=1 + reach)
    panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, shrink=0.8)
figure.savefig("shallow_water_2d.png", dpi=100)
