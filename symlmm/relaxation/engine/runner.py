"""Sweeps on checked inputs: states, costs and gradients out, or an explained blow-up."""

from typing import Literal

import numpy as np
import sympy as sp

from symlmm.codegen.jumps import hidden_jumps
from symlmm.errors import IntegrationError, warn
from symlmm.relaxation.engine.cost import Cost, Sensitivity
from symlmm.relaxation.engine.faults import Fault, explained
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.shocks import unresolved_shock
from symlmm.relaxation.engine.stability import Analysis
from symlmm.relaxation.engine.sweeps import Session, Sweeps
from symlmm.relaxation.engine.values import Fields, RunInputs
from symlmm.relaxation.statement.grid import Inflow
from symlmm.relaxation.statement.inflow import inflow_populations
from symlmm.types import AdjointName, Array, Indices, Variable


class Runner:
    def __init__(self, sweeps: Sweeps) -> None:
        self.sweeps, self.analysis = sweeps, Analysis(sweeps)
        self._run, self._team = sweeps.run, sweeps.team
        model = self._run.model
        sides = (side for axis in self._run.grid.sides for side in axis)
        self._inflows = [(s, inflow_populations(model, s)) for s in sides if isinstance(s, Inflow)]
        formulas = [*model.equilibrium, *(f for _, values in self._inflows for f in values)]
        self.jumps = hidden_jumps(formulas, (*model.conserved, *model.parameters))

    def moments(self, populations: Array) -> Array:
        return np.einsum("kj,j...->k...", self.analysis.moments, populations)

    def conserved(self, fields: Fields) -> Array:
        return fields.values if fields.form == Form.VARIABLES else self.moments(fields.values)

    def screen(self, inputs: RunInputs) -> None:
        """Warn of instability. Data like the last need only their extremes."""
        if self._run.model.slowness and self._run.scheme.steps <= 2:
            return  # stable wherever its own checks pass
        states = self.conserved(inputs.fields)
        ranges = [(state.item(state.argmin()), state.item(state.argmax())) for state in states]
        if not self.analysis.is_known_stable(ranges, inputs.parameters):
            self.analysis.warn_if_unstable(self._with_inflows(inputs), ranges, inputs.parameters)

    def warn_of_shocks(self, inputs: RunInputs, final: Array) -> None:
        run = self._run
        if run.is_limited or run.scheme.order == 1 or run.epsilon >= run.dt / 2:
            return
        with self._team.together():
            if cell := unresolved_shock(self.analysis, run, final, inputs.parameters):
                x = run.grid.x[self.sweeps.slab[0] + cell[0]]
                warn(
                    f"The run ends with a shock near x = {x:.4g} that the grid does not resolve. "
                    "Without a limiter, the gradient through it may be wrong, even in sign, on any "
                    "grid. Use symlmm.BalanceLaw, or compile with 'trapezoidal' and limiter=True."
                )

    def _with_inflows(self, inputs: RunInputs) -> Array:
        """The initial states, and a few of those that flow in, as columns; NaN where undefined."""
        states = self.conserved(inputs.fields).reshape(len(self._run.model.conserved), -1)
        if not self._inflows:
            return states
        low, high, entering = self._run.grid.lower[-1], self._run.grid.upper[-1], []
        point = dict(zip(self._run.model.parameters, map(sp.Float, inputs.parameters), strict=True))
        point.update(zip(self._run.model.slowness, map(sp.Float, self._run.slowness), strict=True))
        for side, values in self._inflows:
            for share in (0.0, 0.19, 0.5, 0.77, 1.0):
                point[side.time] = sp.Float(share * self._run.horizon)
                point[side.position] = sp.Float(low + share * (high - low))
                numbers = [sp.sympify(value.xreplace(point)).evalf() for value in values]
                reals = [float(number) if number.is_real else np.nan for number in numbers]
                entering.append(self.moments(np.array(reals)))
        return np.column_stack([states, *entering])

    def _session(
        self, call: Literal["simulate", "adjoint", "gradient"], inputs: RunInputs
    ) -> Session:
        self._team.require_same(call=call, parameters=inputs.parameters)
        return self.sweeps.borrow(with_adjoint=call != "simulate")

    def forward(
        self, session: Session, inputs: RunInputs, populations: Array | None = None
    ) -> Array:
        fields = inputs.fields
        final = session.forward(fields.form, fields.values, inputs.parameters, populations)
        if self.sweeps.kernel.checks and (fault := self._fault(session)):
            session.forward(fields.form, fields.values, inputs.parameters, check_period=1)
            raise explained(self._fault(session) or fault, self.sweeps.kernel.checks, self._run)
        with self._team.together():
            if final is None:
                raise self._blow_up("The run blew up: its final state is NaN or infinite.", inputs)
        return final

    def _fault(self, session: Session) -> Fault | None:
        return min(filter(None, self._team.gathered(session.fault())), default=None)

    def backward(
        self,
        session: Session,
        inputs: RunInputs,
        adjoint: AdjointName,
        form: Form,
        scale: float,
        terminal: Array,
    ) -> tuple[Array, Array]:
        """The derivatives by the initial fields, and this rank's share of those by parameters."""
        found = session.backward(adjoint, form, scale, terminal)
        with self._team.together():
            if found is None:
                raise self._blow_up(
                    "The adjoint sweep blew up: the gradient is not finite.", inputs
                )
        return found

    def _blow_up(self, what: str, inputs: RunInputs) -> IntegrationError:
        states = self._with_inflows(inputs)
        if not np.isfinite(states).all():
            return IntegrationError(f"{what} An inflow is NaN or infinite at some time of the run.")
        found = None
        if self.analysis.is_defined(states, inputs.parameters):
            found = self.analysis.analyse(states, inputs.parameters, modes=32)
        return IntegrationError(f"{what} {self.analysis.advice(found)}")

    def simulate(
        self, inputs: RunInputs, levels: Indices | None
    ) -> tuple[Array, Array, Array | None]:
        """The final conserved variables and populations, and the populations at these levels."""
        with self._session("simulate", inputs) as session:
            populations = np.empty((len(self._run.model.populations), *self.sweeps.shape))
            snapshots = session.record(levels)
            final = self.forward(session, inputs, populations)
        return final, populations, snapshots

    def adjoint(
        self, inputs: RunInputs, terminal: Fields, adjoint: AdjointName, levels: Indices | None
    ) -> tuple[RunInputs, Array | None]:
        """The gradient of terminal · (final fields), and the adjoint at these levels."""
        with self._session("adjoint", inputs) as session:
            self.warn_of_shocks(inputs, self.forward(session, inputs))
            snapshots = session.record(levels)
            by_fields, by_parameters = self.backward(
                session, inputs, adjoint, terminal.form, 1.0, terminal.values
            )
        return self._derivatives(inputs, by_fields, by_parameters, {}), snapshots

    def gradient(
        self, inputs: RunInputs, cost: Cost, adjoint: AdjointName, warns: bool = False
    ) -> tuple[float, RunInputs]:
        volume = self._run.grid.cell_volume
        with self._session("gradient", inputs) as session:
            found = self._cost(inputs, cost, final := self.forward(session, inputs))
            if warns:
                self.warn_of_shocks(inputs, final)
            by_fields, by_parameters = self.backward(
                session, inputs, adjoint, Form.VARIABLES, volume, found.by_final
            )
        by_data = {}
        if found.by_initial is not None and found.by_parameters is not None:
            by_initial = found.by_initial
            if inputs.fields.form == Form.POPULATIONS:
                by_initial = np.einsum("kj,k...->j...", self.analysis.moments, by_initial)
            by_fields += volume * by_initial
            by_parameters += volume * found.by_parameters
            by_data = {key: volume * by for key, by in zip(inputs.data, found.by_data, strict=True)}
        total = self._team.sum(volume * found.total)
        return total, self._derivatives(inputs, by_fields, by_parameters, by_data)

    def _cost(self, inputs: RunInputs, cost: Cost, final: Array) -> Sensitivity:
        with self._team.together():
            initial = None if cost.density is None else self.conserved(inputs.fields)
            found = cost(final, initial, inputs.parameters, list(inputs.data.values()))
            if not found.is_finite():
                if abs(final).max() > 1e100:
                    raise self._blow_up("The run blew up: its cost overflows.", inputs)
                raise IntegrationError(
                    "The cost or its derivative is NaN or infinite. Look for a division by zero, "
                    "or a root or logarithm of a value that is not positive."
                )
        return found

    def _derivatives(
        self, like: RunInputs, fields: Array, parameters: Array, data: dict[Variable, Array]
    ) -> RunInputs:
        summed = self._team.sum(parameters).tolist() if len(parameters) else []
        return RunInputs(
            fields=Fields(form=like.fields.form, keys=like.fields.keys, values=fields),
            parameters=summed,
            data=data,
        )
