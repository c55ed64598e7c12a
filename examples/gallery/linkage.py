"""Move a cart by 1 m in 4 s, and leave the three links that hang from it at rest."""

import numpy as np
import sympy as sp
from sympy.physics.mechanics import dynamicsymbols, models

import symlmm

kane, force = models.n_link_pendulum_on_cart(3), dynamicsymbols("F")
states = [*kane.q, *kane.u]
thirds = sp.symbols("l0:3 m1:4")
values = {sp.Symbol("g"): 9.81, sp.Symbol("m0"): 1} | dict.fromkeys(thirds, 1 / 3)
rest = dict.fromkeys(states, 0) | dict.fromkeys(kane.q[1:], np.pi)
problem = symlmm.ControlProblem(
    dict(zip(states, kane.forcing_full, strict=True)), rest, 4,
    mass_matrix=kane.mass_matrix_full, controls=[force], parameters=values, running_cost=force**2,
    terminal_constraints=[sp.Eq(x, end) for x, end in (rest | {kane.q[0]: 1}).items()],
)  # fmt: skip
guess = {force: 0}
published = 0.80872  # with the mass matrix inverted by SymPy

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("linkage.png", dpi=60)
