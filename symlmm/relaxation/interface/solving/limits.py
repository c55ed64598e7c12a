"""Limits as the rows of a program: the points at which they are worst, and more as it goes on.

All rows' slopes come from a few tangent sweeps. Where that does not pay, each takes an adjoint
sweep, and they start as few. Before a verdict, every step and every cell is looked at.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symlmm import arguments, formulas
from symlmm.codegen.jumps import hidden_jumps, warn_of_jumps
from symlmm.errors import InputError, IntegrationError
from symlmm.optimize.problem import Constraints, Problem
from symlmm.optimize.sizes import least
from symlmm.optimize.verdict import FEASIBLE
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.gauges import Gauges, checked_places
from symlmm.relaxation.engine.inversion.limits import Excess, Scanner
from symlmm.relaxation.engine.inversion.linearization import Linearization
from symlmm.relaxation.engine.inversion.study import Study
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.relaxation.statement.limit import Limit
from symlmm.types import Array

_MOST_WINDOWS, _FEWEST_WINDOWS = 1500, 24  # in time, each of which gets a row
_DENSE_WORK = 3e6  # windows times the square of the unknowns, which SLSQP's steps grow with
_MOST_TANGENTS = 250
_NEAR = 0.02  # of a limit's range: an earlier row that is nearer to it stays


class Row(NamedTuple):
    run: int
    owner: int
    level: int
    place: tuple[float, ...]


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


class Limited:
    """The `problem` with these limits."""

    def __init__(
        self, study: Study, unknowns: Unknowns, limits: Sequence[Limit], has_tangents: bool
    ) -> None:
        self._study, self._unknowns, self._limits = study, unknowns, limits
        self._scanner, count = Scanner(study, limits), len(unknowns.start)
        self._has_tangents = has_tangents and count <= _MOST_TANGENTS
        windows = np.clip(_DENSE_WORK / count**2, 2 * count, _MOST_WINDOWS)
        self._windows = int(windows) if self._has_tangents else _FEWEST_WINDOWS
        self._firsts = [self._first_level(k) for k in range(len(limits))]

    def _first_level(self, k: int) -> int:
        """0 if the unknowns can change the limit's excess at the start, which else must meet it."""
        study, limit, run = self._study, self._limits[k], self._study.runners.run
        shared, keys = self._unknowns.inputs_at(self._unknowns.start), formulas.used(limit._excess)
        probe = self._unknowns.change(
            np.random.default_rng(0).uniform(1, 2, len(self._unknowns.start))
        )
        for number in range(len(study.measured)):
            own = study.inputs_of(number, shared)
            change = study.change_of(number, shared, own, probe)
            moves = change.arrays | dict(zip(run.model.parameters, change.parameters, strict=True))
            if any(
                np.any(moves[key]) for key in moves if key in keys or key in run.model.populations
            ):
                return 0
            states = study.runners.plain.screening.conserved(own.fields)[:, None]
            values = self._scanner.on_cells(k, own, states, np.zeros(1))[0]
            rounded = self._scanner.on_cells(k, own, states + least(states), np.zeros(1))[0]
            slack = abs(rounded - values).max()
            if limit.at is not None:
                gauge = Gauges(run, limit.at[None], np.zeros(1), np.inf)
                values = gauge.sampled(values, study.runners.team, (0, run.grid.shape[0]))
            if not values.max() <= slack:
                raise InputError(
                    f"The initial state{f' of experiment {number}' * bool(study.cases)} breaks the "
                    f"limit {limit.relation} by {values.max():.3g}, and no control can change that."
                )
        return 1

    def scan(self, point: Array) -> list[list[Excess]]:
        shared = self._unknowns.inputs_at(point)
        found = self._study.each(lambda k: self._scanner(self._study.inputs_of(k, shared)))
        for excess in (excess for own in found for excess in own):
            if np.isnan(excess.values[self._firsts[excess.owner] :]).any():
                raise IntegrationError(
                    f"The limit {self._limits[excess.owner].relation} is NaN in this run."
                )
        return found

    def violation(self, point: Array) -> float:
        """In the user's units."""
        every = (excess for own in self.scan(point) for excess in own)
        return max(float(e.values[self._firsts[e.owner] :].max(initial=0)) for e in every)

    def _spans(self, scanned: list[list[Excess]]) -> Array:
        spans = np.zeros(len(self._limits))
        for excess in (excess for own in scanned for excess in own):
            spans[excess.owner] = max(spans[excess.owner], excess.values.max() - excess.least)
        return spans

    def _worst(self, scanned: list[list[Excess]]) -> dict[Row, float]:
        """In each window."""
        found = {}
        for run, own in enumerate(scanned):
            for excess in own:
                levels = np.arange(self._firsts[excess.owner], len(excess.values))
                for window in np.array_split(
                    levels, min(max(self._windows // len(own), 8), len(levels))
                ):
                    level = window[excess.values[window].argmax()]
                    row = Row(run, excess.owner, level, tuple(excess.places[level]))
                    found[row] = excess.values[level]
        return found

    def problem(self, free: Problem, rows: Sequence[Row] | None = None) -> Problem:
        """From the `free` one."""
        start = free.project(free.start)
        watched = _Rows(self, sorted(rows or self._worst(self.scan(start))))

        def revise(point: Array) -> Problem | None:
            scanned, values = self.scan(point), watched.values(point)
            worst, spans = self._worst(scanned), self._spans(scanned)
            known = np.full(len(spans), FEASIBLE / 20) * spans
            np.maximum.at(known, watched.owners, 2 * values)
            if all(
                value <= known[row.owner] or row in watched.rows for row, value in worst.items()
            ):
                return None
            is_near = values > -_NEAR * spans[watched.owners]
            kept = [row for row, near in zip(watched.rows, is_near, strict=True) if near]
            return self.problem(replace(free, start=point), [*{*worst, *kept}])

        constraints = Constraints(
            values=watched.values,
            pullback=watched.pullback,
            slopes=watched.slopes if self._has_tangents else None,
            equalities=0,
            owners=watched.owners,
            spans=lambda point: self._spans(self.scan(point)),
            name=watched.name,
        )
        return replace(free, constraints=constraints, revise=revise)


class _Rows:
    """They are sorted by their runs."""

    def __init__(self, limited: Limited, rows: Sequence[Row]) -> None:
        self._study, self._unknowns, self._limits = (
            limited._study,
            limited._unknowns,
            limited._limits,
        )
        self.rows, self._times = dict.fromkeys(rows), limited._scanner.times
        runs, self.owners, levels, places = map(np.array, zip(*rows, strict=True))
        stated, runners = [limit._excess for limit in self._limits], self._study.runners
        self._observed, self._kinds = [], []
        for own in runs == np.unique(runs)[:, None]:
            self._observed.append(
                Observed(runners.run, stated, places[own], self._times[levels[own]], runners.room)
            )
            same = self.owners[own]
            points = {f: np.flatnonzero([stated[k] == f for k in same]) for f in stated}
            self._kinds.append([points])
        self._point, self._slopes = b"", np.empty(0)

    def _at(self, point: Array) -> Linearization:
        if point.tobytes() != self._point:
            inputs = self._unknowns.inputs_at(point)
            self._linear = Linearization(self._study, inputs, self._observed, self._kinds)
            self._point, self._slopes = point.tobytes(), np.empty(0)
        return self._linear

    def values(self, point: Array) -> Array:
        return self._at(point).values[0]

    def pullback(self, point: Array, weights: Array) -> Array:
        return self._unknowns.flat(self._at(point).pulled_back(weights[None]))

    def slopes(self, point: Array) -> Array:
        linear = self._at(point)
        if not self._slopes.size:
            self._slopes = linear.changes(len(point), self._unknowns.unit_change)[0]
        return self._slopes

    def name(self, number: int) -> str:
        row = [*self.rows][number]
        place = ", ".join(f"{x:.6g}" for x in row.place)
        where = f" of experiment {row.run}" * bool(self._study.cases)
        relation, time = self._limits[row.owner].relation, self._times[row.level]
        return f"{relation} at {place}, t = {time:.6g}{where},"
