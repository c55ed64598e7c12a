"""The sparse program of multiple shooting.

Its rows are the gaps between the pieces, and then the constraints at their samples.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from symlmm.ode.engine.kernel import ProgramStruct, Result
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.session import new_struct
from symlmm.ode.engine.setup import Field
from symlmm.ode.engine.shooting import rows
from symlmm.ode.engine.shooting.guess import Guess
from symlmm.ode.engine.shooting.phases import fixed_cuts
from symlmm.ode.engine.shooting.pieces import Pieces, Samples, Variables
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import Array, Indices, Mask

_SHORTEST = 5e-9  # of the horizon: a phase of no length still keeps its ends in their order
_GRACE = 0.05  # of the horizon: the time that a start has to return within a limit


class Transcription:
    """Of the `parameters` only the fixed ones count. The `idle` constraints are no rows."""

    def __init__(
        self,
        sweeps: Sweeps,
        mesh: Mesh,
        parameters: Array,
        threads: int,
        idle: frozenset[int] = frozenset(),
    ) -> None:
        self.sweeps, self.mesh, self.threads, self.idle = sweeps, mesh, threads, idle
        self.setup = setup = replace(sweeps.setup, mesh=mesh)
        self.problem = problem = setup.problem
        self.variables = variables = Variables(setup, parameters)
        self.count, self.states, self.size = variables.count, variables.states, variables.size
        self.cuts = np.empty(0) if mesh.phases else fixed_cuts(sweeps, parameters)
        self.times = rows.limited_times(problem, mesh, self.cuts)
        self._sample(list(rows.series_of(problem, mesh, self.times)))
        self.pieces = Pieces(sweeps, mesh, variables, self.samples, threads)
        depends = rows.dependence(problem, mesh, self.samples, self._starts_with_event())
        depends &= variables.columns[self.samples.owners] >= 0
        self.is_idle = (
            np.isin(self.constraint_of, list(idle)) if idle else np.zeros_like(self.is_equation)
        )
        self.is_row = (self.constraint_of >= 0) & depends.any(axis=1) & ~self.is_idle
        self.gaps = self.count * self.states
        self.row_limits = np.zeros((2, self.gaps + self.is_row.sum()))
        self.row_limits[0, self.gaps :] = np.where(self.is_equation[self.is_row], 0, -np.inf)
        self.eased = np.zeros(len(problem.constraints))
        self._bound()
        self._lay_out(depends & self.is_row[:, None])
        self.plain = View(
            self, np.ones(self.size), np.zeros(self.size), np.ones(self.row_limits.shape[1]), 1.0
        )

    def _sample(self, series: list[rows.Series]) -> None:
        ends = np.cumsum([0, *(np.size(each.times) for each in series)])
        table = np.empty((len(rows.Series._fields), ends[-1]))
        for each, first, last in zip(series, ends, ends[1:], strict=False):
            for row, values in zip(table, each, strict=True):
                row[first:last] = values
        owners = self.mesh.basis.knots.searchsorted(table[1], "right") - 1 - table[-1].astype(int)
        self.order = np.lexsort((table[1], owners))
        outputs, times, self.wanted, self._weights, numbers, equations, _ = table.take(
            self.order, axis=1
        )
        self.samples = Samples(
            outputs=outputs.astype(np.intp), times=times, owners=owners[self.order]
        )
        self.constraint_of, self.is_equation = numbers.astype(np.intp), equations > 0

    def _starts_with_event(self) -> bool:
        if phases := self.mesh.phases:
            return any(end == 0 for end, _ in phases.events)
        return bool(self.problem.events) and bool((self.cuts < 1e-12).any())

    def _bound(self) -> None:
        problem, free, first = self.problem, self.setup.free_count, self.variables.first_state
        self.limits = np.full((2, self.size), np.inf) * [[-1], [1]]
        self.limits[:, :free] = self.setup.limits()
        if phases := self.mesh.phases:
            self.limits[0, free : free + len(phases.links)] = _SHORTEST * phases.times[-1]
        for k, x in enumerate(problem.states):
            if x in problem.bounds:
                self.limits[:, first + k :: self.states].T[:] = problem.bounds[x]
        self.origins = np.zeros(self.size)  # a free end counts from the start, which may be a date
        self.end_place: int | None = None
        if problem.free_end is not None:
            k = self.end_place = self.setup.control_count + problem.free.index(problem.free_end)
            self.origins[k] = problem.start
            self.limits[0, k] = max(self.limits[0, k], problem.start)

    def _lay_out(self, entries: Mask) -> None:
        pieces, columns, width = self.pieces, self.variables.columns, entries.shape[1]
        in_gaps = np.zeros(pieces.end_jacobians.shape, dtype=bool)
        in_gaps[:-1, :-1] = columns[:-1, None] >= 0
        piece, state, direction = in_gaps.nonzero()
        sample, own = entries.nonzero()
        gaps, numbers = np.arange(self.gaps), self.gaps + np.cumsum(self.is_row) - 1
        first_state, owners = self.variables.first_state, self.samples.owners
        self.jacobian_pattern = (
            np.concatenate([piece * self.states + state, gaps, numbers[sample]]),
            np.concatenate(
                [columns[piece, direction], first_state + gaps, columns[owners[sample], own]]
            ),
        )
        minus_ones = np.full(self.gaps, len(pieces.slopes) - 1)
        sources = [np.flatnonzero(in_gaps), minus_ones, in_gaps.size + sample * width + own]
        first, second = columns[:, :, None], columns[:, None]
        terms = np.flatnonzero((first >= second) & (second >= 0))
        places, into = np.unique((first * self.size + second).ravel()[terms], return_inverse=True)
        self.hessian_pattern: tuple[Indices, Indices] = (places // self.size, places % self.size)
        fields: dict[str, Field] = {"size": self.size, "threads": pieces.threads, "done": -1}
        fields |= {"terminal": int(self.samples.outputs.argmin()), "wanted": self.wanted}
        fields |= {"weights": self._weights, "sample_row": np.where(self.is_row, numbers, -1)}
        fields |= {"jacobian_size": len(self.jacobian_pattern[0]), "hessian_size": len(places)}
        fields |= {"jacobian_sources": np.concatenate(sources), "hessian_terms": len(terms)}
        fields |= {"hessian_sources": terms, "hessian_places": into}
        struct, self._arrays = new_struct(self.sweeps.library, "program", fields)
        self.struct = cast(ProgramStruct, struct)
        self.struct.problem = pieces.problem
        self.struct.shooting = pieces.shooting
        self.struct.work = pieces.work

    def point_of(self, guess: Guess) -> Array:
        problem, basis, phases = self.problem, self.mesh.basis, self.mesh.phases
        inputs = guess.inputs_on(problem, basis)[: self.setup.free_count]
        times = guess.phase_times if guess.phase_times is not None or not phases else phases.times
        states = guess.states_at(problem, basis.knots[1:])
        of_phases = np.empty(0) if times is None else np.append(np.diff(times), times[1:-1])
        point = np.concatenate([inputs, of_phases, states.ravel()])
        return np.clip(point, *self.limits)

    def with_functionals(self, point: Array, guess: Guess) -> Array:
        """Those that the guess lacks get the values that its other states give them."""
        own = [
            k
            for k, x in enumerate(self.problem.states)
            if x in self.problem.functionals and x not in guess.states
        ]
        if not own:
            return point
        self.plain.cost(point)
        ends, starts, point = self.pieces.ends[:-1, own], self.pieces.starts[:-1, own], point.copy()
        self.states_in(point)[:, own] = starts[0] + (ends - starts).cumsum(axis=0)
        return point

    def states_in(self, point: Array) -> Array:
        """[knot after the first, state]"""
        return point[self.variables.first_state :].reshape(self.count, -1)

    def phase_times(self, point: Array) -> Array:
        first = self.setup.free_count
        return np.append(0, point[first : (first + self.variables.first_state + 1) // 2].cumsum())

    def misses(self) -> Array:
        """By how much each sample of a constraint is missed, at the last point."""
        values = self.pieces.samples - self.wanted
        return np.maximum(np.where(self.is_equation, abs(values), values), 0) * (
            self.constraint_of >= 0
        )

    def allowance(self, constraints: Indices | int, times: Array) -> Array:
        """By how much these may be missed then, since the start misses them."""
        return self.eased[constraints] * (times < max(_GRACE, self.mesh.basis.knots[1]))

    def ease(self, excesses: Array) -> None:
        """The start misses each of the problem's constraints by this."""
        problem, self.eased = self.problem, 2 * excesses
        is_own = (self.constraint_of >= 0) & (self.constraint_of < len(excesses))
        self.wanted[is_own] += self.allowance(
            self.constraint_of[is_own], self.samples.times[is_own]
        )
        for k in np.flatnonzero(excesses).tolist():
            if (x := problem.constraints[k].state) is not None:
                side = int(problem.constraints[k].stated.rel_op == "<=")
                more = (2 * side - 1) * self.allowance(k, self.mesh.basis.knots[1:])
                self.states_in(self.limits[side])[:, problem.states.index(x)] += more


