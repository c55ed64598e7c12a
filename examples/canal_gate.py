"""Work a canal's gate so that the level holds while a pump draws water. Writes canal_gate.png."""

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

h, m, x, t = sp.symbols("h m x t")  # depth (m) and discharge (m²/s)
gate, g, slope, drag = sp.Function("gate")(t), 9.81, 1e-4, 1e-4 * 9.81 * 8
law = symlmm.BalanceLaw(
    {h: m, m: m**2 / h + g * h**2 / 2}, speed=5.5,
    source={m: g * h * slope - drag * m * abs(m) / h**2}, time=t, controls=[gate], positive=[h],
)  # fmt: skip

# The gate's opening passes water from a reservoir 3 m deep. At the far end a pump follows a plan.
pump = symlmm.Table([1200, 1500, 3000, 3300], [1, 1.6, 1.6, 1])
ends = symlmm.Inflow({m: 0.6 * gate * sp.sqrt(2 * g * (3 - h))}), symlmm.Inflow({m: pump(t)})
grid = symlmm.Grid(0, 3000, cells=150, boundary=ends)
solver = law.compile(grid=grid, horizon=5400, controls=symlmm.Spline(45, 1))

times = np.linspace(0, 5400, 181)
inputs = {h: 2, m: 1, gate: 0.376}
wanted = symlmm.Measurement(h, times, 2, at=2900, sigma=0.01)
best = solver.optimize(
    inputs, measurements=wanted, bounds={gate: (0.1, 0.8)}, roughness={gate: 3e4}
)
left_alone = solver.simulate(inputs, gauges=[2900], gauge_times=times).gauges[h][:, 0]
print(f"{best}\nworst dip: {2 - left_alone.min():.3f} m, and now {2 - best.fitted[0].min():.3f} m")

figure, axes = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
axes[0].plot(times / 60, pump(times))
axes[1].plot(times / 60, best.run.control(gate, times))
axes[2].plot(times / 60, best.fitted[0], label="controlled")
axes[2].plot(times / 60, left_alone, "k--", label="gate left alone")
axes[2].legend()
for panel, title in zip(axes, ("pump (m²/s)", "gate (m)", "depth at the pump (m)"), strict=True):
    panel.set(title=title, xlabel="minutes")
figure.savefig("canal_gate.png", dpi=90)
