"""Fit an isotherm and a dispersion to two chromatograms. Writes chromatogram.png.

The data come from SciPy's method of lines on a fine grid, with noise, so the answer is known.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import symlmm

w, t, a, K, D, dose = sp.symbols("w t a K D dose")  # w = c + a c/(1 + K c) is all of the solute
half = (1 + a - K * w) / 2
c = w / (half + sp.sqrt(half**2 + K * w))  # and c the part that is dissolved
feed = dose * sp.exp(-(((t - 0.6) / 0.2) ** 2))
truth, times, noise = {a: 2.0, K: 0.8, D: 0.002}, np.linspace(1.5, 5, 71), 0.002


def measured(amount, nodes=1200):
    dissolved, entering = sp.lambdify(w, c.subs(truth)), sp.lambdify(t, feed.subs(dose, amount))

    def rates(time, total):
        inner = dissolved(np.append(entering(time), total))
        inner = np.append(inner, inner[-2])
        return -(inner[2:] - inner[:-2]) * nodes / 2 + truth[D] * np.diff(inner, 2) * nodes**2

    run = solve_ivp(rates, (0, 5), np.zeros(nodes), "LSODA", times, lband=1, uband=1, rtol=1e-7,
                    atol=1e-9, max_step=0.05)  # fmt: skip
    errors = np.random.default_rng(amount).normal(0, noise, len(times))
    return dissolved(run.y[nodes * 9 // 10 - 1]) + errors


runs = [
    symlmm.Experiment({dose: n}, symlmm.Measurement(c, times, measured(n), at=0.9, sigma=noise))
    for n in (1, 4)
]
column = symlmm.BalanceLaw(
    {w: c}, speed=1, parameters={a: 1.5, K: 0.4, D: 0.003, dose: 1},
    diffusion={w: (D, c)}, diffusivity=0.005, time=t,
)  # fmt: skip
grid = symlmm.Grid(0, 1, cells=200, boundary=(symlmm.Inflow({w: feed}), "outflow"))
best = column.compile(grid=grid, horizon=5).optimize(
    {w: 0}, experiments=runs, controls=[a, K, D], bounds={D: (0, 0.005)}
)
print(best.summary())

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
for run, fitted in zip(runs, best.fitted, strict=True):
    (line,) = axes.plot(times, fitted, label=f"dose {run.parameters[dose]:g}")
    axes.plot(times, run.measurements[0].values, ".", color=line.get_color())
axes.set(title="Two chromatograms, and the fit", xlabel="time", ylabel="concentration")
axes.legend()
figure.savefig("chromatogram.png", dpi=90)
