"""Run a leaking store through a day's prices, so that each day ends as it began (closed form)."""

import numpy as np
import sympy as sp

import symlmm
from symlmm import at, integral

charge, power, t = sp.symbols("charge power t")
price, leak, wear = 2 + sp.cos(2 * sp.pi * t), 0.5, 0.25
problem = symlmm.ControlProblem(
    {charge: power - leak * charge}, {charge: None}, 1, time=t, controls=[power],
    running_cost=price * power,
    terminal_constraints=[
        sp.Eq(charge, at(charge, 0)),
        integral(charge) >= 0.4,  # a reserve, on average
        integral(power**2) <= wear,
    ],
)  # fmt: skip
guess = {power: 0.2, charge: 0.4}
published = 2 * 0.2 - np.sqrt((wear - 0.2**2) / 2)  # the mean power only makes up for the leak

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("battery.png", dpi=60)
