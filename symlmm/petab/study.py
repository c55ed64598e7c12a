"""A PEtab problem that can be evaluated and fitted, with its parameters by name."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError, SymlmmWarning
from symlmm.ode.interface.problem import ControlProblem
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solver import ControlSolver
from symlmm.optimize.fitting.priors import drawn
from symlmm.optimize.fitting.profile import Profile
from symlmm.optimize.outcome import Outcome
from symlmm.optimize.starts import Start, best_of, spread
from symlmm.petab.files import require_extra
from symlmm.petab.sbml import read_model
from symlmm.petab.system import System
from symlmm.petab.tables import read_tables
from symlmm.petab.translation import Translation
from symlmm.results import Result
from symlmm.types import Array, Numbers


def _path(given: str | os.PathLike[str]) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(given).__name__}.")
    return Path(given)


def read_sbml(path: str | os.PathLike[str], horizon: float | tuple[float, float]) -> ControlProblem:
    """An SBML model, to be run up to this time.

    Its states and parameters are plain symbols with the model's names, such as sympy.Symbol("k1").
    A species is its concentration, unless it has only substance units.
    """
    require_extra("read_sbml", "libsbml")
    system = System(read_model(_path(path)))
    dynamics, initial, algebraic, events = system.statement()
    return ControlProblem(
        dynamics,
        initial,
        horizon,
        time=system.time,
        parameters=system.parameters,
        events=events,
        algebraic=algebraic,
    )


def read_petab(
    path: str | os.PathLike[str],
    *,
    rtol: float = 1e-8,
    atol: float | None = None,
    threads: int | None = None,
) -> "Study":
    """The problem in a YAML file of PEtab 1 or 2. The other arguments are those of `compile`."""
    require_extra("read_petab", "petab", "libsbml")
    return Study(_path(path), rtol, atol, threads)


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A study at one set of parameters.

    log_priors   by estimated parameter; `log_prior` is their sum
    simulations  of the observables, in the order of the measurement table
    sigmas       the noise's size for each of those
    gradient     of the log-likelihood, by each estimated parameter on the linear scale
    """

    log_likelihood: float
    log_prior: float
    log_priors: dict[str, float]
    chi2: float
    simulations: Array
    sigmas: Array
    gradient: dict[str, float]


class StudyOptimum(Result[float]):
    """All parameters by name, on the linear scale. `cost` is −log of the unnormalized posterior.

    `success`, `message`, `iterations` and `starts` are those of any fit, and `optimum` is the
    `ControlOptimum` behind it, with the runs.
    """

    def __init__(self, study: "Study", optimum: ControlOptimum, starts: list[Start]) -> None:
        super().__init__(study._by_name(optimum))
        self.optimum, self._symbols, self.starts = optimum, study._symbols, starts
        self.cost = optimum.cost + study._constant
        self.success = optimum.success
        self.message = optimum.message
        self.iterations = optimum.iterations

    @property
    def stderr(self) -> BySymbol[float]:
        errors = self.optimum.stderr
        return BySymbol(
            (name, float(errors[key])) for name, key in self._symbols.items() if key in errors
        )

    def profile(self, parameter: str, level: float = 0.95) -> Profile:
        """Fit the others for many values of this parameter."""
        arguments.keyed({parameter: None}, "the parameters", self._symbols)
        found = self.optimum.profile(self._symbols[parameter], level)
        shift = self.cost - self.optimum.cost
        return replace(found, costs=found.costs + shift, threshold=found.threshold + shift)

    def summary(self) -> str:
        """A table of the estimates with their errors."""
        return f"{self.optimum._estimates.table({})}\nCost {self.cost:.7g}. {self.message}"

    def __repr__(self) -> str:
        return f"<Optimum: cost {self.cost:.8g}, of {len(self.starts)} starts. {self.message}>"


