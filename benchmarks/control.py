"""Whole optimal control solves beside CasADi's Radau collocation with IPOPT.

Both have 100 intervals, linear controls and one three-stage Radau IIA step an interval, so their
optima agree. Both start from the same guess, and CasADi's variables are scaled as ours are.
"""

import runpy
import time
from pathlib import Path

import numpy as np
import sympy as sp

import symlmm
from benchmarks.timing import best_times, duration, row, table
from symlmm.ode.engine.shooting.scaled import Scaled
from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.ode.interface.inputs import read_guess

GALLERY = Path(__file__).resolve().parent.parent / "examples/gallery"
INTERVALS = 100


def _collocation(problem, start, sizes):
    """`start` and `sizes` are by symbol; a state or control starts from a value at each knot."""
    import casadi as ca

    keys = [*problem.states, *problem.controls, *problem.free, problem.time]
    names = {key: sp.Dummy() for key in keys}
    calls = {name: getattr(ca, name) for name in ("sin", "cos", "tan", "exp", "sqrt")}
    given = ca.SX.sym("z", len(keys))

    def function(values):
        plain = [sp.sympify(value).xreplace(names).subs(problem.parameters) for value in values]
        results = sp.lambdify(list(names.values()), plain, [calls, "math"])(*ca.vertsplit(given))
        return ca.Function("f", [given], [ca.cse(ca.SX(ca.vertcat(*results)))])

    unknowns, rows = [], []

    def new(symbols, share):
        own = ca.SX.sym("w", len(symbols))
        for key, entry in zip(symbols, ca.vertsplit(own), strict=False):
            value = np.interp(share, np.linspace(0, 1, np.size(start[key])), np.ravel(start[key]))
            limits = problem.bounds.get(key, (0 if key == problem.horizon else -np.inf, np.inf))
            unknowns.append((entry, *np.array([value, *limits]) / sizes[key]))
        return own * ca.DM([sizes[key] for key in symbols])

    def require(relations, values):
        for relation, value in zip(relations, ca.vertsplit(values), strict=False):
            rows.append((value, 0 if relation.is_Equality else -np.inf, 0))

    def excesses(relations):
        return function([r.lhs - r.rhs if r.is_Equality else r.lts - r.gts for r in relations])

    rates = function([*problem.dynamics.values(), problem.running_cost])
    path, points = excesses(problem.path_constraints), ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    free, scale = new(problem.free, 0), ca.DM([sizes[x] for x in problem.states])
    horizon = free[0] if problem.free else float(problem.horizon)
    x, u, cost = ca.DM([float(v) for v in problem.initial.values()]), new(problem.controls, 0), 0
    for k in range(INTERVALS):
        require(problem.path_constraints, path(ca.vertcat(x, u, free, horizon * k / INTERVALS)))
        later, step = new(problem.controls, (k + 1) / INTERVALS), horizon / INTERVALS
        stages = [new(problem.states, (k + c) / INTERVALS) for c in points]
        changes = ca.horzcat(x, *stages) @ slopes
        for j, (c, stage) in enumerate(zip(points, stages, strict=True)):
            rate = rates(ca.vertcat(stage, u + c * (later - u), free, step * (k + c)))
            rows += [
                (gap, 0, 0) for gap in ca.vertsplit((step * rate[:-1] - changes[:, j]) / scale)
            ]
            cost += weights[j] * step * rate[-1]
        x, u = stages[-1], later
    end = ca.vertcat(x, u, free, horizon)
    require(problem.path_constraints, path(end))
    require(problem.terminal_constraints, excesses(problem.terminal_constraints)(end))
    (w, first, low, high), (g, g_low, g_high) = zip(*unknowns, strict=True), zip(*rows, strict=True)
    program = {
        "x": ca.vertcat(*w),
        "f": cost + function([problem.terminal_cost])(end),
        "g": ca.vertcat(*g),
    }
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000},
    }
    solver = ca.nlpsol("solver", "ipopt", program, options)
    arrays = {"x0": first, "lbx": low, "ubx": high, "lbg": g_low, "ubg": g_high}
    arrays = {name: ca.DM(values) for name, values in arrays.items()}
    return solver, lambda: float(solver(**arrays)["f"])


def _start_of(solver, guess):
    """Our first point and its scales, by symbol."""
    problem, sweeps = solver.problem, solver._sweeps.with_derivatives
    start, mesh = read_guess(sweeps, guess, fills_in=False), sweeps.setup.mesh
    point, program = start.point(problem, mesh.basis), Transcription(sweeps, mesh, start.inputs, 1)
    values = dict(sweeps.setup.by_symbol(start.inputs))
    for x, later in zip(
        problem.states, point[program.free :].reshape(INTERVALS, -1).T, strict=True
    ):
        values[x] = np.append(float(problem.initial[x]), later)
    keys = (*problem.states, *problem.controls, *problem.free)
    return values, dict(zip(keys, Scaled(program, point).sizes, strict=True))


def _ours(problem, intervals):
    return problem.compile("bdf5", steps=intervals, controls=symlmm.Spline(intervals, 1))


def _compare(problem, guess):
    began = time.perf_counter()
    solver = _ours(problem, INTERVALS)
    best = solver.optimize(guess, method="newton")
    ready = time.perf_counter()
    peer, solve = _collocation(problem, *_start_of(solver, guess))
    setups = ready - began, time.perf_counter() - ready
    gap, stats = abs(solve() / best.cost - 1), peer.stats()
    if not (best.success and stats["success"] and gap < 1e-3):
        return None, f"{best.success}, {stats['return_status']}, costs differ by {gap:.1g}"
    ours, theirs = best_times(lambda: solver.optimize(guess, method="newton"), solve, seconds=0.4)
    cells = f"{best.iterations}, {stats['iter_count']}", duration(ours), f"{theirs / ours:.2f}×"
    return theirs / ours, *cells, ", ".join(map(duration, setups))


def control():
    header = "iterations: ours, IPOPT's", "symlmm", "CasADi", "set-up: ours, CasADi's"
    table("Optimal control on 100 intervals", "problem", *header)
    ratios = []
    for script in sorted(GALLERY.glob("*.py")):
        if script.stem != "hypersensitive":  # equal intervals do not resolve it
            found = runpy.run_path(str(script))
            ratio, *cells = _compare(found["problem"], found["guess"])
            ratios += [ratio] if ratio else []
            row(script.stem, *cells)
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.2f}×")


def intervals():
    found = runpy.run_path(str(GALLERY / "goddard.py"))
    table("Goddard's rocket on finer meshes", "intervals", "an iteration", "relative")
    first = None
    for count in (100, 1000, 10_000):
        solver = _ours(found["problem"], count)

        def solve(solver=solver):
            return solver.optimize(found["guess"], method="newton", iterations=25)

        each = best_times(solve, seconds=0.3, rounds=2)[0] / solve().iterations
        row(f"{count:,}", duration(each), f"{each / (first := first or each):.3g}")
