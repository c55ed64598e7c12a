"""Whole optimal control solves with default settings, beside CasADi with IPOPT and with FATROP."""

import multiprocessing
import os
import runpy
from pathlib import Path

import numpy as np
import sympy as sp

import symlmm
from benchmarks.timing import best_times, duration, row, table
from symlmm.ode.engine.shooting.plan import Plan
from symlmm.ode.engine.shooting.scaled import Scaled
from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.ode.interface.inputs import read_guess

GALLERY = Path(__file__).resolve().parent.parent / "examples/gallery"
INTERVALS, TOLERANCE, PATIENCE = 100, 1e-4, 5.0
_BEYOND_THE_PEER = ("climb", "launch", "linkage", "battery")  # as it is written here


def _problems():
    for script in sorted(GALLERY.glob("*.py")):
        if script.stem not in _BEYOND_THE_PEER:
            found = runpy.run_path(str(script))
            yield script.stem, found["problem"], found["guess"]


def _peers(solver, guess):
    """A function from knots to a peer, which starts from our first point and has its scales."""
    from benchmarks.control_peer import Peer

    problem, basis = solver.problem, solver._setup.mesh.basis
    start = read_guess(problem, basis, guess, fills_in=True)
    mesh = Plan(basis=basis, steps=np.ones(len(basis.first), int)).mesh
    program = Transcription(solver._sweeps.with_derivatives, mesh, start.parameters(problem), 1)
    sizes = Scaled(program, point := program.point_of(start)).sizes
    values = dict(program.setup.by_symbol(start.inputs))
    rows = np.vstack([program.pieces.starts[0], program.states_in(point)]).T
    values |= zip(problem.states, rows, strict=True)
    sizes = dict(zip((*problem.states, *problem.controls, *problem.free), sizes, strict=True))
    return lambda knots: Peer(problem, values, sizes, knots)


def _first_to_reach(cost, peers):
    """FATROP can hang, so each is tried in a process of its own."""
    for peer in peers:
        trial = multiprocessing.get_context("fork").Process(
            target=lambda peer=peer: os._exit(not abs(peer() / cost - 1) < TOLERANCE)
        )
        trial.start()
        trial.join(PATIENCE)
        if trial.exitcode == 0:
            return peer
        trial.kill()
    return None


def _compare(title, heads, cases):
    """Each case is a name, our call, its result, and the peers that have reached its cost."""
    table(title, "problem", "iterations", "symlmm", *heads)
    found = []
    for name, ours, best, peers in cases:
        assert best.success, name
        own, *others = best_times(ours, *filter(None, peers), seconds=0.3)
        found.append([others.pop(0) / own if peer else np.nan for peer in peers])
        cells = ("fails" if np.isnan(ratio) else f"{ratio:.2f}×" for ratio in found[-1])
        row(name, best.iterations, duration(own), *cells)
    row(
        "geometric mean", "", "", *(f"{mean:.2f}×" for mean in np.exp(np.nanmean(np.log(found), 0)))
    )


def _on_fixed_mesh():
    for name, problem, guess in _problems():
        if name == "hypersensitive":  # equal intervals do not resolve it
            continue
        solver = problem.compile(controls=symlmm.Spline(INTERVALS, 1))
        inputs, peer = _with_controls(problem, guess), _peers(solver, guess)

        def ours(solver=solver, inputs=inputs):
            return solver.optimize(inputs, method="newton")

        best, knots = ours(), np.linspace(0, 1, INTERVALS + 1)
        by_ipopt = _first_to_reach(best.cost, [peer(knots).collocation()])
        by_fatrop = _first_to_reach(best.cost, (peer(knots).shooting(n) for n in (1, 2, 4)))
        yield name, ours, best, (by_ipopt, by_fatrop)


def _with_controls(problem, guess):
    """A control that is left out starts where `solve` puts it."""
    middles = {
        u: np.nan_to_num(np.mean(problem.bounds.get(u, 0)), posinf=0, neginf=0)
        for u in problem.controls
    }
    return middles | guess


