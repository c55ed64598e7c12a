"""Value and gradient of relaxation runs, beside JAX and Numba."""

import jax
import numpy as np

from benchmarks import jax_peer, numba_peer
from benchmarks.cases import case, gradient_call
from benchmarks.timing import best_times, duration, require_agreement, row, spread, table, turns

SIZES = [(640, 240), (16_000, 2_000), (1_024_000, 200)]


def _calls(*arguments, numba=False, **options):
    """Ours and the peers', checked to agree."""
    solver, inputs, target = case(*arguments, **options)
    arrays = list(inputs.values()), list(target.values())
    in_jax, on_device = jax_peer.value_and_grad(solver), jax.device_put(arrays)
    calls = [
        lambda: solver.gradient(inputs, target),
        lambda: jax.block_until_ready(in_jax(*on_device)),
    ]
    for parallel in (False, True) * numba:
        peer = numba_peer.value_and_grad(solver, parallel)
        calls.append(lambda peer=peer: peer(arrays[0][0], arrays[1][0]))
    ours = calls[0]()
    for call in calls[1:]:
        require_agreement(call(), (ours.cost, np.array([ours[key] for key in inputs])))
    return calls


def _forward_time(cells, steps, **options):
    """For one cell and step."""
    solver, inputs, _ = case("Burgers", cells, steps, **options)
    return best_times(lambda: solver.simulate(inputs))[0] / cells / steps


def burgers():
    in_cache, ratios = _forward_time(640, 20_000, threads=1), {}
    header = "symlmm", "JAX", "Numba", "Numba `prange`", "share of the in-cache rate"
    table(
        f"Burgers. A forward step in cache takes {duration(in_cache)} a cell on one core.",
        "cells × steps",
        *header,
    )
    for cells, steps in SIZES:
        ours, *peers = turns(*_calls("Burgers", cells, steps, numba=True), seconds=9, rounds=11)
        ratios[size := f"{cells:,} × {steps:,}"] = [np.median(peer / ours) for peer in peers]
        share = in_cache / _forward_time(cells, steps, threads=1)
        row(size, duration(np.median(ours)), *(spread(t, ours) for t in peers), f"{share:.0%}")
    return ratios


def models():
    table("Other models", "run", "cells × steps", "symlmm", "JAX")
    for label, name, cells, steps, courant in (
        ("Broadwell", "Broadwell", 16_000, 2_000, 1),
        ("Euler", "Euler", 16_000, 2_000, 1),
        ("Burgers, shifts of 0.7 cells", "Burgers", 16_000, 2_000, 0.7),
        ("Burgers in two dimensions", "Burgers 2D", 512, 200, 1),
    ):
        # Long turns, since JAX is still freeing its tape during the call that follows its own.
        ours, peer = best_times(*_calls(name, cells, steps, courant), seconds=4)
        size = f"{cells:,}{'²' * ('2D' in name)} × {steps:,}"
        row(label, size, duration(ours), f"{peer / ours:.3g}×")


def boundaries():
    kinds = ("periodic", "wall", "outflow")
    table("Burgers: time relative to periodic", "cells × steps", *kinds[1:])
    for cells, steps in SIZES[:2]:
        first, *others = best_times(
            *(gradient_call("Burgers", cells, steps, boundary=kind) for kind in kinds)
        )
        row(f"{cells:,} × {steps:,}", *(f"{time / first:.2f}" for time in others))


def interpolation():
    table("Burgers: a shift of 0.7 cells, relative to one of a cell", "cells × steps", "time")
    for cells, steps in SIZES[:2]:
        calls = (gradient_call("Burgers", cells, steps, courant) for courant in (0.7, 1))
        row(f"{cells:,} × {steps:,}", spread(*turns(*calls, seconds=3, rounds=15)))


def growth():
    table("Burgers: time relative to 100,000 × 1,000", "10 times the cells", "10 times the steps")
    sizes = ((100_000, 1_000), (1_000_000, 1_000), (100_000, 10_000))
    base, *larger = best_times(*(gradient_call("Burgers", *size) for size in sizes))
    row(*(f"{time / base:.1f}" for time in larger))
