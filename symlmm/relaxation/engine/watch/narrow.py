"""Whether the centres of the cells miss a part of a source, or a point source misses the grid."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.codegen.expressions import lower
from symlmm.codegen.numeric import evaluate, evaluated
from symlmm.errors import InputError, IntegrationError, warn
from symlmm.relaxation.engine import cuts
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.relaxation.statement.points import BUMP_SPACING
from symlmm.types import Array, Variable

_MISSED = 0.02  # of a factor's integral
_TIMES = (0.13, 0.5, 0.87)  # shares of the horizon at which a moving source is looked at
_BLOCK = 10**6  # values at a time


class _OffTheGrid(InputError, IntegrationError):
    """A descent that meets it shortens its step."""


class Sources:
    def __init__(self, run: Discretization) -> None:
        model, setting = run.model, run.model.setting
        self._run, self._points = run, model.points if isinstance(model, StatedLaw) else {}
        self._p, self._t = [sp.Dummy() for _ in model.parameters], sp.Dummy()
        self._x = [sp.Dummy() for _ in setting.space]
        names = {key: sp.Dummy() for key in formulas.used(sp.Tuple(*model.source.values()))}
        names |= zip((*setting.space, *model.parameters), (*self._x, *self._p), strict=True)
        names |= {setting.time: self._t, **{delta: sp.Dummy() for delta in self._points}}
        self._factors = {
            factor: u
            for u, source in model.source.items()
            if source.has(*setting.space)
            for factor in cuts.factors_in(lower(source, names), {*self._x}, {*self._p, self._t})
        }
        self._seen = lru_cache(maxsize=2 * len(self._factors))(self._share_seen)

    def check(self, parameters: Sequence[float]) -> None:
        self.require_places(parameters)
        for factor, u in self._factors.items():
            given = [pair for pair in zip(self._p, parameters, strict=True) if factor.has(pair[0])]
            if (seen := self._seen(factor, tuple(given))) is not None:
                warn(
                    f"The source of {u} varies too sharply for the cells, whose centres see "
                    f"{seen:.0%} of a part of it. Use more cells, put its edges between cells, or "
                    "state it as a point source, as in q * sympy.DiracDelta(x - place)."
                )

    def limits(self) -> dict[Variable, tuple[float, float]]:
        """Of each parameter that is a point's place."""
        grid = self._run.grid
        return {
            point.place: (grid.lower[point.axis], grid.upper[point.axis])
            for point in self._points.values()
            if "periodic" not in grid.sides[point.axis]
        }

    def require_places(self, parameters: Sequence[float]) -> None:
        if not self._points:
            return
        grid, known = self._run.grid, dict(zip(self._run.model.parameters, parameters, strict=True))
        for delta, point in self._points.items():
            if grid.shape[point.axis] < 2 * BUMP_SPACING:
                raise InputError(f"{delta} needs at least {2 * BUMP_SPACING} cells along its axis.")
            if "periodic" in grid.sides[point.axis] or not formulas.used(point.place) <= {*known}:
                continue
            place, slack = float(evaluated(point.place, known)), 1e-9 * grid.spacing[point.axis]
            if not grid.lower[point.axis] - slack <= place <= grid.upper[point.axis] + slack:
                raise _OffTheGrid(f"The point of {delta} is at {place:g}, outside {grid!r:.80}.")

    def _share_seen(
        self, factor: sp.Expr, given: tuple[tuple[sp.Symbol, float], ...]
    ) -> float | None:
        """None if that is nearly all."""
        grid = self._run.grid
        for share in _TIMES if factor.has(self._t) else _TIMES[:1]:
            values = dict(given) | {self._t: share * self._run.horizon}
            centres = [
                (x, np.full(len(x), w)) for x, w in zip(_centres(grid), grid.spacing, strict=True)
            ]
            corners = [
                (np.array(ends), np.ones(2)) for ends in zip(grid.lower, grid.upper, strict=True)
            ]
            if not np.isfinite(self._sums(factor, values, corners)[1]):
                continue  # as 1/r is at an axis, where the state makes up for it
            seen, _ = self._sums(factor, values, centres)
            whole, size = self._sums(factor, values, self._nodes(factor, values))
            if abs(seen - whole) > _MISSED * size:
                return seen / whole if abs(whole) > size / 2 else 1 + (seen - whole) / size
        return None

    def _nodes(self, factor: sp.Expr, values: cuts.Values) -> list[tuple[Array, Array]]:
        grid, found = self._run.grid, []
        edges = list(map(cuts.edges_of, grid.lower, grid.upper, grid.shape))
        marks = [cuts.landmarks(factor, x, values, e) for x, e in zip(self._x, edges, strict=True)]
        for axis, x in enumerate(self._x):
            lines = dict(values)
            if grid.dimension == 2:  # those through the other axis's landmarks, and between them
                others = np.union1d(marks[1 - axis][:16], edges[1 - axis][[0, -1]])
                lines[self._x[1 - axis]] = np.append(others, (others[1:] + others[:-1]) / 2)[
                    :, None
                ]
            ends = np.union1d(edges[axis], cuts.refined(factor, x, lines, edges[axis], marks[axis]))
            places, weights = cuts.nodes_on(ends)
            found.append((places.ravel(), weights.ravel()))
        return found

    def _sums(
        self, factor: sp.Expr, values: cuts.Values, rules: Sequence[tuple[Array, Array]]
    ) -> Array:
        """Of the factor and of its size, by the product of a rule for each axis."""
        (x, along), (y, across) = (*rules, (np.zeros(1), np.ones(1)))[:2]
        total, rows = np.zeros(2), max(_BLOCK // len(y), 1)
        for first in range(0, len(x), rows):
            part = slice(first, first + rows)
            places = dict(zip(self._x, (x[part, None], y), strict=False))
            with np.errstate(all="ignore"):
                found = evaluate(factor, {**values, **places}) * along[part, None] * across
                total += found.sum(), abs(found).sum()
        return total


def _centres(grid: Grid) -> list[Array]:
    return [grid.x, grid.y] if grid.dimension == 2 else [grid.x]
