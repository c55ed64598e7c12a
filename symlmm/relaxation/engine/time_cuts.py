"""The times at which the relaxed scheme cuts its steps, to take the mean of its forcing."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from symlmm.errors import warn
from symlmm.relaxation.engine import cuts
from symlmm.relaxation.engine.derivation.lowered import TIME
from symlmm.relaxation.engine.derivation.relaxed.law import LOWER, SPACING, UPPER, LoweredLaw
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.types import Array


class TimeCuts:
    """They are found again only if a parameter changes that can move them."""

    def __init__(self, law: LoweredLaw, run: Discretization) -> None:
        grid, formulas = run.grid, sp.Tuple(*law.forcing.formulas)
        self._constants = {
            symbol: value
            for pair in ((SPACING, grid.spacing), (LOWER, grid.lower), (UPPER, grid.upper))
            for symbol, value in zip(*pair, strict=False)
        }
        factors = cuts.factors_in(formulas, {TIME}, {*law.p, *self._constants})
        self._factors = [factor for factor in dict.fromkeys(factors) if factor != TIME]
        self._moving = {k: p for k, p in enumerate(law.p) if sp.Tuple(*self._factors).has(p)}
        self._edges = cuts.edges_of(0, run.horizon, run.steps)
        self._knots = run.basis.knots * run.horizon if run.model.controls else np.empty(0)
        self._of_factor = lru_cache(maxsize=2 * len(self._factors))(self._found_for)
        self._of_all = lru_cache(maxsize=1)(self._merged)

    def __call__(self, parameters: Sequence[float]) -> Array:
        return self._of_all(tuple((p, parameters[k]) for k, p in self._moving.items()))

    def _merged(self, given: tuple[tuple[sp.Symbol, float], ...]) -> Array:
        parts = (
            self._of_factor(factor, tuple(pair for pair in given if factor.has(pair[0])))
            for factor in self._factors
        )
        return np.unique(np.concatenate([self._knots, *parts]))

    def _found_for(self, factor: sp.Expr, given: tuple[tuple[sp.Symbol, float], ...]) -> Array:
        values = self._constants | dict(given)
        marks = cuts.landmarks(factor, TIME, values, self._edges)
        found = cuts.refined(factor, TIME, values, self._edges, marks)
        if len(found) > cuts.MOST_CUTS:
            warn(
                f"A source or an inflow changes more than {cuts.MOST_CUTS:,} times within the "
                "steps, so its mean over them is inexact. Give its mean in its place."
            )
        return found
