"""Balance laws with sources, fields and controls, which several test files share."""

from functools import cache

import numpy as np
import sympy as sp

import symlmm

h, m, n, x, y, t, g, k, c = sp.symbols("h m n x y t g k c")
b, q, rain = sp.Function("b")(x), sp.Function("q")(t), sp.Function("rain")(x, t)
bed, seep = sp.Function("bed")(x, y), sp.Function("seep")(x, y, t)
TIDE = symlmm.Table([0, 0.1, 0.25, 0.6], [0, 0.02, -0.01, 0.01], "cubic")


@cache
def channel(front_door=symlmm.BalanceLaw):
    return front_door(
        {h: m, m: m**2 / h + g * h**2 / 2},
        2,
        {g: 1, k: 0.3, c: 0.1},
        source={h: rain + TIDE(t), m: -g * h * b.diff(x) - k * m * abs(m) / h**2 + x * q.diff(t)},
        space=x,
        time=t,
        fields=[b],
        controls=[q, rain],
        steady={h: 1 - b, m: 0},
        positive=[h],
    )


@cache
def basin():
    drag = k * sp.sqrt(m**2 + n**2) / h**2
    return symlmm.BalanceLaw(
        {h: (m, n), m: (m**2 / h + h**2 / 2, m * n / h), n: (m * n / h, n**2 / h + h**2 / 2)},
        1.3,
        {k: 0.3, c: 0.1},
        source={h: seep * y, m: -h * bed.diff(x) - drag * m, n: -h * bed.diff(y) - drag * n},
        space=(x, y),
        time=t,
        fields=[bed],
        controls=[q, seep],
        steady={h: 1 - bed, m: 0, n: 0},
        positive=[h],
    )


FED, WEIR = symlmm.Inflow({m: q + TIDE(t)}), symlmm.Inflow({m: c * sp.sqrt(h) * (h + b - 1)})
SIDES = {
    "left": symlmm.Inflow({m: q * y + c * (1 - h - bed)}),
    "right": "wall",
    "bottom": symlmm.Inflow({h: 1 - bed + q * x}),
    "top": "outflow",
}


def channel_case(grid, horizon):
    """Inputs, and a cost of every kind."""
    floor = 0.2 + 0.1 * np.sin(2 * np.pi * grid.x)
    inputs = {h: 1 - floor + np.cos(2 * np.pi * grid.x) / 20, m: 0.1 + floor**2, b: floor}
    inputs |= {q: lambda t: 0.1 + t / 10, rain: lambda x, t: x * t / 10}
    times = horizon * np.array([0, 0.313, 0.5, 0.77, 1])
    seen = [
        symlmm.Measurement(h + b, times, [1, 1.1, np.nan, 0.9, 1], at=place, sigma=0.5)
        for place in (0, 0.3331, 0.5, 0.9999)
    ]
    seen.append(symlmm.Measurement(m / h + t * b.diff(x), times, 0.1, at=0.7, sigma=c + h))
    costs = {"target": {h: 1}, "cost": x * m * b.diff(x), "measurements": seen}
    costs |= {"running_cost": k * m**2 + h * q**2 + rain * b, "roughness": {b: 1, q: 1, rain: 1}}
    return inputs, costs


def basin_case(grid, horizon):
    east, north = 2 * np.pi * np.array(grid.mesh)
    floor = 0.2 + 0.1 * np.sin(east) * np.cos(north)
    inputs = {h: 1 - floor + np.cos(east + north) / 20, bed: floor}
    inputs |= {m: 0.1 + np.sin(east - north) / 30, n: np.sin(east + 2 * north + 1) / 20}
    inputs |= {q: lambda t: 0.1 + t / 10, seep: lambda x, y, t: x * t / 10}
    times = horizon * np.array([0, 0.313, 1])
    places = [(0, 0), (0.51, 0.49), (0.999, 0.3), (0.2, 1)]
    seen = [symlmm.Measurement(h + bed, times, 1.1, at=place) for place in places]
    return inputs, {"measurements": seen, "roughness": {bed: 0.1, seep.diff(y): 1}}


def flat(gradient, keys):
    return np.concatenate([[gradient.cost], *(np.ravel(gradient[key]) for key in keys)])
