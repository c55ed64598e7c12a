"""The tables of PEtab 1 and 2, checked and in one form."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from symlmm.errors import InputError
from symlmm.petab.files import IDENTIFIER, Row, beside, read_table, read_yaml
from symlmm.petab.grammar import formula_in
from symlmm.petab.parameters import PARAMETER_COLUMNS, Parameter, parameter_in
from symlmm.petab.trees import Tree, names_in

_OBSERVABLES = (
    "observableTransformation",
    "noiseDistribution",
    "observablePlaceholders",
    "noisePlaceholders",
    "observableName",
)
_MEASUREMENTS = (
    "preequilibrationConditionId",
    "simulationConditionId",
    "experimentId",
    "observableParameters",
    "noiseParameters",
)
_OTHER_DATA = "measurementType", "measurementCategory", "censoringBounds"


@dataclass(frozen=True)
class Observable:
    formula: Tree
    noise: Tree
    placeholders: tuple[list[str], list[str]]  # of each of those
    base: float | None  # of the logarithm that the noise is added to
    is_laplace: bool
    row: Row


@dataclass(frozen=True)
class Change:
    target: str
    value: Tree
    row: Row
    column: str


@dataclass(frozen=True)
class Datum:
    observable: str
    experiment: str
    time: float
    value: float
    overrides: tuple[tuple[Tree, ...], tuple[Tree, ...]]  # of the placeholders
    row: Row


@dataclass
class Tables:
    """An experiment is its periods: each one's start, which may be −∞, with its changes."""

    path: Path
    version: int
    model: Path
    files: list[Path] = field(default_factory=list)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    observables: dict[str, Observable] = field(default_factory=dict)
    experiments: dict[str, dict[float, list[Change]]] = field(default_factory=dict)
    data: list[Datum] = field(default_factory=list)
    aliases: dict[str, str] = field(default_factory=dict)  # the model's name for each of PEtab's


def read_tables(path: Path) -> Tables:
    settings = read_yaml(path)
    version = str(settings.get("format_version"))[:20].split(".")[0]
    if version not in ("1", "2"):
        raise InputError(f"{path} needs a format_version of 1 or 2.")
    if extensions := settings.get("extensions"):
        names = ", ".join(map(str, extensions)) if isinstance(extensions, dict) else "that it lists"
        raise InputError(f"{path}: the extensions {names[:100]} are not supported.")
    if "problems" in settings:
        problems = settings["problems"]
        if not (
            isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)
        ):
            raise InputError(f"{path} must list one problem; several models are not supported.")
        settings = {**settings, **problems[0]}

    def rows(key: str, required: Collection[str], optional: Collection[str] = ()) -> Iterator[Row]:
        given = settings.get(f"{key}_files") or settings.get(f"{key}_file") or []
        for name in given if isinstance(given, list) else [given]:
            tables.files.append(beside(path, name))
            yield from read_table(tables.files[-1], required, optional)

    tables = Tables(path, int(version), _model_file(path, settings))
    for row in rows("mapping", ["petabEntityId"], ["modelEntityId"]):
        if row["modelEntityId"]:
            tables.aliases[_new(row, "petabEntityId", tables.aliases)] = row["modelEntityId"]
    for row in rows("parameter", ["parameterId", "estimate"], PARAMETER_COLUMNS):
        tables.parameters[_new(row, "parameterId", tables.parameters)] = parameter_in(
            row, tables.version
        )
    for row in rows(
        "observable", ["observableId", "observableFormula", "noiseFormula"], _OBSERVABLES
    ):
        tables.observables[_new(row, "observableId", tables.observables)] = _observable(
            row, tables.version
        )
    conditions: dict[str, list[Change]] = {}
    if tables.version == 1:
        for row in rows("condition", ["conditionId"], ["conditionName"]):
            targets = (name for name in row.cells if name not in ("conditionId", "conditionName"))
            changes = [
                Change(name, formula_in(row, name), row, name)
                for name in targets
                if not row.is_blank(name)
            ]
            conditions[_new(row, "conditionId", conditions)] = changes
    else:
        for row in rows("condition", ["conditionId", "targetId", "targetValue"]):
            change = Change(
                row.identifier("targetId"), formula_in(row, "targetValue"), row, "targetValue"
            )
            conditions.setdefault(row.identifier("conditionId"), []).append(change)
        for row in rows("experiment", ["experimentId", "time"], ["conditionId"]):
            periods = tables.experiments.setdefault(
                row.identifier("experimentId"), defaultdict(list)
            )
            if (time := row.number("time", may_be_infinite=True)) == math.inf:
                row.fail("time", "a period cannot start at infinity.")
            periods[time] += _condition(row, "conditionId", conditions)
    columns = *_MEASUREMENTS, *_OTHER_DATA
    required = [
        "observableId",
        "time",
        "measurement",
        *["simulationConditionId"] * (tables.version == 1),
    ]
    tables.data = [
        _datum(row, tables, conditions) for row in rows("measurement", required, columns)
    ]
    if not tables.data:
        raise InputError(f"{path} has no measurements.")
    return tables


