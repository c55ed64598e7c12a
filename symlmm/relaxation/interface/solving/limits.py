"""Limits as the rows of a program: a few points in each tile of space and time.

Every run is looked at in all its steps and cells, and the points follow the worst excess in their
tiles. All rows' slopes come from a few tangent sweeps. Where those do not serve, the tiles are few,
and only a row near its limit takes an adjoint sweep.
"""

from collections.abc import Sequence

import numpy as np

from symlmm import arguments, formulas
from symlmm.codegen.jumps import hidden_jumps, warn_of_jumps
from symlmm.errors import InputError, IntegrationError
from symlmm.optimize.problem import Constraints
from symlmm.optimize.sizes import least
from symlmm.optimize.verdict import FEASIBLE
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.gauges import Gauges, checked_places
from symlmm.relaxation.engine.inversion.limits import Lookouts, Scanner
from symlmm.relaxation.engine.inversion.linearization import Linearization
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.relaxation.statement.limit import Limit
from symlmm.types import Array

_MOST_TANGENTS = 250
_NEAR = 0.1  # of a limit's range. Further beyond it a flow may jam, and its slopes mislead


def checked_limits(run: Discretization, given: Sequence[Limit] | Limit) -> tuple[Limit, ...]:
    model = run.model
    limits = arguments.sequence([given] if isinstance(given, Limit) else given, "limits")
    for limit in limits:
        if not isinstance(limit, Limit):
            raise InputError(f"limits must be symlmm.Limit objects, not {limit!r:.60}.")
        name = f"the limit {limit.relation}"
        if held := [q for q in model.controls if limit._excess.has(q)]:
            raise InputError(
                f"The limit {limit.relation} holds the control {held[0]}; use bounds=."
            )
        model.setting.checked(limit._excess, name, model.conserved)
        warn_of_jumps(
            hidden_jumps([limit._excess], (*model.conserved, *model.fields), model.parameters)
        )
        if limit.at is not None:
            checked_places(run.grid, limit.at[None], f"The place of {name}")
    return limits


