"""All of a fit's runs: the model at each measurement, and its derivatives."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from symlmm.native.calls import Pool
from symlmm.ode.engine.batch import Batch
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.optimize.fitting.problem import Data, Misfit
from symlmm.types import Array, Mask


class Misfits:
    """The derivatives are by the first `wanted` parameters. One thread at a time may call it.

    A steady state passes its tangents on to the run that starts from it. Where a parameter means
    something else in the two, the later run gets one more direction for the earlier meaning.
    """

    def __init__(self, sweeps: Sweeps, wanted: int, threads: int) -> None:
        self._sweeps, self._wanted, problem = sweeps, wanted, sweeps.setup.problem
        self._settling = settling = problem.settling
        count, early = len(sweeps.each), len(settling.before)
        sources, moved = sweeps.conditions.sources, sweeps.conditions.moved_by(wanted)
        is_dynamic, is_sampled = problem.roles
        own = np.flatnonzero(moved.any(axis=0) & is_dynamic)
        direct = np.flatnonzero(moved.any(axis=0) & is_sampled & ~is_dynamic)
        # For each experiment, the row of the conditions under which it has settled.
        self._earlier = earlier = np.where(
            settling.source < 0, range(count), count + settling.source
        )
        is_same = (sources[earlier] == sources[:count]) & (sources[:count] >= 0)
        is_passed = (moved[earlier] & (settling.source >= 0)[:, None])[:, own]
        self._is_same = is_same[:, own] & is_passed
        self._extra = np.flatnonzero((is_passed & ~self._is_same).any(axis=0))
        self._is_other = (is_passed & ~self._is_same)[:, self._extra]
        directions = np.append(own, np.full(len(self._extra), len(problem.parameters)))
        before, after = sweeps.settling[:early], sweeps.settling[early:]
        needs_ends = [k in settling.after for k in range(count)]
        self._main = Batch(sweeps.each, directions, direct, threads, needs_ends)
        self._before = Batch(before, own, own[:0], threads, [True] * early) if before else None
        self._after = (
            Batch(after, directions, direct, threads, [True] * len(after)) if after else None
        )
        self._batches = [batch for batch in (self._main, self._after) if batch]

        tables = [table for batch in self._batches for table in batch.tables]
        counts = [table.shape[1] for table in tables]
        self._first = np.cumsum([0, *counts])
        outputs, times, values, weights, partners, shapes = np.hstack(tables)
        runs = np.repeat(np.arange(len(tables)), counts)
        self._owners = owners = np.array([*range(count), *settling.after])[runs]
        is_measured = np.ones(len(runs), bool)
        is_measured[(partners + self._first[runs]).astype(np.intp)[partners >= 0]] = False
        # In the order of the measurements, among which those at infinity are scattered.
        is_late = np.concatenate([np.isinf(m.times) for m in problem.measurements])
        order = np.argsort(np.argsort(is_late, kind="stable"))
        self._measured = at = np.flatnonzero(is_measured)[order]
        self.times, estimated = times[at] + is_late, np.flatnonzero(partners[at] >= 0)
        self._sigmas = (partners + self._first[runs]).astype(np.intp)[at[estimated]]
        is_pointed = shapes[at] > 0
        roots = np.where(is_pointed, weights[at], np.sqrt(weights[at]))
        self._data = Data(values[at], roots, outputs[at], estimated, is_pointed)

        self._columns = np.concatenate([own, own[self._extra], direct])  # each one's parameter
        self._is_extra: Mask = np.repeat(
            [False, True, False], [len(own), len(self._extra), len(direct)]
        )
        rows = np.where(self._is_extra, earlier[owners, None], owners[:, None])
        columns = sources[rows, self._columns]
        columns = np.where((columns >= 0) & (columns < wanted), columns, wanted)
        self._places = (np.arange(len(runs))[:, None] * (wanted + 1) + columns).ravel()
        self._rows, self.samples = rows, np.zeros(len(runs))

    @property
    def fitted(self) -> Array:
        return self.samples[self._measured]

    @property
    def sigmas(self) -> Array:
        """Those that are formulas, in the order of their measurements."""
        return self.samples[self._sigmas]

    def __call__(self, parameters: Array, is_careful: bool = True) -> Misfit:
        """If it is careful, error control holds for the derivatives too."""
        self._run(self._sweeps.conditions.applied(parameters), is_careful)
        self.samples = np.concatenate([batch.samples for batch in self._batches])
        by_runs = np.vstack([batch.slopes for batch in self._batches])
        sums = np.bincount(self._places, by_runs.ravel(), len(by_runs) * (self._wanted + 1))
        slopes = sums.reshape(len(by_runs), -1)[:, :-1].astype(np.float64, copy=False)
        for k, own, by, slope in self._sweeps.conditions.slopes(parameters, self._wanted):
            for column in np.flatnonzero(self._columns == own):
                slopes[:, by] += slope * np.where(self._rows[:, column] == k, by_runs[:, column], 0)
        bad = ~np.isfinite(slopes.sum(axis=1) + self.samples)
        bad[self._sigmas] |= (sigmas := self.sigmas) <= 0
        if bad.any():
            run = int(np.searchsorted(self._first, bad.argmax(), side="right")) - 1
            count = len(self._main.inputs)
            raise self._batches[run >= count].failure(run if run < count else run - count)
        return self._data.misfit(
            self.fitted, sigmas, lambda: (slopes[self._measured], slopes[self._sigmas])
        )

    def _run(self, inputs: Array, is_careful: bool) -> None:
        main, settling, count = self._main, self._settling, len(self._main.inputs)
        main.inputs[:] = inputs[:count]
        if before := self._before:
            before.inputs[:] = inputs[count : count + len(before.inputs)]
            before.run(True)
            main.starts[:] = self._sweeps.setup.inherited * before.finals[settling.source]
            tangents, width = before.final_tangents[settling.source], self._is_same.shape[1]
            main.start_tangents[..., :width] = np.where(self._is_same[:, None], tangents, 0)
            main.start_tangents[..., width:] = np.where(
                self._is_other[:, None], tangents[..., self._extra], 0
            )
        main.run(is_careful)
        if after := self._after:
            after.inputs[:] = inputs[-len(after.inputs) :]
            after.starts[:] = main.finals[settling.after]
            after.start_tangents[:] = main.final_tangents[settling.after]
            after.run(True)


class MisfitPool:
    """Lends out a solver's, since several threads may work out profiles at once."""

    def __init__(self, sweeps: Sweeps, threads: int) -> None:
        self._sweeps, self._threads, self._idle = sweeps, threads, Pool[Misfits]()

    @contextmanager
    def borrowed(self) -> Iterator[Misfits]:
        count = self._sweeps.setup.free_count
        misfits = self._idle.take() or Misfits(self._sweeps, count, self._threads)
        try:
            yield misfits
        except BaseException as error:
            self._idle.give_back(misfits, type(error))
            raise
        self._idle.give_back(misfits, None)
