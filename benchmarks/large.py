"""Large stiff systems: the time to build them, and their speed beside CasADi's CVODES."""

import time
from itertools import product

import numpy as np
import sympy as sp

from benchmarks.timing import best_times, duration, relative_error, row, table
from tests import large

ERROR = 1e-5


def _in_casadi(problem, linear_solver, order):
    """For a tolerance: the value alone, and with its adjoint gradient. Both solvers are sparse.

    They eliminate the states as listed, so an `order` of -1 spares a hub its fill.
    """
    import casadi as ca

    x, p = ca.SX.sym("x", len(problem.states)), ca.SX.sym("p", len(problem.parameters))
    names = {
        key: sp.Symbol(f"z{k}") for k, key in enumerate((*problem.states, *problem.parameters))
    }
    formulas = [f.xreplace(names) for f in (*problem.dynamics.values(), problem.terminal_cost)]
    *rates, cost = sp.lambdify([*names.values()], formulas)(
        *ca.vertsplit(x)[::order], *ca.vertsplit(p)
    )
    system, start = (
        {"x": x, "p": p, "ode": ca.cse(ca.vertcat(*rates[::order]))},
        [*map(float, problem.initial.values())][::order],
    )

    def at(rtol):
        options = {"reltol": rtol, "abstol": rtol / 1000, "linear_solver": linear_solver}
        run, q = (
            ca.integrator("run", "cvodes", system, 0, float(problem.horizon), options),
            ca.MX.sym("q", p.numel()),
        )
        value = ca.Function("cost", [x], [cost])(run(x0=start, p=q)["xf"])
        both, alone = (
            ca.Function("both", [q], [value, ca.gradient(value, q)]),
            ca.Function("alone", [q], [value]),
        )
        point = [*problem.parameters.values()]
        return lambda: [alone(point).full()], lambda: [part.full() for part in both(point)]

    return at


def _ours(problem):
    def at(rtol):
        solver = problem.compile("bdf", rtol=rtol)

        def value():
            with solver._sweeps.borrow() as session:  # as `simulate` runs a problem without a cost
                return [session.forward(np.array([*problem.parameters.values()]))]

        def both():
            found = solver.gradient()
            return found.cost, [*found.values()]

        return value, both

    return at


def _loosest(tool, exact):
    """The value's call and the gradient's, each at the first tolerance that is accurate enough."""
    found = {}
    for rtol in 10.0 ** -np.arange(4, 11):
        for k, call in enumerate(tool(rtol)):
            if k not in found and relative_error(call(), exact[: k + 1]) < ERROR:
                found[k] = call
        if len(found) == 2:
            break
    return found[0], found[1]


def stiff_systems():
    table(
        f"At a relative error of {ERROR:g}",
        "system",
        "states",
        "value",
        "CVODES",
        "gradient",
        "CVODES",
    )
    for build, size in ((large.sheet, 20), (large.hub, 300), (large.network, 300)):
        ours = _ours(problem := build(size))
        exact = ours(1e-11)[1]()
        peers = (_in_casadi(problem, *how) for how in product(("csparse", "qr"), (1, -1)))
        calls = (_loosest(tool, exact) for tool in (ours, *peers))
        value, gradient, *others = best_times(
            *(c for pair in calls for c in pair), seconds=0.3, rounds=2
        )
        ratios = f"{min(others[::2]) / value:.2f}×", f"{min(others[1::2]) / gradient:.2f}×"
        row(
            build.__name__,
            len(problem.states),
            duration(value),
            ratios[0],
            duration(gradient),
            ratios[1],
        )


def building():
    table(
        "A sheet by BDF4, with an empty cache",
        "states",
        "SymPy's formulas and the problem",
        "compile",
    )
    for side in (25, 100):
        began = time.perf_counter()
        problem, stated = large.sheet(side), time.perf_counter()
        problem.compile("bdf4", steps=100)
        row(f"{side**2:,}", duration(stated - began), duration(time.perf_counter() - stated))
