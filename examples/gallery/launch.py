"""Put a Delta III into a transfer orbit with the most mass left, in four stages (Benson 2005)."""

import numpy as np
import sympy as sp

import symlmm

r, v, u = (sp.Matrix(sp.symbols(f"{name}1:4")) for name in "rvu")  # u is the thrust's direction
m, t, T = sp.symbols("m t T")
mu, radius, spin = 3.986012e14, 6378145.0, 7.29211585e-5
drops = {75.2: 6 * 2280, 150.4: 3 * 2280, 261: 8830}  # of empty stages, in kg at a time in s


def by_stage(booster, first, second):
    """Six boosters burn beside the first stage, then three, then none; then the second stage."""
    values = 6 * booster + first, 3 * booster + first, first, second
    return sp.Piecewise(*zip(values, [*(t < time for time in drops), True], strict=True))


thrust, flow = by_stage(628500, 1083100, 110094), by_stage(17010 / 75.2, 95550 / 261, 16820 / 700)
distance, airspeed = sp.sqrt(r.dot(r)), v - sp.Matrix([0, 0, spin]).cross(r)
density = 1.225 * sp.exp((radius - distance) / 7200)
drag = np.pi * density * sp.sqrt(airspeed.dot(airspeed)) * airspeed
rates = [*v, *((thrust * u - drag) / m - mu * r / distance**3), -flow]

# The orbit is given by its angular momentum and its eccentricity vector.
axis, eccentricity, (tilt, node, apse) = 24361140, 0.7308, np.radians([28.5, 269.8, 130.5])
turns = sp.rot_ccw_axis3(node) * sp.rot_ccw_axis1(tilt) * sp.rot_ccw_axis3(apse)
perigee, ahead, normal = (turns[:, k] for k in range(3))
momentum = r.cross(v)
offset = v.cross(momentum) / mu - r / distance
goals = [
    *map(sp.Eq, momentum, np.sqrt(mu * axis * (1 - eccentricity**2)) * normal),
    sp.Eq(offset.dot(perigee), eccentricity),
    sp.Eq(offset.dot(ahead), 0),
]

pad, states = radius * np.array([np.cos(tilt), 0, np.sin(tilt)]), [*r, *v, m]
problem = symlmm.ControlProblem(
    dict(zip(states, rates, strict=True)),
    dict(zip(states, [*pad, 0, spin * pad[0], 0, 301454], strict=True)),
    T, time=t, controls=[*u], parameters={T: 900}, free=[T],
    bounds={T: (261, 961)} | dict.fromkeys(u, (-1.1, 1.1)),
    events=[symlmm.Event([time], {m: m - mass}) for time, mass in drops.items()],
    path_constraints=[sp.Eq(u.dot(u), 1), distance >= radius],
    terminal_constraints=goals, terminal_cost=-m,
)  # fmt: skip
guess = {u[0]: 1, u[1]: 0, u[2]: 0}
published = -7529.7

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("launch.png", dpi=60)
