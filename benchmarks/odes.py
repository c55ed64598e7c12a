"""Value and gradient of ODE problems, beside CasADi and Diffrax."""

import contextlib
import io
import os
import tempfile
import time

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

import symlmm
from benchmarks.timing import best_times, duration, relative_error, row, table
from tests import problems

jax.config.update("jax_enable_x64", True)

PIECES, HORIZON, TOLERANCE = 20, 10, 1e-6
CONTROLS = 0.3 + 0.3 * np.cos(np.arange(PIECES))
COUNTS = [*range(2, 40), *range(40, 200, 4)]
TOLERANCES = 10.0 ** -np.arange(4, 12, 0.5)


def _van_der_pol(x, y, u):
    return (1 - y**2) * x - y + u, x, x**2 + y**2 + u**2


def _ours(scheme, count):
    x, y, u = sp.symbols("x y u")
    *rates, cost = _van_der_pol(x, y, u)
    dynamics = dict(zip((x, y), rates, strict=True))
    problem = symlmm.ControlProblem(
        dynamics, {x: 0, y: 1}, HORIZON, controls=[u], running_cost=cost
    )
    solver = problem.compile(scheme, steps=PIECES * count, controls=symlmm.Spline(PIECES, 0))
    return lambda controls=CONTROLS: solver.value_and_grad(controls)


def _buffered(function, argument):
    """CasADi's quickest way in from Python, which converts nothing."""
    buffer, run = function.buffer()
    results = [np.zeros(function.nnz_out(k)) for k in range(2)]
    buffer.set_arg(0, memoryview(argument))
    for k, result in enumerate(results):
        buffer.set_res(k, memoryview(result))
    return lambda keep=(function, buffer, argument): (run(), results)[1]


def _over_pieces(advance, **options):
    controls = casadi.MX.sym("u", PIECES)
    cost = advance.mapaccum(PIECES)([0, 1, 0], controls.T)[2, -1]
    return _buffered(
        casadi.Function("f", [controls], [cost, casadi.gradient(cost, controls)], options), CONTROLS
    )


def _rk4(count, jit=False):
    z, u, h = casadi.SX.sym("z", 3), casadi.SX.sym("u"), HORIZON / PIECES / count

    def rates(state):
        return casadi.vertcat(*_van_der_pol(state[0], state[1], u))

    end = z
    for _ in range(count):
        k1 = rates(end)
        k2 = rates(end + h / 2 * k1)
        k3 = rates(end + h / 2 * k2)
        end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(end + h * k3))
    options = {
        "jit": True,
        "jit_cleanup": False,
        "compiler": "shell",
        "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
    }
    with _scratch_folder():
        return _over_pieces(casadi.Function("advance", [z, u], [end]), **(options if jit else {}))


@contextlib.contextmanager
def _scratch_folder():
    """CasADi compiles in the working directory."""
    home = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(home)


def _cvodes(tolerance, **options):
    z, u, controls = casadi.SX.sym("z", 2), casadi.SX.sym("u"), casadi.MX.sym("u", PIECES)
    *rates, cost = _van_der_pol(z[0], z[1], u)
    system = {"x": z, "p": u, "ode": casadi.vertcat(*rates), "quad": cost}
    options |= {"reltol": tolerance, "abstol": tolerance, "enable_forward": False}
    advance = casadi.integrator("advance", "cvodes", system, 0, HORIZON / PIECES, options)
    state, total = [0, 1], 0
    for k in range(PIECES):
        piece = advance(x0=state, p=controls[k])
        state, total = piece["xf"], total + piece["qf"]
    return _buffered(
        casadi.Function("f", [controls], [total, casadi.gradient(total, controls)]), CONTROLS
    )


def _diffrax(method, count):
    term = diffrax.ODETerm(lambda t, z, u: jnp.array(_van_der_pol(z[0], z[1], u)))
    length = HORIZON / PIECES

    def advance(z, u):
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=count + 1)
        solution = diffrax.diffeqsolve(
            term, method, 0, length, length / count, z, u, max_steps=count + 1, adjoint=adjoint
        )
        return solution.ys[0], None

    both = jax.jit(
        jax.value_and_grad(lambda u: jax.lax.scan(advance, jnp.array([0.0, 1, 0]), u)[0][2])
    )
    controls = jnp.array(CONTROLS)
    return lambda: jax.block_until_ready(both(controls))


def _loosest(build, settings, exact):
    """The first setting that meets the tolerance, and its call."""
    calls = ((setting, build(setting)) for setting in settings)
    return next(
        (setting, call) for setting, call in calls if relative_error(call(), exact) <= TOLERANCE
    )


def _fastest(candidates):
    times = best_times(*candidates.values(), seconds=0.15)
    return list(candidates.items())[int(np.argmin(times))]


