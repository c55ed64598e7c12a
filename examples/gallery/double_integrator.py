"""Move a mass from rest to rest with the least effort. The optimum is u = 6 − 12t."""

import sympy as sp

import symlmm

x, v, u = sp.symbols("x v u")
problem = symlmm.ControlProblem(
    {x: v, v: u}, {x: -1, v: 0}, 1,
    controls=[u], running_cost=u**2 / 2, terminal_constraints=[sp.Eq(x, 0), sp.Eq(v, 0)],
)  # fmt: skip
guess = {u: 0}
published = 6

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("double_integrator.png", dpi=60)
