"""Send a rocket as high as its fuel allows. The cost is minus the height (COPS)."""

import sympy as sp

import symlmm

h, v, m, F, T = sp.symbols("h v m F T")
drag = 310 * v**2 * sp.exp(-500 * (h - 1))
problem = symlmm.ControlProblem(
    {h: v, v: (F - drag) / m - 1 / h**2, m: -2 * F}, {h: 1, v: 0, m: 1}, T,
    controls=[F], parameters={T: 1}, free=[T],
    bounds={F: (0, 3.5), h: (1, None), v: (0, None), m: (0.6, 1)},
    terminal_cost=-h, terminal_constraints=[sp.Eq(m, 0.6)],
)  # fmt: skip
guess = {F: 1.75, v: lambda t: t * (1 - t), m: lambda t: 1 - 0.4 * t}
published = -1.01283

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("goddard.png", dpi=60)
