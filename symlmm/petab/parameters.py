"""A row of the parameter table: its value, its bounds and its priors."""

import math
from dataclasses import dataclass

from symlmm.data.prior import FAMILIES, Prior
from symlmm.errors import InputError
from symlmm.petab.files import Row

_PRIORS = "objectivePrior", "initializationPrior"
PARAMETER_COLUMNS = (
    *("parameterName", "parameterScale", "lowerBound", "upperBound", "nominalValue"),
    *(f"{kind}{part}" for kind in _PRIORS for part in ("Type", "Parameters")),
    *("priorDistribution", "priorParameters"),
)
_OLD_KINDS = {
    "uniform": "uniform",
    "normal": "normal",
    "laplace": "laplace",
    "logNormal": "log-normal",
    "logLaplace": "log-laplace",
}
_ON_SCALE = {f"parameterScale{kind.title()}": kind for kind in ("uniform", "normal", "laplace")}


@dataclass(frozen=True, kw_only=True)
class Parameter:
    nominal: float  # NaN if the table gives none
    is_estimated: bool
    row: Row
    bounds: tuple[float, float] = (-math.inf, math.inf)
    is_logarithmic: bool = False
    prior: Prior | None = None
    prior_offset: float = 0.0  # what its log density has beyond that prior's
    start_prior: Prior | None = None  # from which starts are drawn


def parameter_in(row: Row, version: int) -> Parameter:
    if row.choice("estimate", ("1", "1.0", "true", "0", "0.0", "false")) in ("0", "0.0", "false"):
        return Parameter(nominal=row.number("nominalValue"), is_estimated=False, row=row)
    low, high = (row.number(f"{side}Bound", may_be_infinite=True) for side in ("lower", "upper"))
    if not (low <= high and low < math.inf and high > -math.inf):
        row.fail("lowerBound", f"{low:g} to {high:g} leaves no value.")
    scale = row.choice("parameterScale", ("lin", "log", "log10"), "lin")
    if scale != "lin" and (low < 0 or high <= 0):
        row.fail("lowerBound", f"{low:g} to {high:g} does not suit a logarithmic scale.")
    if version == 1:
        (prior, offset), (start_prior, _) = (
            _old_prior(row, kind, scale, low, high) for kind in _PRIORS
        )
    else:  # without a prior it has the uniform one
        kind, width = row.choice("priorDistribution", FAMILIES, ""), high - low
        prior, start_prior = _prior(row, "priorParameters", kind) if kind else None, None
        offset = -math.log(width) if not prior and 0 < width < math.inf else 0.0
    return Parameter(
        nominal=row.number("nominalValue", math.nan),
        is_estimated=True,
        row=row,
        bounds=(low, high),
        is_logarithmic=scale != "lin",
        prior=prior,
        prior_offset=offset,
        start_prior=start_prior,
    )


def _prior(row: Row, column: str, kind: str, unit: float = 1.0, of_log: bool = False) -> Prior:
    texts = [] if row.is_blank(column) else row[column].split(";")
    numbers = [unit * row.number_in(column, text.strip()) for text in texts]
    try:
        return Prior(kind, *numbers, of_log=of_log)
    except InputError as error:
        row.fail(column, str(error))


def _old_prior(
    row: Row, name: str, scale: str, low: float, high: float
) -> tuple[Prior | None, float]:
    """With its offset. PEtab 1 may give the density of the parameter's decimal logarithm."""
    column, kind = f"{name}Parameters", row.choice(f"{name}Type", [*_OLD_KINDS, *_ON_SCALE], "")
    if row.is_blank(column) and kind in ("", "uniform", "parameterScaleUniform"):
        is_plain = (
            kind == "uniform" and name != _PRIORS[0] and math.isfinite(high - low) and low < high
        )
        return Prior("uniform", low, high) if is_plain else None, 0.0
    if kind in _OLD_KINDS:
        return _prior(row, column, _OLD_KINDS[kind]), 0.0
    unit = math.log(10) if scale == "log10" else 1.0
    return _prior(row, column, _ON_SCALE.get(kind, "uniform"), unit, scale != "lin"), math.log(unit)
