"""All that matters happens in two thin layers at the ends of a long horizon (Betts)."""

import sympy as sp

import symlmm

y, u = sp.symbols("y u")
problem = symlmm.ControlProblem(
    {y: u - y**3}, {y: 1}, 10_000,
    controls=[u], running_cost=y**2 + u**2, terminal_constraints=[sp.Eq(y, 1.5)],
)  # fmt: skip
guess = {u: 0, y: 0}
published = 6.7241

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("hypersensitive.png", dpi=60)
