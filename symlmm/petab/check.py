"""Compares symlmm with the known results in a folder of PEtab problems."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from symlmm.errors import InputError, SymlmmError
from symlmm.petab.files import Row, beside, read_table, read_yaml, require_extra
from symlmm.petab.study import Evaluation, Study, read_petab
from symlmm.types import Array

_LIKELIHOOD, _SIMULATION, _GRADIENT = 1e-5, 1e-4, 1e-3  # relative
Miss = tuple[str, float, float]  # a quantity, its error, and what that may be
Comparison = Callable[[Study, Evaluation], Iterator[Miss]]


def check(folder: Path, with_gradients: bool) -> bool:
    """Prints a line for each problem, and returns whether all agree."""
    require_extra("This command", "petab", "libsbml")
    if not (cases := dict(_cases(folder))):
        raise InputError(
            f"{folder} has no known results: no *_solution.yaml, log_likelihoods.tsv or "
            "simulatedData*.tsv."
        )
    failures = 0
    for path, compare in sorted(cases.items()):
        try:
            found = (study := read_petab(path)).evaluate()
            misses = [
                *compare(study, found),
                *(_of_gradient(path, study, found) if with_gradients else ()),
            ]
            faults = [
                f"{name} is off by {miss:.2g}" for name, miss, most in misses if not miss <= most
            ]
            text = "; ".join(faults) or ", ".join(f"{name} {miss:.0e}" for name, miss, _ in misses)
        except SymlmmError as error:
            faults, text = [str(error)], str(error)
        failures += bool(faults)
        print(f"{'FAILED' if faults else 'ok    '} {path.relative_to(folder)}: {text}", flush=True)
    print(f"{len(cases) - failures} of {len(cases)} agree.")
    return not failures


def _problem_in(folder: Path) -> Path:
    return next(
        (p for p in sorted(folder.glob("*.yaml")) if "solution" not in p.name),
        folder / "problem.yaml",
    )


def _cases(folder: Path) -> Iterator[tuple[Path, Comparison]]:
    """Of two for the same problem, the later one counts."""
    for table in folder.rglob("simulatedData*.tsv"):
        yield _problem_in(table.parent), partial(_of_table, table)
    for table in folder.rglob("log_likelihoods.tsv"):
        for row in read_table(table, ["problem", "at_nominal_values"]):
            homes = (home for home in table.parent.rglob("*") if home.name == row["problem"])
            home = next(homes, table.parent / row.identifier("problem"))
            yield _problem_in(home), partial(_of_likelihood, row.number("at_nominal_values"))
    for solution in folder.rglob("*_solution.yaml"):
        yield (
            solution.with_name(solution.name.replace("_solution", "")),
            partial(_of_solution, solution),
        )


def _of_likelihood(known: float, study: Study, found: Evaluation) -> Iterator[Miss]:
    yield "log-likelihood", abs(found.log_likelihood - known) / (abs(known) or 1), _LIKELIHOOD


def _simulated(tables: list[Path], found: Evaluation) -> Array:
    rows = [row for table in tables for row in read_table(table, ["simulation"])]
    if len(rows) != len(found.simulations):
        raise InputError(
            f"{len(rows)} simulations stand for {len(found.simulations)} measurements."
        )
    return np.array([row.number("simulation") for row in rows])


def _of_table(table: Path, study: Study, found: Evaluation) -> Iterator[Miss]:
    """Its rows may be in another order than the measurements."""
    known, rows = _simulated([table], found), read_table(table, ["observableId", "time"])

    def order(rows: list[Row]) -> list[int]:
        names = "observableId", "simulationConditionId", "experimentId"
        keys = [
            (*(row[n] for n in names), row.number("time", may_be_infinite=True)) for row in rows
        ]
        return sorted(range(len(keys)), key=keys.__getitem__)

    known, ours = known[order(rows)], found.simulations[order([d.row for d in study._tables.data])]
    yield (
        "simulations",
        (abs(ours - known) / (abs(known) + 1e-3 * abs(known).max())).max(),
        _SIMULATION,
    )


def _of_solution(path: Path, study: Study, found: Evaluation) -> Iterator[Miss]:
    known = read_yaml(path)

    def number(value: object) -> float:
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise InputError(
                f"{path} holds a {type(value).__name__} where a number belongs."
            ) from None

    def miss(name: str, error: float) -> Miss:
        return name, error, number(known.get(f"tol_{name}", 1e-3))

    ours = {"llh": found.log_likelihood, "chi2": found.chi2}
    for name, value in (
        ours | {"unnorm_log_posterior": found.log_likelihood + found.log_prior}
    ).items():
        if name in known:
            yield miss(name, abs(value - number(known[name])))
    if isinstance(priors := known.get("log_prior"), dict):
        yield miss(
            "log_prior",
            max(abs(found.log_priors.get(k, np.inf) - number(v)) for k, v in priors.items()),
        )
    if isinstance(files := known.get("simulation_files"), list):
        yield miss(
            "simulations",
            abs(found.simulations - _simulated([beside(path, f) for f in files], found)).max(),
        )


def _of_gradient(path: Path, study: Study, found: Evaluation) -> Iterator[Miss]:
    """Along a random direction, beside the nominal values, which may be an optimum or a kink."""
    random, names = np.random.default_rng(0), study.estimated
    nominal, tight = np.array([study.nominal[name] for name in names]), read_petab(path, rtol=1e-11)
    point = nominal * random.uniform(0.97, 0.99, len(names))
    direction = nominal * random.normal(size=len(names))

    def at(step: float, by: Study = tight) -> Evaluation:
        return by.evaluate(dict(zip(names, point + step * direction, strict=True)))

    slopes = np.array([*at(0, study).gradient.values()]) * direction
    near, far = (at(k * 1e-4).log_likelihood - at(-k * 1e-4).log_likelihood for k in (1, 2))
    yield (
        "gradient",
        abs(slopes.sum() - (8 * near - far) / 12e-4)
        / (abs(slopes).sum() + 1e-4 * (1 + abs(found.log_likelihood))),
        _GRADIENT,
    )
