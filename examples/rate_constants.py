"""Recover the rate constants of Robertson's stiff reaction from noisy data.

Writes rate_constants.png.
"""

import numpy as np
import sympy as sp

import symlmm

a, b, c, k1, k2, k3 = sp.symbols("A B C k1 k2 k3")
truth = {k1: 0.04, k2: 1e4, k3: 3e7}
reaction = {
    "dynamics": {a: -k1 * a + k2 * b * c, b: k1 * a - k2 * b * c - k3 * b**2, c: k3 * b**2},
    "initial": {a: 1, b: 0, c: 0},
    "horizon": 1e4,
}
accuracy = {"rtol": 1e-7, "atol": 1e-12}

# Simulated measurements with 2 % noise, one of which is lost.
times, random = np.geomspace(1e-4, 1e4, 40), np.random.default_rng(0)
truly = symlmm.ControlProblem(**reaction, parameters=truth).compile("bdf5", **accuracy)
exact = truly.simulate(times=times)
data = {x: exact[x] * (1 + 0.02 * random.standard_normal(40)) for x in (a, b)}
data[b][17] = np.nan

problem = symlmm.ControlProblem(
    **reaction,
    parameters={k1: 1, k2: 1e3, k3: 1e6},
    free=[k1, k2, k3],
    measurements=[symlmm.Measurement(x, times, y, sigma=0.02 * y) for x, y in data.items()],
)
best = problem.compile("bdf5", **accuracy).optimize()
print(best.summary(), f"\nTruly: {truth}")
best.plot().savefig("rate_constants.png")
