"""All of a fit's runs in one call: the model at each measurement, and its derivatives."""

from functools import partial
from typing import cast

import numpy as np

from symlmm.errors import IntegrationError, LateMessage
from symlmm.native import machine
from symlmm.native.calls import allocate, call_interruptibly
from symlmm.ode.engine.kernel import ProblemStruct, Status
from symlmm.ode.engine.session import MOST_CROSSINGS, more_room, new_struct
from symlmm.ode.engine.setup import Field
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.optimize.fitting.problem import Data, Misfit
from symlmm.types import Array

_SERIAL_WORK = 2e6  # operations below which starting threads costs more than it gains


class Misfits:
    """The derivatives are by the first `wanted` parameters. One thread at a time may call it."""

    def __init__(self, sweeps: Sweeps, wanted: int, threads: int) -> None:
        self._sweeps, self._library = sweeps, sweeps.library
        tables = [setup.samples() for setup in sweeps.setup.each]
        counts = [table.shape[1] for table in tables]
        self._first = np.cumsum([0, *counts])
        outputs, times, values, weights, partners = np.hstack(tables)
        owners = np.repeat(np.arange(len(tables)), counts)
        sigmas = (partners + self._first[owners]).astype(np.intp)[partners >= 0]
        self._measured = np.setdiff1d(np.arange(len(times)), sigmas)
        own, self._sigmas = self._measured, sigmas
        self.times, estimated = times[own], np.flatnonzero(partners[own] >= 0)
        self._data = Data(values[own], np.sqrt(weights[own]), outputs[own], estimated)
        sources = sweeps.conditions.sources
        is_wanted = (sources >= 0) & (sources < wanted)
        self._directions = np.flatnonzero(sweeps.conditions.moved_by(wanted).any(axis=0))
        columns = np.where(is_wanted, sources, wanted)[:, self._directions][owners]
        self._places, self._width = (
            (np.arange(len(times))[:, None] * (wanted + 1) + columns).ravel(),
            wanted + 1,
        )
        fields = sweeps.setup.fields() | {"samples": max(counts), "sample_time": times}
        struct, self._fields = new_struct(
            self._library, "problem", fields | {"sample_output": outputs.astype(int)}
        )
        self._problem = cast(ProblemStruct, struct)
        self._inputs, self.samples = np.zeros(sources.shape), np.zeros(len(times))
        self._slopes = np.zeros((len(times), len(self._directions)))
        self._needs, self._statuses = np.zeros(len(tables), "long"), np.zeros(len(tables), np.intc)
        self._threads, self._work_done = min(threads, len(tables)), np.inf
        self._allocate(2**16)

    def _allocate(self, room: int) -> None:
        size = self._threads * (self._library.lib.ode_workspace_size(self._problem) + room)
        machine.require_memory(8 * size, "This fit needs", "Lower max_steps or threads.")
        self._room, self._work = room, self._library.ffi.from_buffer("double[]", allocate(size))
        fields: dict[str, Field] = {
            "count": len(self._inputs),
            "room": room,
            "first_sample": self._first,
        }
        fields |= {"direction_count": len(self._directions), "directions": self._directions}
        fields |= {"inputs": self._inputs, "samples": self.samples, "slopes": self._slopes}
        fields |= {"needs": self._needs, "statuses": self._statuses}
        self._batch, self._arrays = new_struct(self._library, "batch", fields)

    @property
    def fitted(self) -> Array:
        return self.samples[self._measured]

    def __call__(self, parameters: Array, is_careful: bool = True) -> Misfit:
        """If it is careful, error control holds for the derivatives too."""
        self._inputs[:] = self._sweeps.conditions.applied(parameters)
        self._problem.controls_gradient = is_careful
        self._run()
        sums = np.bincount(self._places, self._slopes.ravel(), len(self.samples) * self._width)
        slopes = sums.reshape(len(self.samples), -1)[:, :-1].astype(np.float64, copy=False)
        for k, own, by, slope in self._sweeps.conditions.slopes(parameters, self._width - 1):
            rows = slice(*self._first[k : k + 2])
            slopes[rows, by] += slope * self._slopes[rows, np.searchsorted(self._directions, own)]
        sigmas = self.samples[self._sigmas]
        if not (
            np.isfinite(slopes).all() and np.isfinite(self.samples).all() and (sigmas > 0).all()
        ):
            bad = ~np.isfinite(slopes.sum(axis=1) + self.samples)
            bad[self._sigmas] |= sigmas <= 0
            raise self._failure(int(np.searchsorted(self._first, bad.argmax(), side="right")) - 1)
        found = slopes[self._measured], slopes[self._sigmas]
        return self._data.misfit(self.fitted, sigmas, lambda: found)

    def _run(self) -> None:
        while True:
            threads = self._threads if self._work_done > _SERIAL_WORK else 1
            call = partial(
                self._library.lib.ode_experiments, self._problem, self._batch, threads, self._work
            )
            if (
                call_interruptibly(call, self._problem)
                if self._work_done > _SERIAL_WORK
                else call()
            ):
                is_full = self._problem.max_switches >= MOST_CROSSINGS
                if is_full or (self._statuses != Status.TOO_MANY_SWITCHES).all():
                    break
                self._problem.max_switches = max(
                    more_room(self._library.lib, self._problem, row) for row in self._inputs
                )
            elif self._needs.max() <= self._room:
                self._work_done = (
                    self._needs.sum()
                    / (4 + 4 * len(self._sweeps.setup.problem.states))
                    * self._sweeps.step_work
                )
                return
            self._allocate(max(2 * int(self._needs.max()), self._room))
        raise self._failure(int(self._statuses.nonzero()[0][0]))

    def _failure(self, k: int) -> IntegrationError:
        inputs, is_careful = self._inputs[k].copy(), bool(self._problem.controls_gradient)

        def explained() -> str:
            """A run on its own can tell why."""
            try:
                with self._sweeps.each[k].borrow() as session:
                    session.forward(inputs, is_careful)
                    session.tangents(self._directions)
            except IntegrationError as error:
                return str(error)
            return f"{session.setup.place}A derivative is NaN or infinite."

        return IntegrationError(LateMessage(explained))
