"""Mix two catalysts along a reactor. The optimum has a singular arc (COPS)."""

import sympy as sp

import symlmm

x, y, u = sp.symbols("x y u")
problem = symlmm.ControlProblem(
    {x: u * (10 * y - x), y: u * (x - 10 * y) - (1 - u) * y}, {x: 1, y: 0}, 1,
    controls=[u], bounds={u: (0, 1)}, terminal_cost=x + y - 1,
)  # fmt: skip
guess = {u: 0}
published = -0.0480556

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("catalyst.png", dpi=60)
