"""Run a pipeline's compressor on the least fuel that keeps the pressure up. Writes compressor.png.

Under a steady demand, the pressure that the compressor must give has a closed form.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

p, m, x, t = sp.symbols("p m x t")  # pressure (Pa) and mass flux (kg/m²s)
ratio, hour, bar = sp.Function("ratio")(t), 3600, 1e5
sound, length, drag = 350, 30e3, 0.01 / 0.5  # the last is the friction factor over the diameter
pipe = symlmm.BalanceLaw(
    {p: sound**2 * m, m: p}, speed=sound, source={m: -drag * sound**2 * m * abs(m) / (2 * p)},
    space=x, time=t, controls=[ratio],
)  # fmt: skip
demand = symlmm.Table(hour * np.array([1, 1.25, 4, 4.25]), [250, 420, 420, 250])
ends = symlmm.Inflow({p: 45 * bar * ratio}), symlmm.Inflow({m: demand(t)})
grid = symlmm.Grid(0, length, cells=30, boundary=ends)
solver = pipe.compile(grid=grid, horizon=6 * hour, controls=symlmm.Spline(24, 1))


def steady(flux, outlet, place=0):
    return (outlet**2 + drag * sound**2 * flux**2 * (length - place)) ** 0.5


start = {p: steady(250, 51 * bar, x), m: 250, ratio: 1.4}
best = solver.optimize(
    start,
    running_cost=250 * (ratio**0.25 - 1),
    roughness={ratio: 1e13},
    limits=[symlmm.Limit(p >= 50 * bar, at=length), symlmm.Limit(p <= 65 * bar)],
    bounds={ratio: (1, 1.6)},
)
times = np.linspace(0, 6 * hour, 361)
inlet, outlet = solver.simulate(best, gauges=[0, length], gauge_times=times).gauges[p].T / bar
expected = steady(420, 50 * bar) / bar
print(f"{best}\nInlet at 2.5 hours: {inlet[150]:.2f} bar; in a steady flow: {expected:.2f} bar")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
axes[0].plot(times / hour, demand(times))
axes[1].plot(times / hour, inlet)
axes[2].plot(times / hour, outlet)
axes[1].axhline(expected, color="black", linestyle=":", label="steady need")
axes[2].axhline(50, color="black", linestyle="--", label="limit")
for panel, title in zip(axes, ("demand (kg/m²s)", "inlet (bar)", "outlet (bar)"), strict=True):
    panel.set(title=title, xlabel="hours")
axes[1].legend(loc="lower center")
axes[2].legend()
figure.savefig("compressor.png", dpi=90)
