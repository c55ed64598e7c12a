"""Swing up a pole on a cart (Kelly 2017), with the equations from `sympy.physics.mechanics`.

The published cost is that of a coarse mesh, and so an upper bound.
"""

import numpy as np
import sympy as sp
from sympy.physics import mechanics

import symlmm

x, a, v, w, f = mechanics.dynamicsymbols("x a v w f")
frame, origin = mechanics.ReferenceFrame("N"), mechanics.Point("O")
origin.set_vel(frame, 0)
cart = origin.locatenew("cart", x * frame.x)
bob = cart.locatenew("bob", 0.5 * (sp.sin(a) * frame.x - sp.cos(a) * frame.y))
kane = mechanics.KanesMethod(frame, [x, a], [v, w], [x.diff() - v, a.diff() - w])
bodies = [mechanics.Particle("cart", cart, 1), mechanics.Particle("bob", bob, 0.3)]
kane.kanes_equations(bodies, [(cart, f * frame.x), (bob, -0.3 * 9.81 * frame.y)])

problem = symlmm.ControlProblem(
    dict(zip([x, a, v, w], kane.rhs(), strict=True)), {x: 0, a: 0, v: 0, w: 0}, 2,
    controls=[f], bounds={f: (-20, 20), x: (-2, 2)}, running_cost=f**2,
    terminal_constraints=[sp.Eq(x, 1), sp.Eq(a, sp.pi), sp.Eq(v, 0), sp.Eq(w, 0)],
)  # fmt: skip
guess = {f: 0, x: lambda t: t / 2, a: lambda t: np.pi * t / 2}
published = 58.884

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("cart_pole.png", dpi=60)