class LimitRows:
    """They are sorted by their runs."""

    def __init__(self, study: Study, unknowns: Unknowns, limits: Sequence[Limit]) -> None:
        self._study, self._unknowns, self._limits = study, unknowns, limits
        self._scanner, run, count = Scanner(study, limits), study.runners.run, len(unknowns.start)
        self._has_tangents = isinstance(run, RelaxedDiscretization) and count <= _MOST_TANGENTS
        tiling = (int(np.clip(4 * count, 24, 200)), 5 - run.grid.dimension, 3)
        tiling = tiling if self._has_tangents else (int(np.clip(2 * count, 24, 60)), 1, 3)
        self._round_offs = np.zeros(len(limits))
        levels = [np.arange(self._first_level(k), run.steps + 1) for k in range(len(limits))]
        self._lookouts = [
            [Lookouts(region, levels[region.owner], *tiling) for region in self._scanner.regions]
            for _ in study.measured
        ]
        self._every = [each for own in self._lookouts for each in own]
        self._owners = np.concatenate(
            [np.full(each.values.size, each.owner) for each in self._every]
        )
        self._point = b""
        self._linear: Linearization | None = None

    def _first_level(self, k: int) -> int:
        """0 if the unknowns can change the limit's excess at the start, which else must meet it."""
        study, limit, run = self._study, self._limits[k], self._study.runners.run
        shared, keys = self._unknowns.inputs_at(self._unknowns.start), formulas.used(limit._excess)
        probe = self._unknowns.change(
            np.random.default_rng(0).uniform(1, 2, len(self._unknowns.start))
        )
        for number in range(len(study.measured)):
            own = study.inputs_of(number, shared)
            states = study.runners.plain.screening.conserved(own.fields)[:, None]
            fixed, moving = self._scanner.on_cells(k, own, states, np.zeros(1))
            _, rounded = self._scanner.on_cells(k, own, states + least(states), np.zeros(1))
            self._round_offs[k] = slack = abs(rounded - moving).max()
            values = (fixed + moving)[0]
            change = study.change_of(number, shared, own, probe)
            moves = change.arrays | dict(zip(run.model.parameters, change.parameters, strict=True))
            if any(
                np.any(moves[key]) for key in moves if key in keys or key in run.model.populations
            ):
                return 0
            if limit.at is not None:
                gauge = Gauges(run, limit.at[None], np.zeros(1), np.inf)
                values = gauge.sampled(values, study.runners.team, (0, run.grid.shape[0]))
            if not values.max() <= slack:
                raise InputError(
                    f"The initial state{f' of experiment {number}' * bool(study.cases)} breaks the "
                    f"limit {limit.relation} by {values.max():.3g}, and no control can change that."
                )
        return 1

    def constraints(self) -> Constraints:
        return Constraints(
            values=self._values,
            pullback=lambda point, weights: self._unknowns.flat(
                self._at(point).pulled_back(weights[None])
            ),
            slopes=self._slopes,
            funnel=_NEAR,
            equalities=0,
            owners=self._owners,
            spans=self._spans,
            name=self._name,
        )

    def _scan(self, k: int, point: Array) -> None:
        lookouts = self._lookouts[k]
        for each in lookouts:
            each.begin()
        for region, levels, *values in self._scanner(
            self._study.inputs_of(k, self._unknowns.inputs_at(point))
        ):
            lookouts[region].see(levels, *values)
        for each in lookouts:
            if not np.isfinite(each.span):
                relation = self._limits[each.owner].relation
                raise IntegrationError(f"The limit {relation} is NaN or infinite in this run.")
            each.follow(FEASIBLE / 100 * each.span)

    def _values(self, point: Array) -> Array:
        if point.tobytes() != self._point:
            self._point, self._linear, self._jacobian = b"", None, np.empty(0)
            self._study.each(lambda k: self._scan(k, point))
            self._point = point.tobytes()
        return np.concatenate([each.values for each in self._every])

    def _spans(self, point: Array) -> Array:
        self._values(point)
        spans = np.zeros(len(self._limits))
        for each in self._every:
            spans[each.owner] = max(spans[each.owner], each.span)
        return np.where(spans <= self._round_offs, 0, spans)

    def _points(self, k: int) -> tuple[Array, Array]:
        """The places and times of one run's rows."""
        pairs = [*zip(self._scanner.regions, self._lookouts[k], strict=True)]
        places = np.vstack([region.places[each.places] for region, each in pairs])
        return places, self._scanner.times[np.concatenate([e.levels for _, e in pairs])]

    def _at(self, point: Array) -> Linearization:
        self._values(point)
        if self._linear is None:
            runners, count = self._study.runners, len(self._lookouts)
            stated = [limit._excess for limit in self._limits]
            firsts = np.array([*map(stated.index, stated)])[np.split(self._owners, count)[0]]
            kinds = {stated[k]: np.flatnonzero(firsts == k) for k in np.unique(firsts)}
            observed = [
                Observed(runners.run, stated, *self._points(k), runners.room) for k in range(count)
            ]
            inputs = self._unknowns.inputs_at(point)
            self._linear = Linearization(self._study, inputs, observed, [[kinds]] * count)
        return self._linear

    def _slopes(self, point: Array) -> Array:
        linear, count = self._at(point), len(self._owners)
        for each in self._every:
            each.settle()
        if not self._jacobian.size and self._has_tangents:
            self._jacobian = linear.changes(len(point), self._unknowns.unit_change)[0]
        elif not self._jacobian.size:
            self._jacobian = np.zeros((count, len(point)))
            is_near = self._values(point) >= -_NEAR * self._spans(point)[self._owners]
            is_near[np.diff(self._owners, append=-1) != 0] = True  # these give the limits' sizes
            for row in np.flatnonzero(is_near).tolist():
                self._jacobian[row] = self._unknowns.flat(linear.pulled_back(np.eye(1, count, row)))
        return self._jacobian

    def _name(self, row: int) -> str:
        k, own = divmod(row, len(self._owners) // len(self._lookouts))
        place, time = (part[own] for part in self._points(k))
        where = ", ".join(f"{x:.6g}" for x in place) + f" and t = {time:.6g}"
        where += f" of experiment {k}" * bool(self._study.cases)
        return f"{self._limits[self._owners[row]].relation} at {where}"