def van_der_pol():
    exact, ours, cvodes, in_diffrax = _rk4(300)(), {}, {}, {}
    for scheme in ("ab4", "ab5", "ab6", "am3", "am4", "am5", "bdf5"):
        # With fewer steps an interval, the Radau start would do most of the work.
        count, call = _loosest(lambda n, s=scheme: _ours(s, n), range(12, 200), exact)
        ours[f"symlmm, {scheme}, {PIECES * count} steps"] = call
    for method, iteration in (("bdf", "newton"), ("adams", "functional")):
        options = {"linear_multistep_method": method, "nonlinear_solver_iteration": iteration}
        tolerance, call = _loosest(lambda t, o=options: _cvodes(t, **o), TOLERANCES, exact)
        cvodes[f"CasADi, CVODES adjoint, {method}, tolerance {tolerance:.0e}"] = call
    for method in (diffrax.Tsit5(), diffrax.Dopri8()):
        count, call = _loosest(lambda n, m=method: _diffrax(m, n), [1, *COUNTS], exact)
        in_diffrax[f"Diffrax, {type(method).__name__}, {PIECES * count} steps"] = call
    count, _ = _loosest(_rk4, COUNTS, exact)
    rk4 = f"CasADi, compiled RK4, {PIECES * count} steps", _rk4(count, jit=True)
    calls = dict([_fastest(ours), rk4, _fastest(cvodes), _fastest(in_diffrax)])
    times = best_times(*calls.values())
    table(
        "Van der Pol to a relative error of 1e-6",
        "tool, at its fastest setting",
        "time",
        "relative",
    )
    for label, seconds in zip(calls, times, strict=True):
        row(label, duration(seconds), f"{seconds / times[0]:.3g}×")

    call, batch = next(iter(calls.values())), np.tile(CONTROLS, (2000, 1))
    overhead, batched = best_times(_ours("ab1", 1), lambda: call(batch))
    table(
        "The cost of a call", "`value_and_grad` with 20 Euler steps", "one row of a batch of 2,000"
    )
    row(duration(overhead), duration(batched / len(batch)))


def _hires_cvodes(tolerance, problem):
    y, k, parameters = casadi.SX.sym("y", 8), casadi.SX.sym("k", 3), casadi.MX.sym("k", 3)
    rates = sp.lambdify([problem.states, list(problem.parameters)], list(problem.dynamics.values()))
    system = {
        "x": y,
        "p": k,
        "ode": casadi.vertcat(*rates(casadi.vertsplit(y), casadi.vertsplit(k))),
    }
    options = {
        "reltol": tolerance,
        "abstol": tolerance / 1000,
        "enable_forward": False,
        "max_num_steps": 10**6,
    }
    solve = casadi.integrator("solve", "cvodes", system, 0, float(problem.horizon), options)
    cost = solve(x0=list(map(float, problem.initial.values())), p=parameters)["xf"][5]
    function = casadi.Function("f", [parameters], [cost, casadi.gradient(cost, parameters)])
    return _buffered(function, np.array(list(problem.parameters.values())))


def _succeeds(call):
    """At some tolerances CVODES gives up on its backward sweep."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            call()
    except RuntimeError:
        return False
    return True


def hires():
    """Each tool's time and error over a range of tolerances."""
    problem = problems.hires()
    rates = np.array(list(problem.parameters.values()))

    def ours(tolerance):
        solver = problem.compile("bdf5", rtol=tolerance)
        return lambda: (
            (found := solver.gradient()).cost,
            [found[key] for key in problem.parameters],
        )

    exact, curves = rates * ours(1e-13)()[1], {}
    for label, build, exponents in (
        ("symlmm, BDF5", ours, range(3, 12)),
        ("CasADi, CVODES adjoint", lambda t: _hires_cvodes(t, problem), range(4, 13)),
    ):
        calls = [call for k in exponents if _succeeds(call := build(10.0**-k))]
        errors = [
            np.linalg.norm(rates * call()[1] - exact) / np.linalg.norm(exact) for call in calls
        ]
        curves[label] = np.array(errors), np.array(best_times(*calls, seconds=0.2))
    table("HIRES: the gradient of y6 by three rate constants", "relative error", *curves, "ratio")
    for error in (1e-3, 1e-5, 1e-7):
        first, second = (
            times[errors <= error].min(initial=np.inf) for errors, times in curves.values()
        )
        row(f"{error:.0e}", duration(first), duration(second), f"{second / first:.3g}×")
    return curves


def _reaction_diffusion(count):
    y, k = sp.symbols(f"y:{count}"), sp.Symbol("k")
    padded = (y[0], *y, y[-1])
    dynamics = {
        y[i]: count**2 * (padded[i] - 2 * y[i] + padded[i + 2]) / 100 + k * y[i] * (1 - y[i])
        for i in range(count)
    }
    initial = dict(zip(y, np.exp(-20 * np.linspace(0, 1, count) ** 2), strict=True))
    problem = symlmm.ControlProblem(dynamics, initial, 1, parameters={k: 5}, terminal_cost=sum(y))
    return problem.compile("bdf4", steps=2000)


def sparse():
    table(
        "Reaction–diffusion by BDF4",
        "states",
        "derive and compile",
        "a step and its adjoint",
        "relative",
    )
    solvers, seconds = [], []
    for count in (20, 200):
        start = time.perf_counter()
        solvers.append(_reaction_diffusion(count))
        seconds.append(time.perf_counter() - start)
    times = best_times(*(lambda s=solver: s.value_and_grad([]) for solver in solvers))
    for count, compiling, each in zip((20, 200), seconds, times, strict=True):
        row(count, duration(compiling), duration(each / 2000), f"{each / times[0]:.1f}")
