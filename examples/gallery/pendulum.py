"""Hold an inverted pendulum, in which errors grow by 10²⁷.

The reference is from collocation on 1,000 intervals.
"""

import sympy as sp

import symlmm

a, w, u = sp.symbols("a w u")
problem = symlmm.ControlProblem(
    {a: w, w: 9.81 * sp.sin(a) + u},
    {a: 0.1, w: 0},
    20,
    controls=[u],
    running_cost=a**2 + w**2 + u**2,
)
guess = {u: 0, a: 0, w: 0}
published = 0.62518

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("pendulum.png", dpi=60)
