"""What can be said of a run before it starts and after it ends: warnings, refusals, advice."""

import math

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.codegen.jumps import hidden_jumps
from symlmm.errors import InputError, IntegrationError, warn
from symlmm.relaxation.engine.equilibria import Equilibria
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.schedules.relaxed import RelaxedDiscretization
from symlmm.relaxation.engine.sweeps import Sweeps
from symlmm.relaxation.engine.values import Fields, RunInputs
from symlmm.relaxation.engine.watch.contrast import Contrast
from symlmm.relaxation.engine.watch.narrow import Sources
from symlmm.relaxation.engine.watch.shocks import unresolved_shock, zigzags
from symlmm.relaxation.engine.watch.stability import analysis_of
from symlmm.relaxation.statement.scheme import Relaxed
from symlmm.types import AdjointName, Array, Indices


def _ranges(states: Array) -> list[tuple[float, float]]:
    ranges = []
    for k in range(len(states)):  # iterating over an array ends in a slow error
        state = states[k]
        ranges.append((state.item(state.argmin()), state.item(state.argmax())))
    return ranges


class Screening:
    def __init__(self, sweeps: Sweeps) -> None:
        self._sweeps, self._run, self.analysis = sweeps, sweeps.run, analysis_of(sweeps)
        self.sources = Sources(sweeps.run)
        model, used_data = self._run.model, sweeps.kernel.used_data
        # With a population at rest, a short scheme is stable wherever its own checks pass.
        self._is_analysed = model.is_uniform and not (
            model.slowness and self._run.scheme.steps <= 2
        )
        self.equilibria: Equilibria | None = None
        self._contrast: Contrast | None = None
        if isinstance(run := self._run, RelaxedDiscretization):
            self.equilibria = Equilibria(run, sweeps.cells)
            if sp.Tuple(*model.equilibrium).has(*model.fields, *model.setting.space):
                self._contrast = Contrast(run.model, self.equilibria)
        self._inflows = used_data.inflows.values()
        moving = (*model.conserved, *used_data.rows, *model.controls)
        self.jumps = hidden_jumps(used_data.formulas, moving, model.parameters)
        if used_data.looks_inside and any(len(s.stages) > 1 for s in self._run.timeline.forward):
            raise InputError(
                "An Inflow that takes values from inside cannot be combined with BDF3 and up, nor "
                "with BDF2 if the last step is a shorter one. Use 'trapezoidal', or 'bdf2' with "
                "steps=, or give all variables."
            )

    def moments(self, populations: Array) -> Array:
        return np.einsum("kj,j...->k...", self.analysis.moments, populations)

    def by_populations(self, by_moments: Array) -> Array:
        """The transpose of `moments`."""
        return np.einsum("kj,k...->j...", self.analysis.moments, by_moments)

    def conserved(self, fields: Fields) -> Array:
        return fields.values if fields.form == Form.VARIABLES else self.moments(fields.values)

    def require_adjoint(self, adjoint: AdjointName, has_gauges: bool) -> None:
        if adjoint != "continuous":
            return
        kernel = self._sweeps.kernel
        is_basic = kernel.is_plain and not kernel.used_data.looks_inside and not has_gauges
        if self._run.scheme.has_bdf_form and not is_basic:
            raise InputError(
                "BDF's continuous adjoint cannot be combined with sources, fields, controls, "
                "steady=, a varying flux, gauges, a running cost or an Inflow that looks inside. "
                "Use adjoint='discrete', which is exact."
            )

    def require_uniform(self, what: str) -> None:
        if not self._run.model.is_uniform:
            raise InputError(
                f"{what} cannot be combined with a flux that holds x, t, a field, a control or a "
                "Table. State the law with constants in their place."
            )

    def is_harmless(self, states: Array, parameters: list[float]) -> bool:
        """Whether initial states are finite, and need no analysis of their stability."""
        self.sources.check(parameters)
        ranges = _ranges(states)
        if self._is_analysed:
            return self.analysis.is_known_stable(ranges, parameters)
        return math.isfinite(sum(map(sum, ranges)))

    def warn_if_unstable(self, inputs: RunInputs) -> None:
        """Data like the last need only their extremes."""
        self.sources.check(inputs.parameters)
        if self._contrast:
            with self._sweeps.team.together():
                self._contrast.check(self.conserved(inputs.fields), inputs)
        if not self._is_analysed:
            return
        ranges = _ranges(self.conserved(inputs.fields))
        if not self.analysis.is_known_stable(ranges, inputs.parameters):
            self.analysis.warn_if_unstable(self._with_inflows(inputs), ranges, inputs.parameters)

    def warn_of_shocks(self, final: Array, parameters: list[float]) -> None:
        run = self._run
        is_damped = run.is_limited or run.epsilon >= run.dt / 2 or run.scheme.order == 1
        if is_damped or not run.model.is_uniform:
            return
        with self._sweeps.team.together():
            if cell := unresolved_shock(self.analysis, run, final, parameters):
                x = run.grid.x[self._sweeps.slab[0] + cell[0]]
                warn(
                    f"The run ends with a shock near x = {x:.4g} that the grid does not resolve. "
                    "Without a limiter, the gradient through it may be wrong, even in sign, on any "
                    "grid. Use a symlmm.BalanceLaw, and compile it with no scheme and limiter=True."
                )

    @property
    def may_leave_trails(self) -> bool:
        """The limited trapezoidal rule damps nothing behind a shock."""
        run = self._run
        return run.is_limited and run.epsilon < run.dt / 2 and not isinstance(run.scheme, Relaxed)

    def warn_of_trails(self, snapshots: Array, probed: Indices, parameters: list[float]) -> None:
        """`snapshots` are of the populations, and `probed` the gauges' cells."""
        run, (first, count) = self._run, self._sweeps.slab
        cells = probed[(first <= probed[:, 0]) & (probed[:, 0] < first + count)]
        cells[:, 0] -= first
        has_shocks = not run.model.is_uniform  # whose waves are not known here
        for state in map(self.moments, snapshots):
            has_shocks = has_shocks or bool(unresolved_shock(self.analysis, run, state, parameters))
            if has_shocks and len(found := zigzags(state, cells)):
                warn(
                    "The trapezoidal rule has left a zigzag under the gauge near x = "
                    f"{run.grid.x[first + found[0, 0]]:.4g}, as it does behind a shock. The "
                    "reading's derivatives may be wrong, even in sign, on any grid. Use a "
                    "symlmm.BalanceLaw, and compile it with no scheme, no epsilon and no steps."
                )
                return

    def blow_up(self, what: str, inputs: RunInputs) -> IntegrationError:
        model, states = self._run.model, self._with_inflows(inputs)
        if not np.isfinite(states).all():
            return IntegrationError(f"{what} An inflow is NaN or infinite at some time of the run.")
        advice = "Is the model's speed above that of every wave, in all places?"
        if model.is_uniform:
            found = None
            if self.analysis.is_defined(states, inputs.parameters):
                found = self.analysis.analyse(states, inputs.parameters, modes=32)
            advice = self.analysis.advice(found)
        if model.source or self._sweeps.kernel.has_running_cost:
            advice += " Also look at the source and running cost: they need finite derivatives."
        return IntegrationError(f"{what} {advice}")

    def _with_inflows(self, inputs: RunInputs) -> Array:
        """The initial states, and a few of those that flow in, as columns; NaN where undefined."""
        run, model = self._run, self._run.model
        states = [self.conserved(inputs.fields).reshape(len(model.conserved), -1)]
        low, high = run.grid.lower[-1], run.grid.upper[-1]
        point = dict(zip(model.parameters, map(sp.Float, inputs.parameters), strict=True))
        for side, values in self._inflows:
            for share in (0.0, 0.19, 0.5, 0.77, 1.0):
                point[side.time] = point[model.setting.time] = sp.Float(share * run.horizon)
                point[side.position] = sp.Float(low + share * (high - low))
                if formulas.used(sp.Tuple(*values.values())) <= point.keys():
                    numbers = [sp.sympify(v.xreplace(point)).evalf() for v in values.values()]
                    reals = np.array([float(n) if n.is_real else np.nan for n in numbers])
                    states.append(reals if model.conserved[0] in values else self.moments(reals))
        return np.column_stack(states) if self._inflows else states[0]