def _refined():
    for name, problem, guess in _problems():
        best = problem.solve(guess)
        peer = _peers(problem.compile(controls=symlmm.Spline(INTERVALS, 1)), guess)
        knots, true = best._basis.knots, problem.solve(guess, tolerance=1e-5).cost
        meshes = [np.linspace(0, 1, 10 * 2**k + 1) for k in range(6)]
        steps = (1, 2, 4)
        if name == "hypersensitive":  # neither equal intervals nor explicit steps resolve it
            meshes, steps = [], ()
        peers = (
            _first_to_reach(best.cost, [peer(knots).collocation()]),
            _first_to_reach(best.cost, (peer(knots).shooting(n) for n in steps)),
            _first_to_reach(true, (peer(mesh).collocation() for mesh in meshes)),
        )
        yield name, lambda problem=problem, guess=guess: problem.solve(guess), best, peers


def control():
    _compare(f"On {INTERVALS} intervals", ("IPOPT", "FATROP"), _on_fixed_mesh())


def solves():
    heads = "IPOPT, on our last mesh", "FATROP, likewise", "IPOPT, on the coarsest that is enough"
    _compare("By solve()", heads, _refined())


def _crane():
    x, v, angle, spin, force = sp.symbols("x v angle spin force")
    starts = dict(zip(states := (x, v, angle, spin), sp.symbols("start:4"), strict=True))
    return symlmm.ControlProblem(
        {x: v, v: force, angle: spin, spin: -9.81 * sp.sin(angle) - force * sp.cos(angle)},
        starts,
        2,
        controls=[force],
        parameters=dict(zip(starts.values(), (-2, 0, 0, 0), strict=True)),
        bounds={force: (-1, 1), v: (-0.8, 0.8)},
        running_cost=sum(state**2 for state in states) + force**2 / 10,
    )


def receding():
    """Each side meets the same 30 starts, from its own last solution moved on by an interval."""
    problem, count = _crane(), 40
    solver, starts = problem.compile(controls=symlmm.Spline(count, 1)), [*problem.parameters]
    guess, step = dict.fromkeys(problem.controls, 0), 2 / count
    first, random, measured = solver.optimize(guess), np.random.default_rng(0), []
    best = first
    for _ in range(30):
        later = best.shifted(step)
        measured.append({key: later[key] - 1e-3 * random.random() for key in starts})
        best = solver.optimize(later | measured[-1])

    def ours(best=first):
        for values in measured:
            best = solver.optimize(best.shifted(step) | values)
        return best.cost

    def loop(peer):
        found = peer.solver(**peer.arrays)
        moves = {
            "x": len(peer.unknowns) // count,
            "lam_x": len(peer.unknowns) // count,
            "lam_g": len(peer.rows) // count,
        }
        places = {name: np.arange(found[name].numel()) for name in moves}
        places = {
            n: np.where(p + moves[n] < len(p), p + moves[n], p).tolist() for n, p in places.items()
        }

        def run(found=found):
            for values in measured:
                warm = {f"{name}0": found[name][places[name]] for name in moves}
                found = peer.solver(**peer.arrays | warm | {"p": [*values.values()]})
            return float(found["f"])

        return run

    peer, knots = _peers(solver, guess), np.linspace(0, 1, count + 1)
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-5}
    calls = ours, loop(peer(knots).collocation(**warm)), loop(peer(knots).shooting(1))
    assert np.ptp(costs := [call() for call in calls]) < TOLERANCE * costs[0], costs
    own, *others = best_times(*calls, seconds=0.5)
    table(f"A step of a receding horizon on {count} intervals", "symlmm", "IPOPT", "FATROP")
    row(duration(own / len(measured)), *(f"{time / own:.2f}×" for time in others))


def intervals():
    found = runpy.run_path(str(GALLERY / "goddard.py"))
    table("Goddard's rocket on finer meshes", "intervals", "an iteration", "relative")
    first = None
    for count in (100, 1000, 10_000):
        solver = found["problem"].compile("bdf5", steps=count, controls=symlmm.Spline(count, 1))

        def solve(solver=solver):
            return solver.optimize(found["guess"], method="newton", iterations=25)

        each = best_times(solve, seconds=0.3, rounds=2)[0] / solve().iterations
        row(f"{count:,}", duration(each), f"{each / (first := first or each):.3g}")
