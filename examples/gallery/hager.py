"""A linear-quadratic problem with a closed form (Hager 2000)."""

import numpy as np
import sympy as sp

import symlmm

x, u = sp.symbols("x u")
problem = symlmm.ControlProblem(
    {x: x / 2 + u}, {x: 1}, 1, controls=[u], running_cost=u**2 / 2 + x**2
)
guess = {u: 0}
published = (np.e**3 - 1) / (np.e**3 + 2)

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("hager.png", dpi=60)
