"""Take an F-4 to 20 km and Mach 1 in the least time (Bryson, Desai and Hoffman 1969)."""

from pathlib import Path

import numpy as np
import sympy as sp

import symlmm

h, v, gamma, m, alpha, T = sp.symbols("h v gamma m alpha T")
g, gas = 9.80665, 287.053

heights = np.arange(-1000, 24001, 500.0)  # the standard atmosphere
levels = heights / (1 + heights / 6356766)
kelvin = np.interp(levels, [-2000, 11000, 20000, 32000], [301.15, 216.65, 216.65, 228.65])
falls = np.cumsum([0, *(2 * np.diff(levels) / (kelvin[1:] + kelvin[:-1]))]) * g / gas
density = symlmm.Table(heights, 101325 * np.exp(falls[2] - falls) / (gas * kelvin), "cubic")(h)
mach = v / symlmm.Table(heights, np.sqrt(1.4 * gas * kelvin), "cubic")(h)

pounds = np.loadtxt(Path(__file__).parents[1] / "data/f4_thrust.csv", delimiter=",")
grid = 304.8 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70]), np.linspace(0, 1.8, 10)
thrust = symlmm.Table(grid, 4.4482216 * pounds, "cubic")(h, mach)


def by_mach(curve, slope):
    """A curve up to Mach 1.15, and a straight line from there."""
    return curve(sp.Min(mach, 1.15)) + slope * sp.Max(mach - 1.15, 0)


lift_slope = by_mach(lambda M: 3.44 + sp.cosh((M - 1) / 0.06) ** -2, -0.96 / 0.63)
least_drag = by_mach(lambda M: 0.013 + 0.0144 * (1 + sp.tanh((M - 0.98) / 0.06)), -0.011)
induced = by_mach(lambda M: 0.54 + 0.15 * (1 + sp.tanh((M - 0.9) / 0.06)), 0.14)
force = 49.2386 * density * v**2 / 2
lift, drag = force * lift_slope * alpha, force * (least_drag + induced * lift_slope * alpha**2)

problem = symlmm.ControlProblem(
    {h: v * sp.sin(gamma),
     v: (thrust * sp.cos(alpha) - drag) / m - g * sp.sin(gamma),
     gamma: (thrust * sp.sin(alpha) + lift) / (m * v) - g * sp.cos(gamma) / v,
     m: -thrust / (1600 * g)},
    {h: 100, v: 135.964, gamma: 0, m: 19030.468}, T,
    controls=[alpha], parameters={T: 350}, free=[T],
    bounds={T: (50, 400), alpha: np.radians([-8, 8]), h: (100, 20000), v: (10, None),
            gamma: (-1.5, 1.5)},
    path_constraints=[mach >= 0.1, mach <= 1.8],
    terminal_constraints=[sp.Eq(h, 20000), sp.Eq(mach, 1), sp.Eq(gamma, 0)], terminal_cost=T,
)  # fmt: skip
guess = {alpha: 0, v: lambda t: 136 + 0.42 * t, m: lambda t: 19030 - 6.3 * t}
published = 323.927  # by collocation on 300 intervals; Dymos gives 321 within 2 %

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("climb.png", dpi=60)