class View:
    """The program in other units: a point x stands for origins + variables × x, and the rows and
    the cost are divided by their sizes."""

    def __init__(
        self,
        program: Transcription,
        variables: Array,
        origins: Array,
        row_sizes: Array,
        unit: float,
    ) -> None:
        self._pieces, self._struct, library = program.pieces, program.struct, program.sweeps.library
        (rows, columns), (first, second) = program.jacobian_pattern, program.hessian_pattern
        fields: dict[str, Field] = {"variables": variables, "origins": origins, "cost": unit}
        fields |= {"rows": row_sizes, "limits": program.limits}
        fields |= {"jacobian": variables[columns] / row_sizes[rows]}
        fields |= {"hessian": variables[first] * variables[second]}
        self._scales, self._arrays = new_struct(library, "scales", fields)
        self._evaluate = partial(library.lib.ode_evaluate, program.struct, self._scales)
        self._buffer, self._none = partial(library.ffi.from_buffer, "double[]"), library.ffi.NULL
        self._sizes = 1, len(row_sizes), program.size, len(rows), len(first), 0

    def fill(
        self,
        what: int,
        point: Array,
        result: Array,
        weight: float = 0.0,
        multipliers: Array | None = None,
    ) -> None:
        """The point may have further entries, which do not count."""
        buffer = self._buffer
        given = (
            what,
            buffer(point),
            weight,
            self._none if multipliers is None else buffer(multipliers),
            buffer(result),
        )
        if (
            self._pieces.call(partial(self._evaluate, *given))
            if self._pieces.is_long
            else self._evaluate(*given)
        ):
            raise self._pieces.failure(self._struct.failed_task)

    def _new(
        self, what: Result, point: Array, weight: float = 0.0, multipliers: Array | None = None
    ) -> Array:
        self.fill(what, point, result := np.empty(self._sizes[what]), weight, multipliers)
        return result

    def cost(self, point: Array) -> float:
        return float(self._new(Result.COST, point)[0])

    def rows(self, point: Array) -> Array:
        return self._new(Result.ROWS, point)

    def gradient(self, point: Array) -> Array:
        return self._new(Result.GRADIENT, point)

    def jacobian(self, point: Array) -> Array:
        return self._new(Result.JACOBIAN, point)

    def hessian(self, point: Array, weight: float, multipliers: Array) -> Array:
        return self._new(Result.HESSIAN, point, weight, multipliers)

    def weigh(self, point: Array, multipliers: Array) -> None:
        """Set the pieces' weights to those in the Lagrangian."""
        self._new(Result.WEIGHTS, point, 1.0, multipliers)
