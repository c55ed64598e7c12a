"""Re-enter as far north as the heating allows, in feet and seconds (Betts).

The cost is minus the latitude in degrees.
"""

import numpy as np
import sympy as sp

import symlmm

h, theta, v, gamma, psi, alpha, beta, T = sp.symbols("h theta v gamma psi alpha beta T")
degree = np.pi / 180
r, rho, d = 20902900 + h, 0.002378 * sp.exp(-h / 23800), alpha / degree
g, push, turn = 0.14076539e17 / r**2, 1345 * rho * v**2 * 32.174 / 203000, v * sp.cos(gamma) / r
lift = push * (-0.20704 + 0.029244 * d)
drag = push * (0.07854 - 0.61592e-2 * d + 0.621408e-3 * d**2)
heating = 1.0672181 - 0.19213774e-1 * d + 0.21286289e-3 * d**2 - 0.10117249e-5 * d**3
heating *= 17700 * sp.sqrt(rho) * (v / 1e4) ** 3.07
dynamics = {
    h: v * sp.sin(gamma),
    theta: turn * sp.cos(psi),
    v: -drag - g * sp.sin(gamma),
    gamma: lift * sp.cos(beta) / v + turn - g * sp.cos(gamma) / v,
    psi: lift * sp.sin(beta) / (v * sp.cos(gamma)) + turn * sp.sin(psi) * sp.tan(theta),
}
steep = (-89 * degree, 89 * degree)
problem = symlmm.ControlProblem(
    dynamics, {h: 260000, theta: 0, v: 25600, gamma: -degree, psi: 90 * degree}, T,
    controls=[alpha, beta], parameters={T: 2000}, free=[T],
    bounds={alpha: (-90 * degree, 90 * degree), beta: (-89 * degree, degree),
            h: (0, None), v: (500, None), theta: steep, gamma: steep},
    terminal_cost=-theta / degree, path_constraints=[heating <= 70],
    terminal_constraints=[sp.Eq(h, 80000), sp.Eq(v, 2500), sp.Eq(gamma, -5 * degree)],
)  # fmt: skip
guess = {
    alpha: 17.4 * degree,
    beta: lambda t: -75 * degree * (1 - t / 2000),
    theta: lambda t: 25 * degree * t / 2000,
    psi: lambda t: (90 - t / 25) * degree,
}
published = -30.6255

if __name__ == "__main__":
    best = problem.solve(guess)
    print(best, f"The reference is {published:.7g}")
    best.plot().savefig("shuttle.png", dpi=60)
