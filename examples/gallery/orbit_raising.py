"""Steer a low thrust to the highest circular orbit; the cost is minus that (Bryson and Ho)."""

import sympy as sp

import symlmm

r, p, q, u1, u2, t = sp.symbols("r p q u1 u2 t")
thrust = 0.1405 / (1 - 0.0749 * t)
problem = symlmm.ControlProblem(
    {r: p, p: q**2 / r - 1 / r**2 + thrust * u1, q: thrust * u2 - p * q / r},
    {r: 1, p: 0, q: 1}, 3.32, time=t, controls=[u1, u2], terminal_cost=-r,
    path_constraints=[sp.Eq(u1**2 + u2**2, 1)],
    terminal_constraints=[sp.Eq(p, 0), sp.Eq(q, 1 / sp.sqrt(r))],
)  # fmt: skip
guess = {u1: 0, u2: 0}
published = -1.5252777

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("orbit_raising.png", dpi=60)
