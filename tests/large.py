"""Stiff systems of some hundreds of states, with three kinds of sparsity."""

import numpy as np
import sympy as sp

import symlmm

y, (k, c, t) = sp.IndexedBase("y"), sp.symbols("k c t")


def _problem(rates, start, horizon, **rest):
    states = [y[i] for i in range(len(rates))]
    return symlmm.ControlProblem(
        dict(zip(states, rates, strict=True)), dict(zip(states, start, strict=True)), horizon,
        time=t, parameters={k: 1, c: 2}, terminal_cost=y[0] + y[len(rates) // 2 + 3] ** 2, **rest,
    )  # fmt: skip


def sheet(side, **rest):
    """Fisher's equation on a square that is held at 0 all round."""
    cells = [y[i] for i in range(side**2)]
    rates = []
    for i, own in enumerate(cells):
        near = [i + 1] * ((i + 1) % side > 0) + [i - 1] * (i % side > 0) + [i - side, i + side]
        spread = sp.Add(-4 * own, *(cells[j] for j in near if 0 <= j < side**2))
        rates.append(k * (side**2 / 50) * spread + c * own * (1 - own))
    bump = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    return _problem(rates, np.outer(bump, bump).ravel() / 5, 2, **rest)


def hub(count, **rest):
    """Tissues that each exchange with the blood, at rates over four decades."""
    speeds = np.geomspace(0.1, 1e3, count - 1)
    flows = [s * k * (y[0] - y[i] - y[i] ** 2) for i, s in enumerate(speeds, start=1)]
    return _problem(
        [-sp.Add(*flows) / count - c * y[0], *flows], [1] + [0] * (count - 1), 5, **rest
    )


def network(count, **rest):
    """Random reactions A + B → C and C → A + B, mostly among species of near numbers."""
    random, terms = np.random.default_rng(0), [[] for _ in range(count)]
    for last in range(count):
        first, second = (last + random.geometric(0.15, 2)) % count
        flow = 10 ** random.uniform(-1, 3) * (k * y[int(first)] * y[int(second)] - c * y[last])
        for species, sign in ((first, -1), (second, -1), (last, 1)):
            terms[species].append(sign * flow)
    return _problem([sp.Add(*own) for own in terms], random.uniform(0.2, 1, count), 1, **rest)
