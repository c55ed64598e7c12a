"""Conservation laws, and exact solutions of their Riemann problems (Toro's book has the theory)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp
from scipy.optimize import brentq

import symlmm

u, h, rho, m, n, energy = sp.symbols("u h rho m n E")
GAMMA = 1.4


def euler(speed, dimension=1):
    pressure = (GAMMA - 1) * (energy - (m**2 + (dimension - 1) * n**2) / (2 * rho))
    flux = {rho: m, m: m**2 / rho + pressure, energy: (energy + pressure) * m / rho}
    if dimension == 2:
        flux = {
            rho: (m, n),
            m: (flux[m], m * n / rho),
            n: (m * n / rho, n**2 / rho + pressure),
            energy: (flux[energy], (energy + pressure) * n / rho),
        }
    return symlmm.BalanceLaw(flux, speed, positive=[rho, pressure])


def shallow_water(speed):
    return symlmm.BalanceLaw({h: m, m: m**2 / h + h**2 / 2}, speed, positive=[h])


@cache
def burgers(speed=1):
    return symlmm.BalanceLaw({u: u**2 / 2}, speed)


def smooth_burgers(x, time):
    """From ¼ + ½ sin 2πx, along the characteristics."""
    values = 0 * x
    for _ in range(100):
        values = 0.25 + np.sin(2 * np.pi * (x - time * values)) / 2
    return values


def gas(density, velocity, pressure):
    total = pressure / (GAMMA - 1) + density * velocity**2 / 2
    return {rho: density, m: density * velocity, energy: total}


def exact_density(left, right, xi, gamma=GAMMA, is_barotropic=False):
    """At xi = x/t. States are (density, velocity, pressure); in water the pressure is h²/2."""

    def wave(pressure, state):
        """The density behind it, and the change of velocity."""
        density, _, before = state
        ratio, mu = pressure / before, (gamma - 1) / (gamma + 1)
        behind = density * ratio ** (1 / gamma)
        if ratio <= 1:
            sound = np.sqrt(gamma * before / density)
            return behind, 2 * sound / (gamma - 1) * (ratio ** ((gamma - 1) / (2 * gamma)) - 1)
        behind = behind if is_barotropic else density * (ratio + mu) / (mu * ratio + 1)
        return behind, np.sqrt((pressure - before) * (1 / density - 1 / behind))

    star = brentq(
        lambda p: wave(p, left)[1] + wave(p, right)[1] + right[1] - left[1],
        1e-200,
        1e7,
        xtol=1e-200,
        maxiter=2000,
    )
    middle = left[1] - wave(star, left)[1]

    def side(state, sign):
        (density, velocity, pressure), (behind, _) = state, wave(star, state)
        if star > pressure:
            shock = (behind * middle - density * velocity) / (behind - density)
            return np.where(sign * (xi - shock) > 0, density, behind)
        sound = np.sqrt(gamma * pressure / density)
        share = (
            2 / (gamma + 1) * np.maximum(1 + sign * (gamma - 1) / 2 * (xi - velocity) / sound, 0)
        )
        return np.clip(density * share ** (2 / (gamma - 1)), behind, density)

    return np.where(xi < middle, side(left, -1), side(right, 1))


@dataclass
class Tube:
    """A jump on [0, 1], with outflow sides."""

    law: symlmm.BalanceLaw
    left: dict
    right: dict
    horizon: float
    exact: object  # the first variable, as a function of x/t
    jump: float = 0.5

    def solver(self, cells, **options):
        grid = symlmm.Grid(0, 1, cells, "outflow")
        return self.law.compile(grid=grid, horizon=self.horizon, **options)

    def inputs(self, x):
        return {
            key: np.where(x < self.jump, float(value), self.right[key])
            for key, value in self.left.items()
        }

    def solution(self, x):
        return self.exact((x - self.jump) / self.horizon)

    def means(self, x):
        """Over the cells that have these centres."""
        shares = (np.arange(16) - 7.5) / 16
        return np.mean([self.solution(x + share * (x[1] - x[0])) for share in shares], axis=0)


def gas_tube(left, right, horizon, speed):
    return Tube(
        euler(speed), gas(*left), gas(*right), horizon, lambda xi: exact_density(left, right, xi)
    )


def dam(left, right, horizon, speed):
    """States are (depth, velocity)."""
    states = [(max(depth, 1e-30), v, max(depth, 1e-30) ** 2 / 2) for depth, v in (left, right)]
    sides = ({h: depth, m: depth * v} for depth, v in (left, right))
    return Tube(
        shallow_water(speed), *sides, horizon, lambda xi: exact_density(*states, xi, 2, True)
    )


def scalar_tube(flux, left, right, horizon, speed, positive=(), jump=0.5):
    """By Osher's formula."""
    states = np.linspace(left, right, 4001)
    values = sp.lambdify(u, flux)(states)

    def exact(xi):
        return states[np.argmin(np.sign(right - left) * (values - xi[:, None] * states), axis=1)]

    return Tube(
        symlmm.BalanceLaw({u: flux}, speed, positive=positive),
        {u: left},
        {u: right},
        horizon,
        exact,
        jump,
    )


# Each speed is 2 % above the fastest wave.
TUBES = {
    "Sod": lambda: gas_tube((1, 0, 1), (0.125, 0, 0.1), 0.2, 2.235),
    "123": lambda: gas_tube((1, -2, 0.4), (1, 2, 0.4), 0.15, 2.8),
    "Blast": lambda: gas_tube((1, 0, 1000), (1, 0, 0.01), 0.012, 54.1),
    "Stoker": lambda: dam((1, 0), (0.1, 0), 0.2, 1.398),
    "Ritter": lambda: dam((1, 0), (0, 0), 0.2, 2.04),
    "Buckley–Leverett": lambda: scalar_tube(
        u**2 / (u**2 + (1 - u) ** 2 / 2), 1, 0, 0.5, 2.122, [u, 1 - u], 0.1
    ),
    "Burgers 1 to 0.5": lambda: scalar_tube(u**2 / 2, 1, 0.5, 0.6, 1.02, jump=0.2),
    "Burgers 1 to 0.9": lambda: scalar_tube(u**2 / 2, 1, 0.9, 0.6, 1.02, jump=0.2),
    "Bore": lambda: dam((1, 0), (0.8, 0), 0.2, 1.074),
}


def pond(speed):
    flux = {h: (m, n), m: (m**2 / h + h**2 / 2, m * n / h), n: (m * n / h, n**2 / h + h**2 / 2)}
    return symlmm.BalanceLaw(flux, speed, positive=[h])


def round_dam(x, y):
    """The depth at the start, with each cell's share of the circle."""
    return 0.5 + np.clip(0.5 + (0.25 - np.hypot(x - 0.5, y - 0.5)) * len(x), 0, 1) / 2


@cache
def round_dam_depths(horizon, cells=8000):
    """Radii and depths, from the law in the radius alone."""
    r = sp.Symbol("r")
    source = {h: -m / r, m: -(m**2) / (h * r)}
    law = symlmm.BalanceLaw({h: m, m: m**2 / h + h**2 / 2}, 1.25, source=source, space=r)
    solver = law.compile(grid=symlmm.Grid(0, 1, cells, "wall"), horizon=horizon)
    return solver.grid.x, solver.simulate({h: np.where(solver.grid.x < 0.25, 1, 0.5), m: 0})[h]
