"""Turn a mass round before it passes a wall (Bryson and Denham; closed form)."""

import sympy as sp

import symlmm

x, v, u = sp.symbols("x v u")
problem = symlmm.ControlProblem(
    {x: v, v: u}, {x: 0, v: 1}, 1, controls=[u], bounds={x: (None, 1 / 9)},
    running_cost=u**2 / 2, terminal_constraints=[sp.Eq(x, 0), sp.Eq(v, -1)],
)  # fmt: skip
guess = {u: 0}
published = 4

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("bryson_denham.png", dpi=60)
