"""Newton's method on one mesh."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.errors import IntegrationError
from symlmm.ode.engine.kernel import Task
from symlmm.ode.engine.mesh import Mesh
from symlmm.ode.engine.shooting.goals import are_goals, implied_goals, may_be_implied, scattered
from symlmm.ode.engine.shooting.guess import Guess, Warmth, courses, through
from symlmm.ode.engine.shooting.pieces import Pieces, Samples
from symlmm.ode.engine.shooting.scaled import Scaled
from symlmm.ode.engine.shooting.transcription import Transcription
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.optimize.drivers import uno
from symlmm.optimize.options import Journal
from symlmm.optimize.verdict import FEASIBLE, Findings, Stop
from symlmm.types import Array, Numbers

_COLD, _WARM, _HOT = 0.1, 1e-5, 1e-7  # first barrier parameters
_MOST_LEGS, _LONGEST_LEG = 4, 200
_OUTGROWN = 100  # a variable this many times its scale ends a leg
_DIVERGED, _WARY_REACH = 1e7, 5  # likewise as multiples of a scale
_COLLAPSED = 1e-3  # of its guess: a horizon this near to its lower bound has collapsed
_NUDGE = 1e-4  # a guess may well sit on a saddle or a kink, by symmetry
_NOISE = 1e-2  # of its size: a start may miss a constraint by this
ROUGH = 1e-3  # likewise, a goal that the others imply, before the steps are refined


@dataclass(frozen=True, kw_only=True)
class Solution:
    scaled: Scaled
    ending: uno.Ending  # in the user's units
    cost: float
    findings: Findings
    stop: Stop  # why the search ended, which counts if it is no minimum
    has_collapsed: bool  # whether that is since its free horizon was too short

    @property
    def program(self) -> Transcription:
        return self.scaled.program

    @cached_property
    def inputs(self) -> Array:
        program, free = self.program, len(self.program.problem.free)
        point = self.ending.point[: program.setup.free_count]
        return np.concatenate([point, program.variables.parameters[free:]])

    @cached_property
    def trace(self) -> Array:
        """At the program's `times`: rows of the states, costates and algebraic variables."""
        self.program.plain.weigh(self.ending.point, self.ending.multipliers)
        return self.program.pieces.traced(self.program.times)

    def copy_on(self, mesh: Mesh, samples: Samples) -> Pieces:
        """Pieces with the same knots, inputs and starts."""
        program = self.program
        pieces = Pieces(program.sweeps, mesh, program.variables, samples, program.threads)
        pieces.point[:] = self.ending.point
        return pieces

    @cached_property
    def as_guess(self) -> Guess:
        program, multipliers = self.program, self.ending.multipliers
        knots, owners = program.mesh.basis.knots, program.constraint_of[program.is_row]
        times, of_rows = program.samples.times[program.is_row], multipliers[program.gaps :]
        warmth = Warmth(
            sizes=self.scaled.sizes,
            costates=[
                through(knots[1:], row)
                for row in multipliers[: program.gaps].reshape(program.count, -1).T
            ],
            pushes=[
                through(np.append(-1, times[own]), np.append(0, of_rows[own].cumsum()))
                for own in (owners == k for k in range(len(self.scaled.constraints) - 1))
            ],
            idle=program.idle,
            tight=program.mesh.tight,
            is_stiff=not program.mesh.is_explicit,
        )
        return Guess(
            basis=program.mesh.basis,
            inputs=self.inputs,
            states=courses(program.problem.states, program.times, self.trace[: program.states]),
            warmth=warmth,
            phase_times=program.phase_times(self.ending.point) if program.mesh.phases else None,
        )


