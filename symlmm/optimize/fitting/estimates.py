"""A fit's error bars, by symbol and as a table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.data.measurement import Measurement
from symlmm.errors import InputError, warn
from symlmm.formulas import brief
from symlmm.native.team import Team
from symlmm.optimize.fitting.problem import Fit
from symlmm.optimize.fitting.profile import Profile, profile
from symlmm.optimize.fitting.uncertainty import Uncertainty, uncertainty
from symlmm.types import Array, Numbers, Variable

_MOST_ROWS = 40


class Estimates:
    """The `keys` are those of the unknowns, among all that the fit describes."""

    def __init__(
        self, fit: Fit, point: Array, keys: Sequence[Variable], measurements: Sequence[Measurement]
    ) -> None:
        self._fit, self._point, numbered = fit, point, fit.describe(np.arange(float(len(point))))
        self._places = {key: np.asarray(numbered[key]).astype(np.intp) for key in keys}
        if fit.knows_sigma and (bare := [m for m in measurements if m.sigma is None]):
            warn(
                f"The measurements of {brief(bare[0].expression)} have no sigma, but others do or "
                "there are priors, so the error bars take it to be 1. Give them sigma=, a number "
                "or a free parameter."
            )

    def __getstate__(self) -> dict[str, object]:
        """Without the model, which only a profile needs."""
        detached = replace(self._fit, evaluate=_detached, describe=_detached, team=Team())
        return vars(self) | {"uncertainty": self.uncertainty, "_fit": detached}

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty(self._fit, self._point)

    @property
    def stderr(self) -> BySymbol[Numbers]:
        errors = np.sqrt(np.diag(self.uncertainty.covariance))
        pairs = self._places.items()
        return BySymbol((key, errors[at] if at.ndim else float(errors[at])) for key, at in pairs)

    def profile(self, key: Variable, level: float) -> Profile:
        if not isinstance(key, Hashable):
            raise InputError(f"A profile is of one free parameter, not {key!r:.60}.")
        arguments.keyed({key: None}, "the free parameters", self._places)
        if self._places[key].ndim:
            raise InputError(f"A profile is of one free parameter, but {key} has many values.")
        if not 0 < arguments.number(level, "level") < 1:
            raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        if self.uncertainty.variance == np.inf:
            raise InputError("The data are too few to tell their noise; give them sigma=.")
        return profile(self._fit, self._point, key, int(self._places[key]), self.uncertainty, level)

    def table(self, columns: Mapping[str, Mapping[Variable, Numbers]]) -> str:
        """With these further `columns`. A long field or control gets one row, of largest values."""
        from scipy.special import ndtri, stdtrit

        known, fit = self.uncertainty, self._fit
        factor = ndtri(0.975) if fit.knows_sigma else stdtrit(max(known.freedom, 1), 0.975)
        rows = [("parameter", "estimate", "stderr", *columns, "95 % interval")]
        for key, errors in self.stderr.items():
            places, more = self._places[key].ravel(), [np.ravel(c[key]) for c in columns.values()]
            values, errors = self._point[places], np.ravel(errors)
            if len(places) > _MOST_ROWS:
                most = (f"≤ {np.fmax.reduce(part):.3g}" for part in (errors, *more))
                span = f"{values.min():.4g} to {values.max():.4g}"
                rows.append((f"{key}, {len(places):,} values", span, *most, ""))
                continue
            for k, value, error, *rest in zip(places, values, errors, *more, strict=True):
                shown = (f"{x:.3g}" if np.isfinite(x) else "-" for x in (error, *rest))
                span = _interval(value, factor * error, fit.is_scalar[k])
                rows.append((fit.names[k], f"{value:.6g}", *shown, span))
        widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        prior = ", with those of the priors or the roughness" * (known.freedom > fit.count)
        noise = (
            "" if fit.knows_sigma else f"; the residuals' deviation is {known.variance**0.5:.4g}"
        )
        lines.append(
            f"{known.freedom} degree{'s' * (known.freedom != 1)} of freedom{prior}{noise}."
        )
        if fit.knows_sigma:
            lines += excess_of(known.squares, min(known.freedom, fit.count))
        return "\n".join(lines)


def _interval(value: float, reach: float, is_scalar: bool) -> str:
    if not np.isfinite(reach):
        return "on a bound" if np.isnan(reach) else "not identifiable"
    remark = ", poorly determined: see its profile" if is_scalar and reach > abs(value) else ""
    digits = int(np.clip(np.log10(abs(value) / reach + 1) + 3, 5, 15)) if reach else 5
    return f"{value - reach:.{digits}g} to {value + reach:.{digits}g}{remark}"


def excess_of(squares: float, freedom: int) -> list[str]:
    """A sentence, if misses with these squares are far larger than their sigma."""
    from scipy.special import chdtrc

    excess = (squares / max(freedom, 1)) ** 0.5
    if not (excess > 1.5 and chdtrc(freedom, squares) < 1e-3):
        return []
    return [
        f"The residuals are {excess:.3g} times their sigma: the model or sigma is wrong, and these "
        "errors are too small."
    ]


def _detached(*given: Array | bool) -> NoReturn:
    raise InputError("A pickled optimum has no profiles. Run its solver's optimize(best) first.")
