"""Lotka and Volterra's model on the Hudson's Bay Company's pelts. Writes lynx_hare.png."""

from pathlib import Path

import numpy as np
import sympy as sp

import symlmm

years, lynxes, hares = np.loadtxt(Path(__file__).parent / "data/lynx_hare.csv", delimiter=",").T
hare, lynx, a, b, c, d, hare0, lynx0 = sp.symbols("hare lynx a b c d hare_0 lynx_0")
guess = {a: 1, b: 0.05, c: 1, d: 0.05, hare0: 30, lynx0: 4}
problem = symlmm.ControlProblem(
    {hare: hare * (a - b * lynx), lynx: lynx * (d * hare - c)}, {hare: hare0, lynx: lynx0},
    horizon=(1900, 1920), parameters=guess, free=[*guess],
    measurements=[symlmm.Measurement(hare, years, hares), symlmm.Measurement(lynx, years, lynxes)],
)  # fmt: skip

if __name__ == "__main__":
    best = problem.compile("bdf").optimize()
    print(best.summary(), f"\nThe profile of a gives {best.profile(a).interval}.")
    best.plot().savefig("lynx_hare.png", dpi=70)
