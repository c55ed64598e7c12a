"""Sweeps on checked inputs: states, costs and gradients out, or an explained blow-up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from symlmm.errors import IntegrationError, warn
from symlmm.relaxation.engine.costs.final import FinalCost, Sensitivity
from symlmm.relaxation.engine.costs.objective import Objective
from symlmm.relaxation.engine.costs.roughness import Roughness
from symlmm.relaxation.engine.gauges import Gauges
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.sweeps import Session, Sweeps
from symlmm.relaxation.engine.values import Fields, RunInputs
from symlmm.relaxation.engine.watch.faults import Fault, explained
from symlmm.relaxation.engine.watch.screening import Screening
from symlmm.types import AdjointName, Array, Indices, Variable

_LOOKS = 12
_UNDEFINED = (
    "or its derivative is NaN or infinite. Look for a division by zero, or a root or logarithm "
    "of a value that is not positive."
)


@dataclass(slots=True, kw_only=True)
class Simulation:
    final: Array
    populations: Array  # the fields of a level, which for the relaxed scheme are the state
    snapshots: Array | None  # of those
    readings: Array | None  # [variable or row, point]


class Runner:
    def __init__(self, sweeps: Sweeps) -> None:
        self.sweeps, self.screening = sweeps, Screening(sweeps)
        self._run, self._team = sweeps.run, sweeps.team
        self._even = sweeps.kernel.used_data.even
        self.equilibria = self.screening.equilibria

    def _session(
        self,
        call: Literal["simulate", "adjoint", "gradient"],
        inputs: RunInputs,
        gauges: Gauges | None,
    ) -> Session:
        if self._team.size > 1:
            self._team.require_same(
                call=call,
                parameters=inputs.parameters,
                controls=tuple(inputs.data[key].tobytes() for key in self._even),
                gauges=gauges and (gauges.cells.tobytes(), gauges.levels.tobytes()),
            )
        return self.sweeps.borrow(call != "simulate", gauges)

    def _forward(
        self,
        session: Session,
        inputs: RunInputs,
        populations: Array | None = None,
        warns: bool = True,
    ) -> Array:
        form, values, run = inputs.fields.form, inputs.fields.values, self._run
        if self.equilibria and form == Form.POPULATIONS:
            form, values = Form.VARIABLES, self.screening.moments(values)
        if inputs.data:
            session.run_data.fill(inputs.data)
        final = session.forward(form, values, inputs.parameters, populations)
        checks = self.sweeps.kernel.checks
        if checks and (fault := self._fault(session)):
            session.forward(form, values, inputs.parameters, check_period=1)
            raise explained(self._fault(session) or fault, checks, run)
        if warns and self.equilibria and (fault := self._fault(session, is_fatal=False)):
            reason = explained(fault, checks, run)
            warn(f"{reason} The result, and more so its gradient, may be wrong.")
        with self._team.together():
            if final is None:
                what = "The run blew up: its final state is NaN or infinite."
                raise self.screening.blow_up(what, inputs)
        return final

    def _fault(self, session: Session, is_fatal: bool = True) -> Fault | None:
        return min(filter(None, self._team.gathered(session.fault(is_fatal))), default=None)

    def _backward(
        self,
        session: Session,
        inputs: RunInputs,
        adjoint: AdjointName,
        form: Form,
        scale: float,
        terminal: Array,
    ) -> tuple[Array, Array, dict[Variable, Array]]:
        """The derivatives by the initial fields, and this rank's share of the others."""
        found = session.backward(adjoint, form, scale, terminal)
        with self._team.together():
            if found is None:
                what = "The adjoint sweep blew up: the gradient is not finite."
                raise self.screening.blow_up(what, inputs)
        if self.equilibria and inputs.fields.form == Form.POPULATIONS:
            found = self.screening.by_populations(found[0]), found[1]
        return *found, session.run_data.derivatives(inputs.data) if inputs.data else {}

    def _read(
        self, gauges: Gauges, probed: Array, inputs: RunInputs, rows: Sequence[Variable]
    ) -> Array:
        fields = self.sweeps.cells.rows(rows, inputs.data)
        sampled = (gauges.sampled(row, self._team, self.sweeps.slab) for row in fields)
        return np.vstack([gauges.states(probed, self._team), *sampled])

    def simulate(
        self,
        inputs: RunInputs,
        levels: Indices | None,
        gauges: Gauges | None = None,
        rows: Sequence[Variable] = (),
        warns: bool = True,
    ) -> Simulation:
        with self._session("simulate", inputs, gauges) as session:
            populations = np.empty((self._run.field_count, *self.sweeps.shape))
            snapshots, probed = session.record(levels), session.probe(gauges) if gauges else None
            final = self._forward(session, inputs, populations, warns)
        readings = (
            self._read(gauges, probed, inputs, rows) if gauges and probed is not None else None
        )
        return Simulation(
            final=final, populations=populations, snapshots=snapshots, readings=readings
        )

    def warn_of_trails(self, inputs: RunInputs, gauges: Gauges) -> None:
        """By a run of its own, with a few snapshots up to the last reading."""
        if not self.screening.may_leave_trails:
            return
        size = 8 * self._run.field_count * math.prod(self._run.grid.shape) / self._team.size
        count = max(min(_LOOKS, int(self.sweeps.limit / size / 4)), 1)
        levels = np.unique(np.linspace(gauges.levels[-1], 0, count, endpoint=False).astype(int))
        if (snapshots := self.simulate(inputs, levels).snapshots) is not None:
            with self._team.together():
                self.screening.warn_of_trails(snapshots, gauges.cells, inputs.parameters)

    def adjoint(
        self,
        inputs: RunInputs,
        terminal: Fields,
        adjoint: AdjointName,
        levels: Indices | None,
        seeded: tuple[Gauges, Array] | None = None,
    ) -> tuple[RunInputs, Array | None]:
        """The gradient of terminal · (final fields), and the adjoint at these levels.

        `seeded` adds the states at gauges, with these weights.
        """
        with self._session("adjoint", inputs, seeded[0] if seeded else None) as session:
            self.screening.warn_of_shocks(
                final := self._forward(session, inputs), inputs.parameters
            )
            form, weights, direct = terminal.form, terminal.values, None
            if self.equilibria and form == Form.POPULATIONS:
                direct = self.equilibria.pull_back(weights, final, inputs)
                form, weights = Form.VARIABLES, direct[0]
            snapshots = session.record(levels)
            if seeded:
                session.probe(seeded[0])[...] = seeded[0].seeds(seeded[1])
            by_fields, by_parameters, by_data = self._backward(
                session, inputs, adjoint, form, 1.0, weights
            )
        if direct:
            by_parameters += direct[1]
            by_data = {key: share + direct[2][key] for key, share in by_data.items()}
        if seeded:
            self.warn_of_trails(inputs, seeded[0])
        return self._summed(inputs, by_fields, by_parameters, by_data), snapshots

    def gradient(
        self, inputs: RunInputs, objective: Objective, adjoint: AdjointName, warns: bool = False
    ) -> tuple[float, RunInputs]:
        volume, measured, cells = self._run.grid.cell_volume, objective.observed, self.sweeps.cells
        with self._session("gradient", inputs, measured.gauges if measured else None) as session:
            if measured:
                probed = session.probe(measured.gauges)
            found = self._final_cost(
                inputs, objective.final, final := self._forward(session, inputs, warns=warns)
            )
            if warns:
                self.screening.warn_of_shocks(final, inputs.parameters)
            if measured and objective.of_readings:
                read = self._read(measured.gauges, probed, inputs, measured.rows)
                misfit = objective.of_readings(read, inputs.parameters)
                if not all(np.isfinite(part).all() for part in misfit):
                    raise IntegrationError(
                        f"The misfit to a measurement {_UNDEFINED} A sigma must stay positive."
                    )
                probed[...] = measured.gauges.seeds(misfit.by_fields[: len(final)])
            by_fields, by_parameters, by_data = self._backward(
                session, inputs, adjoint, Form.VARIABLES, volume, found.by_final
            )
        if warns and measured:
            self.warn_of_trails(inputs, measured.gauges)
        total = volume * found.total
        if self.sweeps.kernel.has_running_cost:
            total, by_parameters = total + float(by_parameters[-1]), by_parameters[:-1]
        if (
            objective.final.density
            and found.by_initial is not None
            and found.by_parameters is not None
        ):
            by_initial = found.by_initial
            if inputs.fields.form == Form.POPULATIONS:
                by_initial = self.screening.by_populations(by_initial)
            by_fields += volume * by_initial
            by_parameters += volume * found.by_parameters
            cells.pull_back(
                objective.final.density.rows, [volume * by for by in found.by_rows], by_data
            )
        if measured:
            rows = (
                measured.gauges.spread(by, self.sweeps.slab)
                for by in misfit.by_fields[len(final) :]
            )
            cells.pull_back(
                measured.rows, [row.reshape(self.sweeps.shape) for row in rows], by_data
            )
            if self._team.rank == 0:  # every rank has the whole misfit
                total, by_parameters = total + misfit.total, by_parameters + misfit.by_parameters
        return self._team.sum(total), self._summed(inputs, by_fields, by_parameters, by_data)

    def penalty(
        self, inputs: RunInputs, roughness: Roughness, of: RunInputs | None = None
    ) -> tuple[float, RunInputs]:
        """That `of` a change of the inputs gives Gauss and Newton's Hessian times that change."""
        by = inputs.mapped(np.zeros_like)
        total = roughness.add_to((of or inputs).arrays, by.arrays, self.sweeps.cells)
        return self._team.sum(total), self._summed(
            inputs, by.fields.values, np.array(by.parameters), by.data
        )

    def tangents(
        self,
        inputs: RunInputs,
        changes: Sequence[RunInputs],
        gauges: Gauges,
        rows: Sequence[Variable],
    ) -> list[Array]:
        """Of a kernel that has them: how the readings change with each of these changes."""
        states = [self.screening.conserved(each.fields) for each in (inputs, *changes)]
        count, spare = len(states[0]), self.sweeps.kernel.directions - len(changes)
        with self._session("simulate", inputs, gauges) as session:
            for direction, each in enumerate((inputs, *changes)):
                session.run_data.fill(each.data, direction)
            session.aim([change.parameters for change in changes])
            probed, initial = session.probe(gauges), np.concatenate(states + states[:1] * spare)
            session.forward(Form.VARIABLES, initial, inputs.parameters)
        own = np.split(probed, probed.shape[2] // count, axis=2)[1:]
        return [self._read(gauges, *pair, rows) for pair in zip(own, changes, strict=False)]

    def _final_cost(self, inputs: RunInputs, cost: FinalCost, final: Array) -> Sensitivity:
        initial, rows = None, []
        if cost.density:
            initial = self.screening.conserved(inputs.fields)
            rows = self.sweeps.cells.rows(cost.density.rows, inputs.data)
        with self._team.together():
            found = cost(final, initial, inputs.parameters, rows)
            if not found.is_finite():
                if abs(final).max() > 1e100:
                    raise self.screening.blow_up("The run blew up: its cost overflows.", inputs)
                raise IntegrationError(f"The cost {_UNDEFINED}")
        return found

    def _summed(
        self, like: RunInputs, fields: Array, parameters: Array, data: dict[Variable, Array]
    ) -> RunInputs:
        """Through any formulas in the inputs, and over the ranks of what they all hold."""
        if like.formulas:
            by = dict(zip(like.fields.keys, fields, strict=True)) | data
            like.formulas.pull_back(like, by, parameters)
        for key in self._even:
            data[key] = self._team.sum(data[key])
        return RunInputs(
            fields=Fields(form=like.fields.form, keys=like.fields.keys, values=fields),
            parameters=self._team.sum(parameters).tolist() if len(parameters) else [],
            data=data,
        )
