"""A fit's error bars, by symbol and as a table."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.errors import InputError
from symlmm.optimize.fitting.problem import Fit
from symlmm.optimize.fitting.profile import Profile, profile
from symlmm.optimize.fitting.uncertainty import Uncertainty, uncertainty
from symlmm.types import Array, Variable


class Estimates:
    def __init__(self, fit: Fit, point: Array, keys: Sequence[Variable]) -> None:
        self._fit, self._point, self._keys = fit, point, keys

    def __getstate__(self) -> dict[str, object]:
        """Without the model, which only a profile needs."""
        detached = replace(self._fit, evaluate=_detached, describe=_detached)
        return vars(self) | {"uncertainty": self.uncertainty, "_fit": detached}

    @cached_property
    def uncertainty(self) -> Uncertainty:
        return uncertainty(self._fit, self._point)

    @property
    def stderr(self) -> BySymbol[float]:
        errors = np.sqrt(np.diag(self.uncertainty.covariance)).tolist()
        return BySymbol(zip(self._keys, errors, strict=True))

    def profile(self, key: Variable, level: float) -> Profile:
        if not isinstance(key, Hashable):
            raise InputError(f"A profile is of one free parameter, not {key!r:.60}.")
        arguments.keyed({key: None}, "the free parameters", self._keys)
        if not 0 < arguments.number(level, "level") < 1:
            raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")
        if self.uncertainty.variance == np.inf:
            raise InputError("The data are too few to tell their noise; give them sigma=.")
        return profile(self._fit, self._point, self._keys.index(key), self.uncertainty, level)

    def table(self) -> str:
        from scipy.special import chdtrc, ndtri, stdtrit

        known = self.uncertainty
        factor = ndtri(0.975) if self._fit.knows_sigma else stdtrit(max(known.freedom, 1), 0.975)
        rows = [("parameter", "estimate", "stderr", "95 % interval")]
        for (key, error), value in zip(self.stderr.items(), self._point, strict=True):
            span = f"{value - factor * error:.5g} to {value + factor * error:.5g}"
            if not np.isfinite(error):
                span = "on a bound" if np.isnan(error) else "not identifiable"
            elif factor * error > abs(value):
                span += ", poorly determined: see its profile"
            rows.append(
                (str(key), f"{value:.6g}", f"{error:.3g}" if np.isfinite(error) else "-", span)
            )
        widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        noise = (
            ""
            if self._fit.knows_sigma
            else f"; the residuals' deviation is {known.variance**0.5:.4g}"
        )
        lines.append(f"{known.freedom} degrees of freedom{noise}.")
        excess = (known.squares / max(known.freedom, 1)) ** 0.5
        if self._fit.knows_sigma and excess > 1.5 and chdtrc(known.freedom, known.squares) < 1e-3:
            lines.append(
                f"The residuals are {excess:.3g} times their sigma: the model or sigma is wrong, "
                "and these errors are too small."
            )
        return "\n".join(lines)


def _detached(*given: Array | bool) -> NoReturn:
    raise InputError("A pickled optimum has no profiles. Use best.solver.optimize(best) first.")