class Search:
    """Keeps the history over all meshes. Once it is `stopped`, no further run is to start."""

    def __init__(self, sweeps: Sweeps, journal: Journal, threads: int, is_receding: bool) -> None:
        self.sweeps, self._journal, self._threads = sweeps, journal, threads
        self.problem = sweeps.setup.problem
        self.options = journal.options
        self.history = journal.costs
        self.evaluations, self._noise = 0, np.inf if is_receding else _NOISE
        self.stopped: Stop | None = None

    def simulated(self, guess: Guess, mesh: Mesh) -> Guess | None:
        """With the states that its controls give, if those stay finite."""
        program = Transcription(self.sweeps, mesh, guess.parameters(self.problem), self._threads)
        pieces = Pieces(self.sweeps, mesh, program.variables, program.samples, 1, is_chained=True)
        pieces.point[:] = program.point_of(guess)
        if not pieces.attempt(Task.VALUES):
            return None
        states = courses(self.problem.states, mesh.basis.knots, pieces.starts.T)
        inputs = guess.inputs_on(self.problem, mesh.basis)
        return Guess(basis=mesh.basis, inputs=inputs, states=states, phase_times=guess.phase_times)

    def on(self, mesh: Mesh, guess: Guess, is_wary: bool = False) -> Solution:
        """A wary search first stays near the guess. Further off, and away from the constraints,
        the cost may have no lower bound."""
        start = self._prepared(mesh, guess, guess.warmth.idle if guess.warmth else frozenset())
        # What linear dynamics conserve, their steps do too, so that Uno can tell.
        if not guess.warmth and (is_wary or not self.problem.is_linear) and may_be_implied(*start):
            loose = self._from(*start, guess, is_wary, band=ROUGH / 2)
            idle = implied_goals(loose.scaled, loose.ending.point)
            if loose.ending.reason == "stationary" and not self.stopped:
                found = self._from(*self._prepared(mesh, loose.as_guess, idle), loose.as_guess)
                if found.findings.is_minimum or self.stopped:
                    return found
            start = self._prepared(mesh, guess, frozenset())
        return self._from(*start, guess, is_wary)

    def _prepared(self, mesh: Mesh, guess: Guess, idle: frozenset[int]) -> tuple[Scaled, Array]:
        program = Transcription(
            self.sweeps, mesh, guess.parameters(self.problem), self._threads, idle
        )
        point = program.with_functionals(program.point_of(guess), guess)
        scaled = _scaled_near(program, point, guess.warmth.sizes if guess.warmth else None)
        is_start = (program.samples.times == 0) & ~program.is_row & ~program.is_equation
        shares = scaled.misses() * is_start
        if FEASIBLE / 10 < shares.max() <= self._noise:
            excesses = np.zeros(len(self.problem.constraints))
            excesses[program.constraint_of[shares > 0]] = program.misses()[shares > 0]
            program.ease(excesses)
            self._noise = np.inf  # on finer meshes too, whatever the sizes are by then
            scaled.limits = scaled.inward(program.limits)
        return scaled, point

    def _from(
        self, scaled: Scaled, point: Array, guess: Guess, is_wary: bool = False, band: float = 0.0
    ) -> Solution:
        """The goals may be missed by a `band` of their sizes."""
        program, first, barrier, multipliers = scaled.program, scaled, _COLD, None
        if guess.warmth:
            barrier = _HOT if guess.is_receding else _WARM
            multipliers = _multipliers(program, guess)
        else:
            nudges = _NUDGE * (1 + scattered(len(point))) / 2 * scaled.variables
            point = np.clip(point + nudges, *program.limits)
        if not self.history:
            self.history.append(program.plain.cost(point))
        if is_wary:
            scaled.limits = np.clip(scaled.limits, -_WARY_REACH, _WARY_REACH)
        end, has_collapsed = program.end_place, False
        length = 0.0 if end is None else point[end] - self.problem.start
        if end is not None and guess.holds_horizon:
            scaled.limits[0, end] = max(
                scaled.limits[0, end], scaled.inward(point - length / 2)[end]
            )
        for _ in range(_MOST_LEGS):
            if band:
                goals = program.gaps + np.flatnonzero(are_goals(scaled)[program.is_row])
                scaled.row_limits[:, goals] = [[-band], [band]]
            before = len(self.history)
            ending = self._leg(scaled, point, multipliers, barrier)
            is_lost = program.mesh.is_explicit and len(self.history) - before >= _LONGEST_LEG
            point, earlier = ending.point, scaled
            scaled = _scaled_near(program, point, earlier.sizes)
            if ending.reason == "stopped" and (scaled.sizes / first.sizes).max() > _DIVERGED:
                ending = replace(ending, reason="unbounded")
            findings, is_stationary = self._examined(scaled, ending), ending.reason == "stationary"
            is_same = abs(np.log(scaled.sizes / earlier.sizes)).max() < 1
            is_hopeless = ending.reason == "infeasible" and barrier == _COLD and is_same
            is_over = is_hopeless or ending.reason == "unbounded" or (band and is_stationary)
            if end is not None and not is_stationary:
                floor = earlier.outward(earlier.limits[0])[end]
                has_collapsed = point[end] - floor < _COLLAPSED * length
            if findings.is_minimum or self.stopped or is_over or has_collapsed or is_lost:
                break
            barrier, multipliers = (_WARM, ending.multipliers) if is_stationary else (_COLD, None)
        self.evaluations += program.struct.evaluations
        cost, stop = program.plain.cost(point), self._why(scaled, ending, has_collapsed)
        return Solution(
            scaled=scaled,
            ending=ending,
            cost=cost,
            findings=findings,
            stop=stop,
            has_collapsed=has_collapsed,
        )

    def _leg(
        self, scaled: Scaled, start: Array, multipliers: Array | None, barrier: float
    ) -> uno.Ending:
        program, last, first = scaled.program, scaled.inward(start), len(self.history)
        longest, view = _LONGEST_LEG if barrier == _COLD else _LONGEST_LEG // 2, scaled.view()

        end = program.end_place
        least = (
            0
            if end is None
            else scaled.inward(program.origins + 1e-6 * (start - program.origins))[end]
        )

        def describe() -> tuple[BySymbol[Numbers], float]:
            gaps = abs(view.rows(last) * scaled.row_sizes)[: program.gaps].max()
            free = program.setup.free_count
            fixed = program.variables.parameters[len(self.problem.free) :]
            values = program.setup.by_symbol(np.append(program.pieces.point[:free], fixed))
            return values, float(max(gaps, program.misses().max()))

        def accept(point: Array) -> bool:
            nonlocal last
            last = point
            self.stopped = (
                self._journal.record(view.cost(point) * scaled.unit, describe) or self.stopped
            )
            is_over = not self._has_iterations_left() or len(self.history) - first >= longest
            is_over |= end is not None and point[end] < least
            return bool(is_over or abs(point).max() > _OUTGROWN)

        try:
            if self._has_iterations_left():
                tolerance = max(min(self.options.tolerance, 1e-8), 1e-12)
                dual = tolerance * (scaled.cost_size / scaled.unit if barrier == _HOT else 1)
                duals = (
                    None if multipliers is None else multipliers * scaled.row_sizes / scaled.unit
                )
                ending = uno.solve(scaled, view, (last, duals), accept, (tolerance, dual), barrier)
                if ending.reason == "stationary":  # Uno does not tell of its last iterate
                    accept(ending.point)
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

    def _examined(self, scaled: Scaled, ending: uno.Ending) -> Findings:
        """In scales that are measured at the point itself."""
        of_rows, misses = scaled.violation(ending.point), scaled.misses()
        misses[scaled.program.is_idle & (misses < ROUGH)] = 0
        return Findings(
            gap=scaled.gap(ending) if ending.reason == "stationary" else np.inf,
            allowed=max(self.options.tolerance, 1e-6) * scaled.cost_size,
            violation=max(of_rows, float(misses.max())),
        )

    def _why(self, scaled: Scaled, ending: uno.Ending, has_collapsed: bool) -> Stop:
        program = scaled.program
        if (scaled.misses() * ~(program.is_row | program.is_idle)).max() > FEASIBLE:
            return Stop("the problem is infeasible whatever the controls do.")
        if self.stopped:
            return self.stopped
        if has_collapsed:
            end = self.problem.free_end
            return Stop(f"the problem seems infeasible, and {end} shrinks as far as it can.")
        if ending.reason == "infeasible":
            return Stop("the problem seems infeasible.")
        if ending.reason == "unbounded":
            return Stop("the iterates grow without end. Is the cost bounded below?")
        return Stop.stalled("Newton's method does not settle", np.inf, ending.failure)


def _multipliers(program: Transcription, guess: Guess) -> Array:
    assert guess.warmth
    knots, owners = program.mesh.basis.knots, program.constraint_of[program.is_row]
    of_gaps = np.transpose([costate(guess.read_at(knots[1:])) for costate in guess.warmth.costates])
    times, of_rows = guess.read_at(program.samples.times[program.is_row]), np.zeros(len(owners))
    for k, pushes in enumerate(guess.warmth.pushes):
        sums = pushes(times[owners == k])
        of_rows[owners == k] = sums - np.append(0, sums[:-1])[: len(sums)]
    return np.append(of_gaps, of_rows)


def _scaled_near(program: Transcription, point: Array, before: Array | None) -> Scaled:
    """Right at a guess of 0, or on a bound, a root or a norm has no derivative."""
    try:
        return Scaled(program, point, before)
    except IntegrationError:
        inward = np.where(point < program.limits[1], 1, -1)
        return Scaled(
            program, point + inward * np.where(point == 0, 1e-3, 1e-6 * abs(point)), before
        )