def _model_file(path: Path, settings: Mapping[str, object]) -> Path:
    models = settings.get("model_files") or settings.get("sbml_files")
    found = [*models.values()] if isinstance(models, dict) else models
    if not isinstance(found, list) or len(found) != 1:
        raise InputError(f"{path} must name one model file; several models are not supported.")
    if not isinstance(found[0], dict):
        return beside(path, found[0])
    if (language := str(found[0].get("language", "sbml"))[:40]).lower() != "sbml":
        raise InputError(f"{path}: models in {language} are not supported, only those in SBML.")
    return beside(path, found[0].get("location"))


def _new(row: Row, column: str, known: Collection[str]) -> str:
    if (name := row.identifier(column)) in known:
        row.fail(column, f"{name} is defined twice.")
    return name


def _listed(row: Row, column: str) -> list[str]:
    return [] if row.is_blank(column) else [part.strip() for part in row[column].split(";")]


def _observable(row: Row, version: int) -> Observable:
    formulas = [formula_in(row, f"{kind}Formula") for kind in ("observable", "noise")]
    placeholders = []
    for kind in ("observable", "noise"):
        pattern = re.compile(rf"{kind}Parameter([0-9]{{1,4}})_{row['observableId']}")
        found = filter(
            None, (pattern.fullmatch(name) for tree in formulas for name in names_in(tree))
        )
        count = max((int(match[1]) for match in found), default=0)
        numbered = [f"{kind}Parameter{k + 1}_{row['observableId']}" for k in range(count)]
        placeholders.append(numbered if version == 1 else _listed(row, f"{kind}Placeholders"))
    scale = row.choice("observableTransformation", ("lin", "log", "log10"), "lin")
    laws = [prefix + law for prefix in ("", "log-", "log10-") for law in ("normal", "laplace")]
    prefix, _, law = row.choice("noiseDistribution", laws, "normal").rpartition("-")
    if prefix and scale != "lin":
        row.fail(
            "noiseDistribution", "it takes the logarithm, as observableTransformation does too."
        )
    base = {"lin": None, "log": math.e, "log10": 10.0}[prefix or scale]
    return Observable(
        formulas[0], formulas[1], (placeholders[0], placeholders[1]), base, law == "laplace", row
    )


def _condition(row: Row, column: str, conditions: Mapping[str, list[Change]]) -> list[Change]:
    if row.is_blank(column):
        return []
    if row[column] not in conditions:
        row.fail(column, f"no condition table defines {row[column][:60]}.")
    return conditions[row[column]]


def _datum(row: Row, tables: Tables, conditions: Mapping[str, list[Change]]) -> Datum:
    for column in _OTHER_DATA:
        if not row.is_blank(column):
            row.fail(column, "ordinal, censored and other such measurements are not supported.")
    if (observable := tables.observables.get(row["observableId"])) is None:
        row.fail("observableId", f"no observable table defines {row['observableId'][:60]!r}.")
    if tables.version == 1:
        name, periods = row.identifier("simulationConditionId"), {}
        if not row.is_blank("preequilibrationConditionId"):
            name = f"{row['preequilibrationConditionId']}:{name}"
            periods[-math.inf] = _condition(row, "preequilibrationConditionId", conditions)
        tables.experiments[name] = periods | {
            0.0: _condition(row, "simulationConditionId", conditions)
        }
    elif not (name := "" if row.is_blank("experimentId") else row["experimentId"]):
        tables.experiments[name] = {0.0: []}
    elif name not in tables.experiments:
        row.fail("experimentId", f"no experiment table defines {name[:60]}.")
    time, value = row.number("time", may_be_infinite=True), row.number("measurement")
    if time < (start := start_of(tables.experiments[name])):
        row.fail("time", f"{time:g} lies before the experiment's start, {start:g}.")
    if observable.base and value <= 0:
        row.fail("measurement", f"{value:g} has no logarithm, which its observable takes.")
    overrides = []
    for kind, placeholders in zip(("observable", "noise"), observable.placeholders, strict=True):
        texts = _listed(row, column := f"{kind}Parameters")
        if len(texts) != len(placeholders):
            counts = f"{len(placeholders)} placeholders for these {len(texts)} values"
            row.fail(column, f"{row['observableId']} has {counts}.")
        overrides.append(
            tuple(
                text
                if IDENTIFIER.fullmatch(text) and text.lower() != "inf"
                else row.number_in(column, text)
                for text in texts
            )
        )
    return Datum(row["observableId"], name, time, value, (overrides[0], overrides[1]), row)


def start_of(periods: Collection[float]) -> float:
    return min((time for time in periods if time > -math.inf), default=0.0)
