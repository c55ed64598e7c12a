"""The sparse program of multiple shooting, in the user's units.

A point holds the controls' coefficients, the free parameters, and the state at each knot but the
first. The rows are the gaps between the pieces, and then the constraints at their nodes.
"""

from collections.abc import Iterator

import numpy as np

from symlmm import formulas
from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.shooting.pieces import Pieces, Samples, cut_times
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Array, Indices, Mask


class Transcription:
    def __init__(self, sweeps: Sweeps, mesh: Mesh, inputs: Array, threads: int) -> None:
        """Of `inputs`, only the fixed parameters count."""
        self.sweeps, self.mesh, self.threads = sweeps, mesh, threads
        self.problem = problem = sweeps.setup.problem
        cuts = np.empty(0)
        if len(problem.constraints) > problem.terminal_count:
            cuts = cut_times(sweeps, mesh, inputs[len(inputs) - len(problem.parameters) :])
        table = np.hstack([np.broadcast_arrays(*part) for part in _series(problem, mesh, cuts)])
        self.order = np.argsort(table[1], kind="stable")
        outputs, times, self._wanted, self._weights = table[:, self.order]
        self.samples = Samples(outputs=outputs.astype(np.intp), times=times)
        self.pieces = pieces = Pieces(sweeps, mesh, self.samples, threads)
        self.setup, self.states = pieces.setup, len(problem.states)
        self.free, self.count = self.setup.free_count, len(mesh.basis.knots) - 1
        self.size = self.free + self.count * self.states
        pieces.inputs[self.free :] = inputs[len(inputs) - len(pieces.inputs[self.free :]) :]
        self._point, self._done, self.evaluations = b"", -1, 0

        self.columns = self._columns()
        depends = self._dependence() & (self.columns[pieces.owners] >= 0)
        self.constraint_of = self.samples.outputs - 1 - len(problem.measured)
        self.is_row = (self.constraint_of >= 0) & depends.any(axis=1)
        self._is_terminal, self._is_measured = self.samples.outputs == 0, self._weights > 0
        self._terminal = int(self._is_terminal.argmax())
        self.is_equation = np.array([False, *(r.is_equation for r in problem.constraints)])[
            np.maximum(self.constraint_of + 1, 0)
        ]
        self.gaps = self.count * self.states
        self.row_limits = np.zeros((2, self.gaps + self.is_row.sum()))
        self.row_limits[0, self.gaps :] = np.where(self.is_equation[self.is_row], 0, -np.inf)
        on_states = [problem.bounds.get(x, (-np.inf, np.inf)) for x in problem.states]
        self.limits = np.hstack([self.setup.limits(), np.tile(np.transpose(on_states), self.count)])
        self.origins = np.zeros(self.size)  # a free end counts from the start, which may be a date
        for k, key in enumerate(problem.free, self.setup.control_count):
            if (key - problem.horizon - problem.start).is_zero:
                self.origins[k] = problem.start
                self.limits[0, k] = max(self.limits[0, k], problem.start)
        self._lay_out(depends & self.is_row[:, None])

    def _columns(self) -> Indices:
        """[piece, direction]: its place in a point, or −1."""
        basis, count = self.mesh.basis, self.count
        starts = self.free + np.arange(-self.states, count * self.states).reshape(count + 1, -1)
        starts[0] = -1
        own = np.append(basis.first, basis.first[-1])[:, None] + np.arange(
            basis.polynomials.shape[1]
        )
        controls = (own + k * basis.size for k in range(len(self.problem.controls)))
        shared = np.tile(np.arange(self.setup.control_count, self.free), (count + 1, 1))
        return np.hstack([starts, *controls, shared])

    def _dependence(self) -> Mask:
        """[sample, direction]. At a knot a sample sees only what its formula holds."""
        problem, basis, owners = self.problem, self.mesh.basis, self.pieces.owners
        width = basis.polynomials.shape[1]
        keys = [
            *problem.states,
            *(u for u in problem.controls for _ in range(width)),
            *problem.free,
        ]
        held = []
        for output in problem.outputs:
            used = problem.variables(output)
            behind = [problem.initial[x] for x in problem.states if x in used]
            used = used.union(
                *map(formulas.used, behind + [problem.horizon] * (problem.time in used))
            )
            held.append([key in used for key in keys])
        found = np.array(held)[self.samples.outputs]
        at_knots = np.vstack([basis.polynomials[:, :, 0], basis.polynomials[-1].sum(axis=1)])
        controls = slice(self.states, self.states + width * len(problem.controls))
        found[:, controls] &= np.tile(abs(at_knots[owners]) > 1e-12, len(problem.controls))
        return (
            found
            | (self.samples.times > basis.knots[owners])[:, None]
            | (bool(problem.events) & (owners == 0))[:, None]
        )

    def _lay_out(self, entries: Mask) -> None:
        pieces, columns = self.pieces, self.columns
        in_gaps = np.zeros(pieces.end_jacobians.shape, dtype=bool)
        in_gaps[:-1, :-1] = columns[:-1, None] >= 0
        self._in_gaps, self._in_rows = np.flatnonzero(in_gaps), np.flatnonzero(entries)
        piece, state, direction = in_gaps.nonzero()
        sample, own = entries.nonzero()
        gaps, numbers = np.arange(self.gaps), self.gaps + np.cumsum(self.is_row) - 1
        self._minus_ones = -np.ones(self.gaps)
        self.jacobian_pattern = (
            np.concatenate([piece * self.states + state, gaps, numbers[sample]]),
            np.concatenate(
                [columns[piece, direction], self.free + gaps, columns[pieces.owners[sample], own]]
            ),
        )
        first, second = np.broadcast_arrays(columns[:, :, None], columns[:, None])
        self._in_triangle = np.flatnonzero((first >= second) & (second >= 0))
        flat = (first * self.size + second).ravel()[self._in_triangle]
        places, self._summed_into = np.unique(flat, return_inverse=True)
        self.hessian_pattern = (places // self.size, places % self.size)

    def reach(self, point: Array, task: Task) -> None:
        """Have the pieces hold their values at this point, and perhaps their Jacobians."""
        pieces = self.pieces
        if (key := point.tobytes()) != self._point:
            self._point, self._done = key, -1
            pieces.move_to(point)
        if self._done < Task.VALUES:
            self.evaluations += 1
            pieces.run(Task.VALUES)
            self._require_finite(
                pieces.samples, pieces.owners, "a cost or constraint is not finite"
            )
            self._done = Task.VALUES
        if self._done < task:
            pieces.run(task)
            self._require_finite(
                pieces.end_jacobians, range(self.count + 1), "a derivative is not finite"
            )
            self._require_finite(
                pieces.sample_jacobians, pieces.owners, "a derivative is not finite"
            )
            self._done = task

    def _require_finite(self, values: Array, owners: Indices | range, trouble: str) -> None:
        if not np.isfinite(values).all():
            self.pieces.fail(owners[np.argwhere(~np.isfinite(values))[0, 0]], trouble)

    def sample_weights(self) -> Array:
        """The cost's derivatives by the samples."""
        return self._is_terminal + self._weights * (self.pieces.samples - self._wanted)

    def cost(self, point: Array) -> float:
        self.reach(point, Task.VALUES)
        samples = self.pieces.samples
        total = float(self.pieces.ends[:, -1].sum() + samples[self._terminal])
        if self.problem.measurements:
            with np.errstate(over="ignore"):
                total += float(self._weights @ (samples - self._wanted) ** 2) / 2
        return total

    def rows(self, point: Array) -> Array:
        self.reach(point, Task.VALUES)
        pieces = self.pieces
        gaps = pieces.ends[:-1, :-1] - pieces.starts[1:]
        return np.concatenate([gaps.ravel(), pieces.samples[self.is_row]])

    def gradient(self, point: Array) -> Array:
        self.reach(point, Task.JACOBIANS)
        pieces, counted = self.pieces, self._is_measured
        by_piece = pieces.end_jacobians[:, -1].copy()
        by_piece[-1] += pieces.sample_jacobians[self._terminal]
        if self.problem.measurements:
            shares = self.sample_weights()[counted, None] * pieces.sample_jacobians[counted]
            np.add.at(by_piece, pieces.owners[counted], shares)
        return _summed(self.columns.ravel() + 1, by_piece.ravel())[1:]

    def jacobian(self, point: Array) -> Array:
        self.reach(point, Task.JACOBIANS)
        ends, samples = self.pieces.end_jacobians, self.pieces.sample_jacobians
        return np.concatenate(
            [ends.take(self._in_gaps), self._minus_ones, samples.take(self._in_rows)]
        )

    def weigh(self, weight: float, multipliers: Array) -> None:
        """Set the pieces' weights to those in the Lagrangian."""
        pieces = self.pieces
        pieces.end_weights[:-1, :-1] = multipliers[: self.gaps].reshape(self.count, -1)
        pieces.end_weights[:, -1] = weight
        pieces.sample_weights[:] = weight * self.sample_weights()
        pieces.sample_weights[self.is_row] = multipliers[self.gaps :]

    def hessian(self, point: Array, weight: float, multipliers: Array) -> Array:
        self.reach(point, Task.JACOBIANS)
        self.weigh(weight, multipliers)
        (pieces := self.pieces).run(Task.HESSIANS)
        if self.problem.measurements:
            slopes = pieces.sample_jacobians[self._is_measured]
            squares = np.einsum(
                "k,ki,kj->kij", weight * self._weights[self._is_measured], slopes, slopes
            )
            np.add.at(pieces.hessians, pieces.owners[self._is_measured], squares)
        return _summed(self._summed_into, pieces.hessians.take(self._in_triangle))

    def misses(self) -> Array:
        """By how much each sample of a constraint is missed, at the last point."""
        values = np.where(self.is_equation, abs(self.pieces.samples), self.pieces.samples)
        return np.maximum(values, 0) * (self.constraint_of >= 0)


def _series(
    problem: StatedProblem, mesh: Mesh, cuts: Array
) -> Iterator[tuple[int, Array, Array | int, Array | int]]:
    """Each output with its times, and for a measurement its values and weights."""
    assert mesh.nodes is not None
    end, knots = np.ones(1), mesh.basis.knots
    nodes = np.union1d(mesh.nodes, cuts)
    yield 0, end, 0, 0
    for series in problem.measurements:
        yield (
            problem.measured[series.expression],
            problem.shares(series.times),
            series.values,
            series.weights,
        )
    for k, relation in enumerate(problem.constraints):
        times = nodes
        if relation.is_terminal:
            times = end
        elif relation.is_equation:  # the controls have no freedom to meet it more often
            times = knots if mesh.basis.polynomials.shape[1] > 1 else knots[:-1]
        elif relation.state is not None:  # at later knots it bounds the variables
            times = np.setdiff1d(nodes, knots[1:])
        yield 1 + len(problem.measured) + k, times, 0, 0


def _summed(places: Indices, values: Array) -> Array:
    return np.bincount(places, values).astype(np.float64, copy=False)
