"""Newton's method on one mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.shooting.guess import Guess, courses
from symlmm.ode.engine.shooting.pieces import Pieces, Samples
from symlmm.ode.engine.shooting.scaled import Scaled
from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.optimize.drivers import uno
from symlmm.optimize.options import Journal
from symlmm.optimize.verdict import FEASIBLE, Findings, Stop
from symlmm.types import Array, Numbers

_COLD, _WARM = 0.1, 1e-5  # first barrier parameters
_MOST_LEGS, _LONGEST_LEG = 4, 200
_OUTGROWN = 100  # a variable this many times its scale ends a leg
_DIVERGED, _WARY_REACH = 1e7, 5  # likewise as multiples of a scale
_NUDGE = 1e-4  # a guess may well sit on a saddle or a kink, by symmetry


@dataclass(frozen=True, kw_only=True)
class Solution:
    scaled: Scaled
    ending: uno.Ending  # in the user's units
    cost: float
    findings: Findings
    stop: Stop  # why the search ended, which counts if it is no minimum

    @property
    def program(self) -> Transcription:
        return self.scaled.program

    @cached_property
    def inputs(self) -> Array:
        free = self.program.free
        return np.concatenate([self.ending.point[:free], self.program.pieces.inputs[free:]])

    @cached_property
    def trace(self) -> Array:
        """[state or costate, state, node]"""
        program, nodes = self.program, self.program.mesh.nodes
        assert nodes is not None
        program.reach(self.ending.point, Task.VALUES)
        program.weigh(1.0, self.ending.multipliers)
        times = np.concatenate([nodes, program.samples.times])
        order = np.argsort(times, kind="stable")
        outputs = np.concatenate([np.zeros(len(nodes), np.intp), program.samples.outputs])
        pieces = self.copy_on(program.mesh, Samples(outputs=outputs[order], times=times[order]))
        pieces.end_weights[:] = program.pieces.end_weights
        pieces.sample_weights[:] = np.concatenate([0 * nodes, program.pieces.sample_weights])[order]
        for task in Task:
            pieces.attempt(task, traced=True)
        return pieces.trace[order < len(nodes)].transpose(1, 2, 0)

    def copy_on(self, mesh: Mesh, samples: Samples) -> Pieces:
        """Pieces with the same knots, inputs and starts."""
        pieces = Pieces(self.program.sweeps, mesh, samples, self.program.threads)
        pieces.inputs[:] = self.inputs
        pieces.move_to(self.ending.point)
        return pieces

    def as_guess(self) -> Guess:
        program, nodes = self.program, self.program.mesh.nodes
        assert nodes is not None
        states = courses(program.problem, nodes, self.trace[0])
        return Guess(basis=program.mesh.basis, inputs=self.inputs, states=states)


class Search:
    """Keeps the history over all meshes. Once it is `stopped`, no further run is to start."""

    def __init__(self, sweeps: Sweeps, journal: Journal, threads: int) -> None:
        self.sweeps, self._journal, self._threads = sweeps, journal, threads
        self.options, self.history = journal.options, journal.costs
        self.evaluations = 0
        self.stopped: Stop | None = None

    def on(
        self, mesh: Mesh, guess: Guess, before: Solution | None = None, is_wary: bool = False
    ) -> Solution:
        """From the guess; a solution `before` tells that it is a good one.

        A wary search first stays near the guess. Further off, and away from the constraints, the
        cost may have no lower bound.
        """
        program = Transcription(self.sweeps, mesh, guess.inputs, self._threads)
        point = np.clip(guess.point(program.problem, mesh.basis), *program.limits)
        scaled = first = _scaled_near(program, point, before.scaled if before else None)
        if not before:
            nudges = np.random.default_rng(0).uniform(0, _NUDGE, len(point)) * scaled.variables
            point = np.clip(point + nudges, *program.limits)
        if not self.history:
            self.history.append(program.cost(point))
        barrier = _WARM if before else _COLD
        if is_wary:
            scaled.limits = np.clip(scaled.limits, -_WARY_REACH, _WARY_REACH)
        for _ in range(_MOST_LEGS):
            ending = self._leg(scaled, point, barrier)
            point, earlier = ending.point, scaled
            scaled = _scaled_near(program, point, earlier)
            if ending.reason == "stopped" and (scaled.sizes / first.sizes).max() > _DIVERGED:
                ending = replace(ending, reason="unbounded")
            findings = self._examined(scaled, ending)
            is_same = abs(np.log(scaled.sizes / earlier.sizes)).max() < 1
            is_hopeless = ending.reason == "infeasible" and barrier == _COLD and is_same
            if findings.is_minimum or self.stopped or is_hopeless or ending.reason == "unbounded":
                break
            barrier = _WARM if ending.reason == "stationary" else _COLD
        self.evaluations += program.evaluations
        return Solution(
            scaled=scaled,
            ending=ending,
            cost=program.cost(point),
            findings=findings,
            stop=self._why(scaled, ending),
        )

    def _leg(self, scaled: Scaled, start: Array, barrier: float) -> uno.Ending:
        program, last, first = scaled.program, scaled.inward(start), len(self.history)
        longest = _LONGEST_LEG if barrier == _COLD else _LONGEST_LEG // 2

        def accept(point: Array) -> bool:
            nonlocal last
            last = point
            self._record(program, scaled.outward(point))
            return bool(
                self.stopped or len(self.history) - first >= longest or abs(point).max() > _OUTGROWN
            )

        try:
            if self._has_iterations_left():
                tolerance = max(min(self.options.tolerance, 1e-8), 1e-12)
                ending = uno.solve(scaled, last, accept, tolerance, barrier)
                if ending.reason == "stationary":  # Uno does not tell of its last iterate
                    self._record(program, scaled.outward(ending.point))
                return scaled.unscaled(
                    ending if ending.reason != "stuck" else replace(ending, point=last)
                )
        except KeyboardInterrupt:
            self.stopped = Stop.interrupted("the last iterate, whose pieces may not join")
        return scaled.unscaled(
            uno.Ending(
                point=last,
                multipliers=0 * scaled.row_sizes,
                bound_multipliers=0 * last,
                reason="stopped",
                failure=None,
            )
        )

    def _has_iterations_left(self) -> bool:
        self.stopped = self.stopped or self._journal.limit()
        return not self.stopped

    def _record(self, program: Transcription, point: Array) -> None:
        def describe() -> tuple[BySymbol[Numbers], float]:
            gaps = abs(program.rows(point)[: program.gaps]).max()
            values = program.setup.by_symbol(program.pieces.inputs)
            return values, float(max(gaps, program.misses().max()))

        self.stopped = self._journal.record(program.cost(point), describe) or self.stopped
        self._has_iterations_left()

    def _examined(self, scaled: Scaled, ending: uno.Ending) -> Findings:
        """In scales that are measured at the point itself."""
        violation = max(scaled.violation(ending.point), float(scaled.misses().max()))
        return Findings(
            gap=scaled.gap(ending) if ending.reason == "stationary" else np.inf,
            allowed=max(self.options.tolerance, 1e-6) * scaled.cost_size,
            violation=violation,
        )

    def _why(self, scaled: Scaled, ending: uno.Ending) -> Stop:
        if (scaled.misses() * ~scaled.program.is_row).max() > FEASIBLE:
            return Stop("the problem is infeasible whatever the controls do.")
        if self.stopped:
            return self.stopped
        if ending.reason == "infeasible":
            return Stop("the problem seems infeasible.")
        if ending.reason == "unbounded":
            return Stop("the iterates grow without end. Is the cost bounded below?")
        return Stop.stalled("Newton's method does not settle", np.inf, ending.failure)


def _scaled_near(program: Transcription, point: Array, before: Scaled | None) -> Scaled:
    """Right at a guess of 0, or on a bound, a root or a norm has no derivative."""
    try:
        return Scaled(program, point, before)
    except IntegrationError:
        inward = np.where(point < program.limits[1], 1, -1)
        return Scaled(
            program, point + inward * np.where(point == 0, 1e-3, 1e-6 * abs(point)), before
        )
