"""Published PEtab problems beside AMICI. $PETAB_PROBLEMS names a folder that holds them."""

import logging
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import symlmm
from benchmarks.timing import best_times, duration, row, table
from symlmm.native.machine import cores

PROBLEMS = (
    "Boehm_JProteomeRes2014",
    "Elowitz_Nature2000",
    "Fujita_SciSignal2010",
    "Brannmark_JBC2010",
    "Bachmann_MSB2011",
)
RTOL, ATOL = 1e-8, 1e-12


class Peer:
    """Only its C++ is timed: the parameters are put into its conditions beforehand."""

    def __init__(self, path, folder):
        import petab.v1
        from amici.importers.petab.v1 import import_petab_problem

        self._problem = petab.v1.Problem.from_yaml(path)
        self._model = import_petab_problem(self._problem, folder, verbose=logging.ERROR)

    def prepared(self, values, method):
        """Its gradient by the estimated parameters, and the call to time."""
        from amici.sim import sundials
        from amici.sim.sundials.petab.v1 import simulate_petab

        model, solver = self._model, self._model.create_solver()
        solver.set_relative_tolerance(RTOL)
        solver.set_absolute_tolerance(ATOL)
        solver.set_max_steps(10**6)
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        solver.set_sensitivity_method(sundials.SensitivityMethod[method])
        solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
        model.set_steady_state_sensitivity_mode(
            sundials.SteadyStateSensitivityMode.integrateIfNewtonFails
        )
        found = simulate_petab(
            self._problem, amici_model=model, solver=solver, problem_parameters=values
        )
        return found["sllh"], lambda: sundials.run_simulations(
            model, solver, found["edatas"], num_threads=cores()
        )


def _compared(path, folder):
    start = time.perf_counter()
    study = symlmm.read_petab(path, rtol=RTOL, atol=ATOL)
    # Beside the nominal values, at which the gradient is about 0.
    factors = np.random.default_rng(0).uniform(0.9, 1, len(study.estimated)).tolist()
    values = {k: study.nominal[k] * f for k, f in zip(study.estimated, factors, strict=True)}
    found = study.evaluate(values).gradient
    middle = time.perf_counter()
    peer = Peer(path, folder)
    forward = peer.prepared(values, "forward")
    firsts = middle - start, time.perf_counter() - middle
    adjoint = peer.prepared(values, "adjoint")
    own, *times = best_times(lambda: study.evaluate(values), forward[1], adjoint[1])
    exact = symlmm.read_petab(path, rtol=1e-12, atol=1e-16).evaluate(values).gradient

    def error(gradient):
        misses = [[(gradient[k] - exact[k]) * values[k], exact[k] * values[k]] for k in values]
        return np.divide(*np.linalg.norm(misses, axis=0)) if gradient else np.inf

    errors = error(found), error((forward, adjoint)[np.argmin(times)][0])
    cells = *map(duration, (own, *times)), f"{min(times) / own:.1f}×"
    row(
        path.parent.name.split("_")[0],
        *cells,
        "{:.0e}, {:.0e}".format(*errors),
        *map(duration, firsts),
        f"{firsts[1] / firsts[0]:.1f}×",
    )
    return min(times) / own, firsts[1] / firsts[0]


def studies():
    if not (home := os.environ.get("PETAB_PROBLEMS")):
        print("\nSet PETAB_PROBLEMS to the folder of the PEtab benchmark collection's problems.")
        return
    import amici.importers.petab.v1  # noqa: F401 (imports are timed for neither)

    logging.disable(logging.WARNING)

    table(
        "Log-likelihood and gradient, and from the files to the first of them",
        *("problem", "symlmm", "AMICI forward", "AMICI adjoint", "ratio", "errors"),
        *("first: symlmm", "first: AMICI", "ratio"),
    )
    ratios = []
    for name in PROBLEMS:
        with tempfile.TemporaryDirectory() as folder:
            ratios.append(_compared(next(Path(home, name).glob("*.yaml")), Path(folder, name)))
    each, first = np.exp(np.log(ratios).mean(axis=0))
    row("geometric mean", "", "", "", f"{each:.1f}×", "", "", "", f"{first:.1f}×")
