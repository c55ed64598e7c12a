"""Whole inversions beside MUSCL in JAX, each on the fewest cells that give an equally good answer.

The data come from MUSCL on a very fine grid; the field's have noise. Both sides may use all cores.
"""

import time

import numpy as np
import sympy as sp

import symlmm
from benchmarks.timing import best_times, duration, row, table

h, m, e, v, x = sp.symbols("h m e v x")
CELLS = np.round(40 * 2 ** (np.arange(17) / 4)).astype(int).tolist()


def _measurements(case, variable, data):
    pairs = zip(case.gauges, data.T, strict=True)
    return [symlmm.Measurement(variable, case.times, d, at=at, sigma=case.sigma) for at, d in pairs]


class Flood:
    label, error = "A flood wave: 4 parameters", 2e-3
    speed, gauges, times, sigma = 1.25, (0.2, 0.65, 0.8), np.linspace(0, 0.36, 61), 1e-3
    truth, guess = np.array([0.1, 0.47, 0.08, 20.0]), np.array([0.07, 0.5, 0.1, 10.0])

    def __init__(self, peer):
        self._peer, self._data = peer, np.array(peer.flood(self, 4000)(self.truth))

    def miss(self, found):
        return abs(found / self.truth - 1).max()

    def theirs(self, cells):
        return self._peer.flood_fit(self, cells, self._data)

    def ours(self, cells):
        height, place, width, friction = keys = sp.symbols("height place width friction")
        law = symlmm.BalanceLaw(
            {h: m, m: m**2 / h + h**2 / 2},
            speed=self.speed,
            source={m: -friction * m * abs(m) / h**2},
            parameters=dict(zip(keys, self.guess, strict=True)),
            space=x,
        )
        solver = law.compile(grid=symlmm.Grid(0, 1, cells, "outflow"), horizon=self.times[-1])
        start = {h: 1 + height * sp.exp(-(((x - place) / width) ** 2)), m: 0}

        def fit():
            data = _measurements(self, h, self._data)
            best = solver.optimize(start, measurements=data, controls=keys)
            assert best.success, best.message
            return np.array([best[key] for key in keys]), best.iterations

        return fit


class Rock:
    label, error = "Layers of rock: a field, two shots", 8e-3
    speed, gauges, times, sigma = 1.3, (0.05, 0.35, 0.65, 0.95), np.linspace(0, 1.2, 241), 1e-2
    shots, width, roughness, guess, bounds = (0.15, 0.85), 0.04, 30.0, 1.05, (0.7, 1.3)

    def __init__(self, peer):
        fine = self._truth(3000)
        self._peer, shot = peer, peer.rock(self, len(fine))
        exact = np.array([shot(fine, place) for place in self.shots])
        self._data = np.random.default_rng(0).normal(exact, self.sigma)

    @staticmethod
    def _truth(cells):
        centres = (np.arange(cells) + 0.5) / cells
        return 1 + 0.125 * np.tanh((centres - 0.4) * 30) - 0.1 * np.tanh((centres - 0.6) * 30)

    def miss(self, found):
        return np.sqrt(np.mean((found / self._truth(len(found)) - 1) ** 2))

    def theirs(self, cells):
        return self._peer.rock_fit(self, cells, self._data)

    def _problem(self, cells):
        c = sp.Function("c")(x)
        law = symlmm.BalanceLaw({e: v, v: c**2 * e}, speed=self.speed, fields=[c], space=x)
        solver = law.compile(grid=symlmm.Grid(0, 1, cells, "open"), horizon=self.times[-1])
        pulses = [np.exp(-(((solver.grid.x - place) / self.width) ** 2)) for place in self.shots]
        shots = [
            symlmm.Experiment({}, _measurements(self, v, data), initial={v: pulse})
            for pulse, data in zip(pulses, self._data, strict=True)
        ]
        return solver, c, {"experiments": shots, "roughness": {c: self.roughness}}

    def ours(self, cells):
        solver, c, cost = self._problem(cells)

        def fit():
            start = {e: 0, v: 0, c: self.guess}
            best = solver.optimize(start, controls=[c], bounds={c: self.bounds}, **cost)
            assert best.success, best.message
            return best[c], best.iterations

        return fit

    def cost(self, speeds):
        solver, c, cost = self._problem(len(speeds))
        return solver.gradient({e: 0, v: 0, c: speeds}, **cost).cost

    def preconditioned(self, cells):
        """The peer's optimizer on symlmm's gradients."""
        solver, c, cost = self._problem(cells)

        def gradient(speeds):
            found = solver.gradient({e: 0, v: 0, c: speeds}, **cost)
            return found.cost, found[c]

        return lambda: self._peer.by_lbfgs(gradient, self, cells)


def _timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _cheapest(case, prepare):
    """The cells, the time of the first fit with its compilation, and the fit."""
    compilation = None
    for cells in CELLS:
        fit, preparation = _timed(lambda cells=cells: prepare(cells))
        (found, _), first = _timed(fit)
        # One kernel serves all grids, so only the first grid shows what it takes to compile.
        compilation = compilation or preparation + first - _timed(fit)[1]
        if case.miss(found) <= case.error:
            return cells, compilation, fit
    raise SystemExit(f"No grid reaches an error of {case.error}.")


def inversions():
    from benchmarks import inversion_peer

    header = "error", "cells", "MUSCL's cells", "time", "JAX", "with compilation", "JAX"
    table("Whole inversions", "problem", *header)
    for case in (Flood(inversion_peer), rock := Rock(inversion_peer)):
        cells, extras, fits = zip(
            *(_cheapest(case, f) for f in (case.ours, case.theirs)), strict=True
        )
        warm = np.array(best_times(*fits, rounds=2))
        pairs = (
            (duration(ours), f"{theirs / ours:.2g}×") for ours, theirs in (warm, warm + extras)
        )
        row(case.label, f"{case.error:.0e}", *cells, *(text for pair in pairs for text in pair))
    table(
        "The field on finer grids",
        "cells",
        "iterations",
        "time",
        "L-BFGS's",
        "its time",
        "its excess",
    )
    for cells in (100, 200, 400, 800):
        ends = [_timed(prepare(cells)) for prepare in (rock.ours, rock.preconditioned)]
        texts = (text for (_, count), took in ends for text in (count, duration(took)))
        ours, theirs = (rock.cost(speeds) for (speeds, _), _ in ends)
        row(cells, *texts, f"{theirs - ours:.2g}")
