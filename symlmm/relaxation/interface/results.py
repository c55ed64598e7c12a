"""What a relaxation solver returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.data.measurement import Measurement
from symlmm.drawing import label
from symlmm.errors import UnknownKeyError
from symlmm.optimize.outcome import Optimum, Outcome
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.interface import figures
from symlmm.relaxation.interface.readings import GaugeArray, Readings
from symlmm.relaxation.statement.grid import Grid
from symlmm.results import Result
from symlmm.types import Array, Numbers, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _NotRecorded(BySymbol[Array]):
    def __init__(self, what: str) -> None:
        self._what = what

    def __missing__(self, key: Variable) -> Array:
        raise UnknownKeyError(f"This run has no {self._what}; ask for them with {self._what}=.")


class Splines:
    """The controls of a run."""

    def __init__(self, run: Discretization, coefficients: Mapping[Variable, Array]) -> None:
        self.horizon, self.coefficients = run.horizon, BySymbol(coefficients)
        self._basis = run.basis if coefficients else None

    def __call__(self, key: Variable, times: ArrayLike) -> Array:
        coefficients = self.coefficients[key]
        assert self._basis is not None
        shares = arguments.times(times, "times", self.horizon) / self.horizon
        return self._basis.values(coefficients, shares)


class RelaxationRun(Result[Numbers]):
    """`run[u]` is a conserved variable or a population where the sweep ends.

    If snapshots were asked for, `run.snapshots[u][k]` is the same at the time `run.t[k]`. With
    gauges, `run.gauges[u][k, g]` is gauge g's reading at `run.gauge_times[k]`; the key may also be
    a field, or a formula such as h + b.
    """

    def __init__(
        self,
        values: Mapping[Variable, Numbers],
        *,
        grid: Grid,
        t: Array,
        snapshots: Mapping[Variable, Array] | None,
        shown: Sequence[Variable],
        splines: Splines,
        gauges: GaugeArray | None = None,
        readings: Readings | None = None,
        is_adjoint: bool = False,
    ) -> None:
        super().__init__(values)
        self.grid, self.t, self.snapshots = grid, t, snapshots or _NotRecorded("snapshots")
        self.gauges = readings or _NotRecorded("gauges")
        self.gauge_times = gauges.times if gauges else np.empty(0)
        self._places = gauges.places if gauges else np.empty((0, grid.dimension))
        self._shown, self._splines, self._is_adjoint = shown, splines, is_adjoint

    def control(self, key: Variable, times: ArrayLike) -> Array:
        """A control's values at these times: [time], or [time, cell…] if it is one of space too."""
        return self._splines(key, times)

    def plot(self) -> "Figure":
        """A matplotlib figure of the conserved variables, and of any snapshots and gauges."""
        last = {key: self[key] for key in self._shown}
        gauges = figures.GaugeCurves(self._places, self.gauge_times, self.gauges)
        return figures.run(self.grid, last, self.t, self.snapshots, gauges, self._is_adjoint)


class RelaxationGradient(Result[Numbers]):
    """`grad.cost`, and `grad[key]`, its derivative by each entry of an input or by a parameter."""

    def __init__(self, values: BySymbol[Numbers], cost: float) -> None:
        self._values, self.cost = values, cost


class RelaxationOptimum(Optimum[RelaxationRun]):
    """`fitted[k]` is the model's value at each time of measurement k."""

    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol[Numbers],
        *,
        run: RelaxationRun,
        guess: BySymbol[Array],
        target: BySymbol[Array],
        measurements: Sequence[Measurement],
        fitted: list[Array],
    ) -> None:
        super().__init__(outcome, values, run)
        self.fitted, self._measurements = fitted, measurements
        self._guess, self._target = guess, target

    def plot(self) -> "Figure":
        """A matplotlib figure of the controls, the fit to a target or to gauges, and the cost."""
        run, splines = self.run, self.run._splines
        times = np.linspace(0, splines.horizon, 401)
        panels = [
            figures.control(run.grid, key, times, splines(key, times))
            if key in splines.coefficients
            else figures.field(run.grid, f"control {label(key)}", self[key], {"guess": guess})
            for key, guess in self._guess.items()
            if guess.ndim
        ]
        panels += map(figures.fit, self._measurements, self.fitted)
        for key in self._target if self._measurements else run._shown:
            beside = {"target": self._target.get(key)}
            panels.append(figures.field(run.grid, f"{label(key)} at the horizon", run[key], beside))
        numbers = {key: self[key] for key, guess in self._guess.items() if not guess.ndim}
        return figures.optimum(panels, numbers, self.history)
