"""Bring the Van der Pol oscillator to rest with a bounded force (PROPT manual)."""

import sympy as sp

import symlmm

x, y, u = sp.symbols("x y u")
problem = symlmm.ControlProblem(
    {x: (1 - y**2) * x - y + u, y: x}, {x: 0, y: 1}, 5,
    controls=[u], bounds={u: (-0.3, 1)}, running_cost=x**2 + y**2 + u**2,
)  # fmt: skip
guess = {u: 0}
published = 2.86726

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("van_der_pol.png", dpi=60)
