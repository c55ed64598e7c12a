"""The quickest slide between two points is a cycloid (as stated by Dymos)."""

import numpy as np
import sympy as sp

import symlmm

x, y, v, theta, T = sp.symbols("x y v theta T")
problem = symlmm.ControlProblem(
    {x: v * sp.sin(theta), y: -v * sp.cos(theta), v: 9.80665 * sp.cos(theta)},
    {x: 0, y: 10, v: 0}, T, controls=[theta], parameters={T: 1}, free=[T],
    bounds={theta: (0, np.pi)}, terminal_cost=T, terminal_constraints=[sp.Eq(x, 10), sp.Eq(y, 5)],
)  # fmt: skip
guess = {theta: 0}
published = 1.801603

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("brachistochrone.png", dpi=60)
