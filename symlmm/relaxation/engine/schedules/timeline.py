"""What each step of a sweep does, as data that the kernel follows.

Every step, forward or adjoint, is made of stages of one form: add up shifted slots, then relax.
Slot l < s holds the level l + 1 steps away, slot s receives the new level, and the rest are
scratch. Step n yields level n, and step 0 only takes in the initial data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Protocol

import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.schemes.interpolation import extrapolation_weights, lagrange_weights
from symlmm.schemes.scheme import Scheme


@dataclass(frozen=True)
class Term:
    slot: int
    weight: float
    lag: float  # how long the populations travel, in steps; negative in an adjoint
    is_linear: bool = False  # whether it interpolates between two cells only


@dataclass(frozen=True)
class Stage:
    terms: tuple[Term, ...]
    slot: int
    implicit: float = 0.0  # the weight of the source, in steps; 0 leaves out the relaxation
    time: float = 0.0  # in steps after n
    tape: tuple[tuple[int, float], ...] = ((0, 1.0),)  # rows after level n's, with weights
    ahead: float = 0.0  # the weight of the same source in the next step, which is added already
    late: float = 0.0  # the `ahead` of the step before
    opens: bool = False  # whether it takes in the initial data
    closes: bool = False  # and whether it gives the final ones
    quadrature: float = 0.0  # the weight of its state in a running cost, in steps


Step = tuple[Stage, ...]


@dataclass(frozen=True)
class Segment:
    """Steps `first` to `last`, which are all alike."""

    first: int
    last: int
    stages: Step
    row: int  # the tape row of level `first`
    rows: int  # and how many each further step adds


class Schedules(Protocol):
    """Of the three sweeps. The last step has only this `fraction` of the length."""

    forward: list[Segment]
    discrete: list[Segment]
    continuous: list[Segment]
    regular: Step
    fraction: float

    @property
    def shortest_last_block(self) -> int: ...


def stencil_nodes(scheme: Scheme) -> list[int]:
    """The cells around the foot of a characteristic. A centred odd degree is always stable."""
    half = scheme.order // 2 + 1
    return list(range(1 - half, half + 1))


def slot_count(scheme: Scheme) -> int:
    """The history, the new level, and two slots for each chain of substeps."""
    return scheme.steps + 1 + (2 * scheme.order if scheme.order > 1 and scheme.has_bdf_form else 0)


@cache
def history_weights(scheme: Scheme) -> list[sp.Expr]:
    """The Lagrangian's derivatives by the old levels: their weights in a step and its adjoint."""
    levels = sp.symbols(f"level:{scheme.steps + 1}")
    term = lagrangian([1], [step_residual(scheme.a, scheme.b, 0, levels, levels)])
    return [term.diff(level) for level in levels[1:]]


