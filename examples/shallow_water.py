"""Recover how a channel's water stood at rest, from its later depth and discharge.

Writes shallow_water.png.
"""

import numpy as np
import sympy as sp

import symlmm

h, m, g = sp.symbols("h m g")
model = symlmm.jin_xin({h: m, m: m**2 / h + g * h**2 / 2}, speed=5, parameters={g: 9.81})
grid = symlmm.Grid(0, 10, cells=400, boundary="wall")
solver = model.compile("bdf2", grid=grid, horizon=0.4, epsilon=1e-3)

truth = 1 + 0.3 * np.exp(-4 * (grid.x - 4) ** 2) - 0.15 * np.exp(-8 * (grid.x - 6) ** 2)
seen = solver.simulate({h: truth, m: 0})

target = {h: seen[h], m: seen[m]}
best = solver.optimize({h: 1, m: 0}, target, controls=[h], bounds={h: (0.5, 1.5)})
print(best)
print(f"largest error in the initial depth: {abs(best[h] - truth).max():.1e}")
best.plot().savefig("shallow_water.png")
