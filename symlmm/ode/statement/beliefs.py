"""Priors and logarithmic scales, and the bounds that they imply."""

import math
from collections.abc import Mapping, Sequence

from symlmm import arguments, formulas
from symlmm.data.prior import Prior
from symlmm.errors import InputError
from symlmm.types import Variable

TINY = 1e-150  # stands for a lower bound of 0 that must not be reached


def beliefs(
    priors: Mapping[Variable, Prior] | None,
    log_scale: Sequence[Variable],
    free: Sequence[Variable],
    bounds: dict[Variable, tuple[float, float]],
) -> tuple[dict[Variable, Prior], tuple[Variable, ...]]:
    """Both checked. It narrows the `bounds` to where they leave the parameters."""
    known = dict(
        arguments.keyed(
            {} if priors is None else priors, "priors, which are for free parameters", free
        )
    )
    logarithmic = formulas.variables(log_scale, "log_scale")
    arguments.keyed(dict.fromkeys(logarithmic), "log_scale, which is for free parameters", free)
    for key, prior in known.items():
        if not isinstance(prior, Prior):
            raise InputError(f"The prior of {key} must be a symlmm.Prior, not {prior!r:.60}.")
    for key in {*known, *logarithmic}:
        low, high = bounds.get(key, (-math.inf, math.inf))
        least, most = known[key]._support if key in known else (0.0, math.inf)
        is_open = key in logarithmic or (
            least == 0 and known[key].kind not in ("uniform", "exponential")
        )
        bounds[key] = max(low, least, TINY if is_open else -math.inf), min(high, most)
        if bounds[key][0] > bounds[key][1]:
            what = "a logarithmic scale" if high < TINY else "its prior"
            raise InputError(f"The bounds of {key}, {low:g} to {high:g}, leave nothing for {what}.")
    return known, logarithmic
