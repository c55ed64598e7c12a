"""Five rates of α-pinene's thermal isomerization, from real data (COPS). Writes pinene.png."""

from pathlib import Path

import numpy as np
import sympy as sp

import symlmm

times, *shares = np.loadtxt(Path(__file__).parent / "data/pinene.csv", delimiter=",").T
y1, y2, y3, y4, y5 = states = sp.symbols("y1:6")
k1, k2, k3, k4, k5 = rates = sp.symbols("k1:6")
problem = symlmm.ControlProblem(
    {y1: -(k1 + k2) * y1, y2: k1 * y1, y3: k2 * y1 - (k3 + k4) * y3 + k5 * y5,
     y4: k3 * y3, y5: k4 * y3 - k5 * y5},
    dict.fromkeys(states, 0) | {y1: 100}, times[-1],
    parameters=dict.fromkeys(rates, 1e-3), free=rates,
    measurements=[symlmm.Measurement(y, times, s) for y, s in zip(states, shares, strict=True)],
)  # fmt: skip

if __name__ == "__main__":
    best = problem.compile("bdf").optimize()
    print(best.summary())
    best.plot().savefig("pinene.png", dpi=70)
