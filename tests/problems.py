"""Problems with published answers."""

import numpy as np
import sympy as sp

import symlmm

x, y, v, u, t, k, T = sp.symbols("x y v u t k T")

# Hager, Numerische Mathematik 87 (2000), in closed form.
HAGER_COST = (np.e**3 - 1) / (np.e**3 + 2)


def hager_control(time):
    return 2 * (np.exp(3 * time) - np.e**3) / (np.exp(1.5 * time) * (2 + np.e**3))


def hager():
    return symlmm.ControlProblem(
        {x: x / 2 + u}, {x: 1}, 1, controls=[u], running_cost=u**2 / 2 + x**2
    )


def van_der_pol():
    """The PROPT manual gives 2.86726."""
    return symlmm.ControlProblem(
        {x: (1 - y**2) * x - y + u, y: x}, {x: 0, y: 1}, 5,
        controls=[u], bounds={u: (-0.3, 1)}, running_cost=x**2 + y**2 + u**2,
    )  # fmt: skip


def catalyst():
    """COPS gives −0.0480556."""
    return symlmm.ControlProblem(
        {x: u * (10 * y - x), y: u * (x - 10 * y) - (1 - u) * y}, {x: 1, y: 0}, 1,
        controls=[u], bounds={u: (0, 1)}, terminal_cost=x + y - 1,
    )  # fmt: skip


def double_integrator():
    """The optimum is u = 6 − 12t, at cost 6."""
    return symlmm.ControlProblem(
        {x: v, v: u}, {x: -1, v: 0}, 1,
        controls=[u], running_cost=u**2 / 2, terminal_constraints=[sp.Eq(x, 0), sp.Eq(v, 0)],
    )  # fmt: skip


def bryson_denham():
    """The cost is 4/(9 limit)."""
    return symlmm.ControlProblem(
        {x: v, v: u}, {x: 0, v: 1}, 1, controls=[u], running_cost=u**2 / 2,
        terminal_constraints=[sp.Eq(x, 0), sp.Eq(v, -1)], path_constraints=[x <= sp.Rational(1, 9)],
    )  # fmt: skip


def brachistochrone():
    """The cycloid takes 1.801603, as in the Dymos documentation."""
    return symlmm.ControlProblem(
        {x: v * sp.sin(u), y: -v * sp.cos(u), v: 9.80665 * sp.cos(u)}, {x: 0, y: 10, v: 0}, T,
        controls=[u], parameters={T: 1}, free=[T], bounds={u: (0, np.pi)}, terminal_cost=T,
        terminal_constraints=[sp.Eq(x, 10), sp.Eq(y, 5)],
    )  # fmt: skip


def goddard():
    """COPS gives a height of 1.01283."""
    drag = 310 * v**2 * sp.exp(-500 * (x - 1))
    return symlmm.ControlProblem(
        {x: v, v: (u - drag) / y - 1 / x**2, y: -2 * u}, {x: 1, v: 0, y: 1}, T,
        controls=[u], parameters={T: 1}, free=[T], bounds={u: (0, 3.5), T: (0, None)},
        terminal_cost=-x, terminal_constraints=[sp.Eq(y, 0.6)],
    )  # fmt: skip


# The stiff problems and their end values are from the Bari test set for IVP solvers.
Y, K = sp.symbols("y1:9"), sp.symbols("k1:4")
ROBER_END = [2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050]
VDPOL_END = [1.706167732170469, -8.928097010248125e-4]
HIRES_END = [
    7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5, 1.175651343283149e-3,
    2.386356198831331e-3, 6.238968252742796e-3, 2.849998395185769e-3, 2.850001604814231e-3,
]  # fmt: skip


def rober(horizon=1e11, **more):
    first, third = -K[0] * Y[0] + K[1] * Y[1] * Y[2], K[2] * Y[1] ** 2
    rates = dict(zip(K, (0.04, 1e4, 3e7), strict=True))
    dynamics = {Y[0]: first, Y[1]: -first - third, Y[2]: third}
    return symlmm.ControlProblem(
        dynamics, {Y[0]: 1, Y[1]: 0, Y[2]: 0}, horizon, parameters=rates, **more
    )


def vdpol():
    dynamics = {x: v, v: k * (1 - x**2) * v - x}
    return symlmm.ControlProblem(
        dynamics, {x: 2, v: 0}, 2000, parameters={k: 1000}, terminal_cost=x
    )


def hires():
    y1, y2, y3, y4, y5, y6, y7, y8 = Y
    k1, k2, k3 = K
    rates = [
        -k1 * y1 + 0.43 * y2 + k2 * y3 + 0.0007,
        k1 * y1 - 8.75 * y2,
        -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
        k2 * y2 + k1 * y3 - 1.12 * y4,
        -1.745 * y5 + 0.43 * y6 + 0.43 * y7,
        -k3 * y6 * y8 + 0.69 * y4 + k1 * y5 - 0.43 * y6 + 0.69 * y7,
        k3 * y6 * y8 - 1.81 * y7,
        -k3 * y6 * y8 + 1.81 * y7,
    ]
    initial = dict.fromkeys(Y, 0) | {y1: 1, y8: 0.0057}
    return symlmm.ControlProblem(
        dict(zip(Y, rates, strict=True)), initial, 321.8122,
        parameters={k1: 1.71, k2: 8.32, k3: 280}, terminal_cost=y6,
    )  # fmt: skip