class Timeline:
    """The sweeps over `steps` steps, of which the last has only this `fraction` of the length."""

    def __init__(self, scheme: Scheme, steps: int, fraction: float, is_limited: bool) -> None:
        self.scheme, self.steps, self.fraction = scheme, steps, fraction
        self._is_limited = is_limited
        self._last_full = steps if fraction == 1 else steps - 1
        weights = enumerate(history_weights(scheme))
        terms = tuple(Term(slot, float(weight), slot + 1.0) for slot, weight in weights)
        self.regular: Step = (
            Stage(terms, scheme.steps, float(scheme.b[0]), ahead=float(scheme.b[1])),
        )
        self._identity: Step = (Stage((Term(0, 1.0, 0.0),), scheme.steps),)
        # One Euler step is the usual start of BDF2, and keeps its order.
        self._start = self._one_step(1.0, scheme.order if scheme.order > 2 else 1)
        self._finish = self._one_step(fraction, scheme.order) if fraction < 1 else self._start
        if not scheme.has_bdf_form:  # it has one step, and needs no start
            self._start = self._finish = self.regular
        self.forward = self._segments(self._forward)
        self.discrete = self._segments(self._discrete)
        self.continuous = self._segments(self._continuous) if scheme.has_bdf_form else self.discrete

    @property
    def shortest_last_block(self) -> int:
        """The steps whose tape the start of the continuous adjoint needs all at once."""
        return self.scheme.steps + 1 if len(self._finish) > 1 else 1

    def time(self, level: int) -> float:
        """In steps."""
        return level if level <= self._last_full else level - 1 + self.fraction

    def _one_step(self, length: float, order: int) -> Step:
        """Implicit Euler, extrapolated from 1, 2, … substeps. It needs no history."""
        new = self.scheme.steps
        if order == 1:
            return (Stage((Term(0, 1.0, length),), new, length, length - 1),)
        stages, results = [], []
        for substeps, weight in enumerate(extrapolation_weights(order), start=1):
            source, size = 0, length / substeps
            for k in range(1, substeps + 1):
                slot = new + 2 * substeps - k % 2
                time = length * k / substeps - 1
                stages.append(Stage((Term(source, 1.0, size),), slot, size, time))
                source = slot
            results.append(Term(source, float(weight), 0.0))
        stages.append(Stage(tuple(results), new, 0.0, length - 1))
        rows = range(1 - len(stages), 1)
        return tuple(replace(s, tape=((row, 1.0),)) for s, row in zip(stages, rows, strict=True))

    def _forward(self, n: int) -> Step:
        before, after = (
            0.0 if not 0 < k <= self.steps else 1.0 if k <= self._last_full else self.fraction
            for k in (n, n + 1)
        )
        if not self.scheme.has_bdf_form:
            step: Step = (self._weighted_ends(n, before, after),)
        elif n == 0:
            step = self._identity
        elif n > self._last_full:
            step = self._finish
        else:
            step = self._start if n < self.scheme.steps else self.regular
        last = replace(step[-1], opens=n == 0, closes=after == 0, quadrature=(before + after) / 2)
        return (*step[:-1], last)

    def _weighted_ends(self, n: int, before: float, after: float) -> Stage:
        """Of a one-step scheme, between steps of these lengths."""
        # A single linear interpolation keeps order 2, and does not undo the limiter's work.
        term = Term(0, 1.0, before, is_linear=self._is_limited and 0 < before < 1)
        new, old = map(float, self.scheme.b)
        time = self.time(n) - n
        return Stage((term,), 1, new * before, time, ahead=old * after, late=old * before)

    def _discrete(self, n: int) -> Step:
        """The transpose of step n: each stage collects from the stages that read it."""
        step, new = self._forward(n), self.scheme.steps
        readers = [Term(0, 1.0, 0.0)] if n == self.steps else []
        for slot in range(min(new, self.steps - n)):
            later = self._forward(n + 1 + slot)
            if len(later) == 1:
                reads = (term for term in later[0].terms if term.slot == slot)
                readers += [replace(term, lag=-term.lag) for term in reads]
            elif slot == 0:  # a step of several stages has shifted its share back already
                readers.append(Term(0, 1.0, 0.0))
        stages = [replace(step[-1], terms=tuple(readers))]
        for k in reversed(range(len(step) - 1)):
            stages.append(replace(step[k], terms=_readers(step[k].slot, step[k + 1 :])))
        if len(step) > 1:
            stages.append(Stage(_readers(0, step), new, time=-1.0))
        return tuple(stages)

    def _continuous(self, n: int) -> Step:
        """The forward recipe run backwards from the horizon."""
        if n == self.steps:
            return (replace(self._identity[0], time=self.time(n) - n),)
        if n <= self._last_full - self.scheme.steps:
            return (replace(self.regular[0], terms=_reversed(self.regular[0].terms)),)
        length, step = (self.fraction, self._finish) if n == self._last_full else (1.0, self._start)
        stages = []
        for stage in step:
            time = length - 1 - stage.time
            tape = self._tape_at(n, time)
            stages.append(replace(stage, terms=_reversed(stage.terms), time=time, tape=tape))
        return tuple(stages)

    def _tape_at(self, n: int, time: float) -> tuple[tuple[int, float], ...]:
        """The state between two of the last levels, by interpolation in time."""
        if abs(time) < 1e-14:
            return ((0, 1.0),)
        levels = list(range(max(self._last_full - self.scheme.steps + 1, 0), self._last_full + 1))
        if self.fraction < 1 and (self.fraction > 0.25 or len(levels) == 1):
            levels.append(self.steps)  # a level very close to the one before would add only noise
        weights = lagrange_weights([self.time(level) - n for level in levels], time)
        rows = (self.row(level) - self.row(n) for level in levels)
        return tuple(zip(rows, map(float, weights), strict=True))

    def row(self, level: int) -> int:
        """Where a level stands on the tape, which has a row for each forward stage."""
        starts = max(min(level, self.scheme.steps - 1, self._last_full), 0)
        finishes = level > self._last_full
        return level + starts * (len(self._start) - 1) + finishes * (len(self._finish) - 1)

    def _segments(self, step_of: Callable[[int], Step]) -> list[Segment]:
        edge = self.scheme.steps + 2  # further than this from both ends, all steps are regular
        near_ends = {*range(edge + 1), *range(self.steps - edge, self.steps + 1)}
        segments = []
        for (step, rows), group in groupby(
            sorted(n for n in near_ends if 0 <= n <= self.steps),
            key=lambda n: (step_of(n), len(self._forward(n))),
        ):
            members = list(group)
            first, last = members[0], members[-1]
            segments.append(
                Segment(first=first, last=last, stages=step, row=self.row(first), rows=rows)
            )
        return segments


def _reversed(terms: Sequence[Term]) -> tuple[Term, ...]:
    return tuple(replace(term, lag=-term.lag) for term in terms)


def readers_of(slot: int, later: Sequence[Stage]) -> list[tuple[int, Term]]:
    """Which of the `later` stages read a slot before it is overwritten, and through which term."""
    found = []
    for index, stage in enumerate(later):
        found += [(index, term) for term in stage.terms if term.slot == slot]
        if stage.slot == slot:
            break
    return found


def _readers(slot: int, later: Sequence[Stage]) -> tuple[Term, ...]:
    return tuple(Term(later[k].slot, t.weight, -t.lag) for k, t in readers_of(slot, later))
