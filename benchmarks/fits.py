"""Whole fits beside CasADi's CVODES sensitivities with SciPy's least squares."""

import runpy
from pathlib import Path

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

import symlmm
from benchmarks.timing import best_times, duration, row, table

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
RTOL = 1e-8


def _in_casadi(problem):
    """Every state is measured at the same times. It too searches by the logarithms."""
    import casadi as ca

    x, logs = ca.SX.sym("x", len(problem.states)), ca.SX.sym("logs", len(problem.free))
    symbols, given = (
        [*problem.states, *problem.free],
        [*ca.vertsplit(x), *ca.vertsplit(ca.exp(logs))],
    )
    rates, initial = (
        ca.vertcat(*sp.lambdify(symbols, [*formulas.values()])(*given))
        for formulas in (problem.dynamics, problem.initial)
    )
    times = problem.measurements[0].times - problem.start
    data = np.array([series.values for series in problem.measurements])
    options = {"reltol": RTOL, "abstol": RTOL / 1000, "disable_internal_warnings": True}
    run = ca.integrator("run", "cvodes", {"x": x, "p": logs, "ode": rates}, 0, times, options)
    point = ca.MX.sym("point", len(problem.free))
    misses = ca.vec(run(x0=ca.Function("start", [logs], [initial])(point), p=point)["xf"] - data)
    values, slopes = (ca.Function("f", [point], [f]) for f in (misses, ca.jacobian(misses, point)))
    start = np.log([problem.parameters[key] for key in problem.free])
    return lambda: (
        least_squares(
            lambda z: values(start + z - 1).full().ravel(),
            np.ones(len(start)),
            lambda z: slopes(start + z - 1).full(),
        ).cost
    )


def fits():
    table("Whole fits", "problem", "sum of squares", "symlmm", "CasADi")
    for name in ("pinene", "lynx_hare"):
        problem = runpy.run_path(str(EXAMPLES / f"{name}.py"))["problem"]
        if name == "lynx_hare":  # from the example's guess the peer ends in a false minimum
            problem.parameters.update(zip(problem.free, (0.7, 0.04, 0.7, 0.04), strict=False))
        solver, peer = problem.compile("bdf", rtol=RTOL), _in_casadi(problem)
        best = solver.optimize()
        np.testing.assert_allclose(best.cost, peer(), rtol=1e-4)
        ours, theirs = best_times(solver.optimize, peer)
        row(name, f"{2 * best.cost:.6g}", duration(ours), f"{theirs / ours:.1f}×")


def _subjects(count):
    gut, x, ka, ke, volume, lag, dose = sp.symbols("gut x ka ke V lag dose")
    hours, doses, random = np.linspace(1.5, 47, 14), np.array([0, 12, 24]), np.random.default_rng(0)
    elapsed = np.maximum(hours[:, None] - doses - 0.6, 0)
    curve = 0.06 * (np.exp(-0.15 * elapsed) - np.exp(-0.9 * elapsed)).sum(axis=1)
    experiments = [
        symlmm.Experiment(
            {dose: a}, symlmm.Measurement(x / volume, hours, random.normal(a * curve, 0.1))
        )
        for a in np.linspace(50, 400, count)
    ]
    return symlmm.ControlProblem(
        {gut: -ka * gut, x: ka * gut - ke * x}, {gut: 0, x: 0}, 48,
        parameters={ka: 2, ke: 0.05, volume: 5, lag: 0.3, dose: 0}, free=[ka, ke, volume, lag],
        events=symlmm.Event(lag + doses, {gut: gut + dose}), experiments=experiments,
    ).compile("bdf", rtol=RTOL)  # fmt: skip


def subjects():
    few, many = best_times(_subjects(10).optimize, _subjects(100).optimize)
    table("Repeated doses with a lag", "10 experiments", "100 experiments", "relative")
    row(duration(few), duration(many), f"{many / few:.1f}")
