"""Sod's shock tube: the Euler equations through their Jin–Xin relaxation. Writes sod.png."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

rho, m, energy = sp.symbols("rho m E")
gamma = sp.Rational(7, 5)
pressure = (gamma - 1) * (energy - m**2 / (2 * rho))
model = symlmm.jin_xin(
    {rho: m, m: m**2 / rho + pressure, energy: (energy + pressure) * m / rho}, speed=2.5
)

grid = symlmm.Grid(0, 1, cells=2000, boundary="outflow")
left = grid.x < 0.5
start = {rho: np.where(left, 1, 0.125), m: 0, energy: np.where(left, 1, 0.1) / float(gamma - 1)}

# BDF2 is sharper, but overshoots at the contact and the shock; BDF1 does not.
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
for scheme in ("bdf2", "bdf1"):
    run = model.compile(scheme, grid=grid, horizon=0.2, epsilon=1e-6).simulate(start)
    print(scheme, "densities beside the contact:", np.interp([0.59, 0.77], grid.x, run[rho]))
    axes.plot(grid.x, run[rho], linewidth=1, label=scheme.upper())

axes.plot([0.59, 0.77], [0.426319428, 0.265573712], "ko", label="exact")
axes.set(title="Sod's shock tube at t = 0.2", xlabel="x", ylabel="density")
axes.legend()
figure.savefig("sod.png")
