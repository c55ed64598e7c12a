"""Find layers of rock from two shots: as a field, and then as three speeds. Writes layers.png.

The data are the exact waves in such layers, by Fourier's method, with noise.
"""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import symlmm

e, v, x, t, place, c1, c2, c3 = sp.symbols("e v x t place c1 c2 c3")  # strain and velocity
c, square = sp.Function("c")(x), (8 * np.pi * (t - 0.15)) ** 2
wavelet = (1 - 2 * square) * sp.exp(-square)
rock = symlmm.BalanceLaw(
    {e: v, v: c**2 * e}, speed=3000, source={e: wavelet * sp.DiracDelta(x - place)},
    parameters={place: 200, c1: 2000, c2: 2000, c3: 2000}, fields=[c], space=x, time=t,
)  # fmt: skip
seams, truth = [700, 1300], {c1: 1900, c2: 2500, c3: 2100}
layers = sp.Piecewise((c1, x < seams[0]), (c2, x < seams[1]), (c3, True))
times, gauges, noise = np.arange(280) / 200, [100, 600, 800, 1200, 1400, 1900], 0.015


def exact(shot, gauge):
    """At each frequency, from the two solutions that only leave the rock, on one side each."""
    omega, speeds = 2 * np.pi * np.fft.rfftfreq(4000, 1 / 200), [*truth.values()]

    def carried(wave, start, end):
        stops = sorted({start, end, *np.clip(seams, *sorted([start, end]))}, reverse=end < start)
        for here, there in pairwise(stops):
            speed = speeds[np.searchsorted(seams, (here + there) / 2)]
            cos, sin = (f(omega * (there - here) / speed) for f in (np.cos, np.sin))
            wave = (
                cos * wave[0] - 1j * speed * sin * wave[1],
                cos * wave[1] - 1j * sin * wave[0] / speed,
            )
        return wave

    sides = ((-speeds[0], 1), 0), ((speeds[2], 1), 2000)  # as (pressure, velocity), and where
    left, right = (carried(*side, shot) for side in sides)
    seen = carried(*sides[gauge > shot], gauge)[1] * (left if gauge > shot else right)[0]
    pulse = np.fft.rfft(sp.lambdify(t, wavelet)(np.arange(4000) / 200))
    return np.fft.irfft(pulse * seen / (left[0] * right[1] - right[0] * left[1]))[: len(times)]


random, shots = np.random.default_rng(0), []
for shot in (200, 1800):
    records = {g: exact(shot, g) + random.normal(0, noise, len(times)) for g in gauges}
    seen = [symlmm.Measurement(v, times, records[g], at=g, sigma=noise) for g in gauges]
    shots.append(symlmm.Experiment({place: shot}, seen))

solver = rock.compile(grid=symlmm.Grid(0, 2000, cells=800, boundary="open"), horizon=1.4)
field = solver.optimize(
    {e: 0, v: 0, c: 2100}, experiments=shots, controls=[c], roughness={c: 0.01},
    bounds={c: (1500, 3000)},
)  # fmt: skip
best = solver.optimize({e: 0, v: 0, c: layers}, experiments=shots, controls=[c1, c2, c3])
print(f"{field}\n{best.summary()}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
axes[0].plot(solver.grid.x, sp.lambdify(x, layers.subs(truth))(solver.grid.x), "k--", label="true")
axes[0].plot(solver.grid.x, field[c], label="as a field")
axes[0].plot(solver.grid.x, best[c], label="as three speeds")
axes[0].set(title="speed of sound (m/s)", xlabel="x (m)")
axes[1].plot(times, shots[0].measurements[1].values, ".", color="0.5", markersize=3, label="data")
axes[1].plot(times, field.fitted[1], label="the field's fit")
axes[1].set(title="the first shot, with its echoes, at 600 m", xlabel="t (s)")
axes[0].legend(loc="upper right")
axes[1].legend()
figure.savefig("layers.png", dpi=90)