class Study:
    """What `read_petab` returns.

    problem    the `ControlProblem` behind it, whose cost lacks the likelihood's constants
    solver     that problem, compiled when it is first needed
    nominal    {name: value} of all parameters; NaN where the table has none
    estimated  the names of those that are fitted
    """

    def __init__(self, path: Path, rtol: float, atol: float | None, threads: int | None) -> None:
        self._tables = tables = read_tables(path)
        translation = Translation(tables, read_model(tables.model))
        self.problem, self._symbols = translation.problem, translation.symbols
        self._settings, self._order = (rtol, atol, threads), np.array(translation.order)
        self.nominal = {name: p.nominal for name, p in tables.parameters.items()}
        self.estimated = [name for name, p in tables.parameters.items() if p.is_estimated]
        places = {key: k for k, key in enumerate(self.problem.parameters)}
        self._places = {name: places[key] for name, key in self._symbols.items()}
        self._defaults = np.array([*self.problem.parameters.values()])
        self._defaults[[*self._places.values()]] = [*self.nominal.values()]

        series = self.problem.measurements
        data = [tables.data[k] for k in translation.order]
        observables = [tables.observables[datum.observable] for datum in data]
        self._seen = np.concatenate([m.values for m in series])
        self._known = np.concatenate(
            [m.sigma if isinstance(m.sigma, np.ndarray) else np.nan * m.values for m in series]
        )
        self._logs = np.array([math.log(each.base) if each.base else 0 for each in observables])
        stretches = sum(
            math.log(d.value * unit) for d, unit in zip(data, self._logs, strict=True) if unit
        )
        widths = sum(
            math.log(2) if each.is_laplace else math.log(2 * math.pi) / 2 for each in observables
        )
        self._normalization = float(stretches + widths + np.nansum(np.log(self._known)))
        self._offsets = {name: tables.parameters[name].prior_offset for name in self.estimated}
        self._constant = self._normalization - sum(self._offsets.values())

    def __repr__(self) -> str:
        counts = (
            len(self.problem.states),
            len(self.estimated),
            len(self._seen),
            len(self.problem.experiments),
        )
        return (
            "<Study: {} states, {} estimated parameters, {} measurements in {} experiments>".format(
                *counts
            )
        )

    @cached_property
    def solver(self) -> ControlSolver:
        rtol, atol, threads = self._settings
        return self.problem.compile("bdf", rtol=rtol, atol=atol, threads=threads)

    def _vector(self, parameters: Mapping[str, float] | None) -> Array:
        vector = self._defaults.copy()
        for name, value in arguments.keyed(
            {} if parameters is None else parameters, "parameters"
        ).items():
            if name not in self._places:
                known = arguments.listing(self._places)
                raise InputError(f"The parameter table has no {name!r:.60}, only {known}.")
            is_plain = type(value) is float and math.isfinite(value)
            vector[self._places[name]] = (
                value if is_plain else arguments.number(value, f"The parameter {name}")
            )
        return vector

    def _by_name(self, values: Mapping[object, Numbers]) -> BySymbol[float]:
        return BySymbol((name, float(values[key])) for name, key in self._symbols.items())

    def evaluate(self, parameters: Mapping[str, float] | None = None) -> Evaluation:
        """With these values, on the linear scale, and the nominal ones for all others."""
        if np.isnan(vector := self._vector(parameters)).any():
            missing = (name for name, k in self._places.items() if np.isnan(vector[k]))
            raise InputError(
                f"The table has no nominal value for {arguments.listing(missing)}; give one."
            )
        misfit, fitted, estimated = self.solver._misfit(vector)
        sigmas = self._known.copy()
        sigmas[misfit.estimated] = estimated
        simulations, in_order = np.empty((2, len(fitted)))
        simulations[self._order] = np.where(self._logs > 0, np.exp(self._logs * fitted), fitted)
        in_order[self._order], log_priors = sigmas, self._log_priors(vector)
        return Evaluation(
            log_likelihood=-misfit.cost - self._normalization,
            log_prior=math.fsum(log_priors.values()),
            log_priors=log_priors,
            chi2=float((((fitted - self._seen) / sigmas) ** 2).sum()),
            simulations=simulations,
            sigmas=in_order,
            gradient=dict(zip(self.estimated, (-misfit.gradient).tolist(), strict=True)),
        )

    def _log_priors(self, vector: Array) -> dict[str, float]:
        found, priors = dict(self._offsets), self.solver._sweeps.priors
        for place, cost in zip(priors.places, priors.costs(vector).tolist(), strict=True):
            found[self.estimated[place]] -= cost
        if self._tables.version == 2:  # whose priors all end on the bounds
            for name, value in zip(self.estimated, vector, strict=False):
                low, high = self._tables.parameters[name].bounds
                found[name] = found[name] if low <= value <= high else -math.inf
        return found

    def fit(
        self,
        guess: Mapping[str, float] | None = None,
        *,
        starts: int = 1,
        seed: int = 0,
        only_random: bool = False,
        iterations: int = 1000,
        progress: bool | None = None,
    ) -> StudyOptimum:
        """Maximize the posterior, from the guess and from random points within the bounds.

        guess        values that replace the nominal ones
        starts       how many searches there are in all; `seed` draws the random ones
        only_random  leaves the guess out
        iterations   the most for each start
        progress     shows a bar; by default only on a terminal

        A start that cannot be integrated is dropped. Ctrl-C returns the best so far.
        """
        from tqdm import tqdm

        if not self.estimated:
            raise InputError("There is nothing to fit: the parameter table estimates no parameter.")
        count = arguments.integer(starts, "starts", 1, 10**6)
        seed = arguments.integer(seed, "seed", 0, 2**63)
        vector = np.where(
            np.isnan(given := self._vector(guess)), [*self.problem.parameters.values()], given
        )
        free, solver, notes = len(self.estimated), self.solver, {}

        def inputs(point: Array) -> BySymbol[Numbers]:
            whole = np.append(point, vector[free:])
            return BySymbol((key, whole[self._places[name]]) for name, key in self._symbols.items())

        def descend(point: Array) -> tuple[ControlOptimum, Outcome]:
            with warnings.catch_warnings(record=True) as caught:  # only the best one's matter
                warnings.simplefilter("always", SymlmmWarning)
                found = solver.optimize(inputs(point), iterations=iterations, progress=False)
            notes[id(found)] = caught
            least.append(min(found.cost + self._constant, *least[-1:], math.inf))
            bar.set_postfix_str(f"best cost {least[-1]:.7g}", refresh=False)
            return found, replace(found._outcome, cost=found.cost + self._constant)

        points = self._starts(vector[:free], count + only_random, seed)[int(only_random) :]
        least = list[float]()
        with tqdm(
            points, desc="starts", disable=None if progress is None else not progress, leave=False
        ) as bar:
            best, tried = best_of(lambda at: BySymbol(self._by_name(inputs(at))), bar, descend)
        for note in notes[id(best)]:
            warnings.warn(note.message, stacklevel=2)
        return StudyOptimum(self, best, tried)

    def _starts(self, guess: Array, count: int, seed: int) -> Array:
        """Even on each parameter's scale, unless the table has a distribution for that."""
        limits = np.transpose([self.problem.bounds[key] for key in self.problem.free])
        points = spread(np.clip(guess, *limits), limits, [1] * len(guess), count, seed)
        random = np.random.default_rng(seed)
        for name, column, ends in zip(self.estimated, points[1:].T, limits.T, strict=True):
            own = self._tables.parameters[name]
            if prior := own.start_prior or (own.prior if np.isinf(ends).any() else None):
                column[:] = drawn(prior, ends, random.random(count - 1))
            elif self._tables.version == 1 and not own.is_logarithmic and np.isfinite(ends).all():
                column[:] = random.uniform(ends[0], ends[1], count - 1)
        return points
