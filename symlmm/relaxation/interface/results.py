"""What a relaxation solver returns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.data.measurement import Measurement
from symlmm.drawing import label
from symlmm.errors import InputError, SymlmmError, UnknownKeyError, warn
from symlmm.formulas import used
from symlmm.optimize.fitting.estimates import excess_of
from symlmm.optimize.fitting.optimum import FittedOptimum
from symlmm.optimize.outcome import Outcome
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.interface.pictures import figures, film
from symlmm.relaxation.interface.pictures.scenes import Shore
from symlmm.relaxation.interface.readings import GaugeArray, Readings
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.model import StatedModel
from symlmm.results import Result
from symlmm.types import Array, Inputs, Numbers, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_CHEAP = 128  # unknowns, whose error bars take no longer than an iteration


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
        shore: Shore | None = None,
    ) -> None:
        super().__init__(values)
        self.grid, self.t, self.snapshots = grid, t, snapshots or _NotRecorded("snapshots")
        self.gauges = readings or _NotRecorded("gauges")
        self.gauge_times = gauges.times if gauges else np.empty(0)
        self._places = gauges.places if gauges else np.empty((0, grid.dimension))
        self._shown, self._splines, self._is_adjoint = shown, splines, is_adjoint
        self._shore = shore

    def control(self, key: Variable, times: ArrayLike) -> Array:
        """A control's values at these times: [time], or [time, cell…] if it is one of space too."""
        return self._splines(key, times)

    def plot(self) -> "Figure":
        """A matplotlib figure of the conserved variables, and of any snapshots and gauges."""
        last = {key: self[key] for key in self._shown}
        gauges = figures.GaugeCurves(self._places, self.gauge_times, self.gauges)
        return figures.run(
            self.grid, last, self.t, self.snapshots, gauges, self._is_adjoint, self._shore
        )

    def animate(self, path: str | PathLike[str], *, fps: int = 15) -> Path:
        """Write the snapshots as a film: a .gif, a .html page, or with ffmpeg a .mp4."""
        if not self.snapshots:
            raise InputError("This run has no snapshots to animate; ask for them with snapshots=.")
        if not isinstance(path, str | PathLike):
            raise InputError(f"path must be a file's name, not {path!r:.60}.")
        frames = {k: self.snapshots[k] for k in self._shown}
        rate = arguments.integer(fps, "fps", 1, 240)
        film.write(Path(path), rate, self.grid, self.t, frames, self._shore)
        return Path(path)


class RelaxationGradient(Result[Numbers]):
    """`grad.cost`, and `grad[key]`, its derivative by each entry of an input or by a parameter."""

    def __init__(self, values: BySymbol[Numbers], cost: float) -> None:
        self._values, self.cost = values, cost


class RelaxationSensitivities(Result[BySymbol[Array]]):
    """`found[u][key]` is the derivative of the gauges' readings of u, as [time, gauge].

    For a control, its coefficients are a further axis. The times are `found.gauge_times`.
    """

    def __init__(self, values: BySymbol[BySymbol[Array]], gauges: GaugeArray) -> None:
        super().__init__(values)
        self.gauge_times, self._places = gauges.times, gauges.places

    def plot(self) -> "Figure":
        """A matplotlib figure of how much each gauge feels each input: its root mean square."""
        return figures.sensitivities(self._places, self)


@dataclass(frozen=True, kw_only=True)
class GridError:
    errors: BySymbol[Numbers]
    order: float  # at which they fall with the cells' width
    doubt: str | None


class RelaxationOptimum(FittedOptimum[RelaxationRun]):
    """Also holds:

    fitted  for each measurement, the model's value at its times
    runs    one for each experiment, of which `run` is the first
    """

    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol[Numbers],
        *,
        runs: Sequence[RelaxationRun],
        guess: BySymbol[Array],
        target: BySymbol[Array],
        measurements: Sequence[Measurement],
        fitted: list[Array],
        formulas: Mapping[Variable, sp.Expr],
    ) -> None:
        super().__init__(outcome, values, runs[0])
        self.runs, self.fitted, self._measurements = runs, fitted, measurements
        self._guess, self._target, self._formulas = guess, target, formulas
        self._refiner: Callable[[RelaxationOptimum], GridError] | None = None

    @cached_property
    def _refined(self) -> GridError:
        if self._refiner is None:
            raise InputError("A pickled optimum has a grid_error only if that was read before.")
        return self._refiner(self)

    @property
    def grid_error(self) -> BySymbol[Numbers]:
        """By unknown: how far it is from what an endlessly fine grid would give.

        It is worked out when first read, by the same search on twice the cells along each axis.
        """
        if doubt := self._refined.doubt:
            warn(f"The grid's error is in doubt. {doubt}")
        return BySymbol(self._refined.errors)

    def summary(self) -> str:
        """A table of the estimates, with their standard errors and the grid's."""
        try:
            columns, remarks = {"grid error": self._refined.errors}, [self._refined.doubt]
        except SymlmmError as error:
            columns, remarks = {}, [f"The grid's error is not known. {error}"]
        try:
            lines = [self._estimates.table(columns), *(self._on_cells() if columns else ())]
        except InputError as error:
            lines = [*self._without_error_bars(columns), str(error)]
        return "\n".join(filter(None, [*lines, *remarks, f"Cost {self.cost:.7g}. {self.message}"]))

    def _on_cells(self) -> list[str]:
        """How many would bring the grid's error to half the standard error."""
        with np.errstate(all="ignore"):
            ratios = {
                key: float(np.nan_to_num(np.sqrt(np.nanmean(np.square(error / self.stderr[key])))))
                for key, error in self._refined.errors.items()
                if not np.isnan(self.stderr[key]).all()
            }
        if not (larger := [key for key, ratio in ratios.items() if ratio > 1]):
            return []
        factor = (2 * max(ratios.values())) ** (1 / self._refined.order)
        cells = " × ".join(f"{float(f'{factor * n:.2g}'):,.0f}" for n in self.run.grid.shape)
        return [
            f"The grid's error exceeds the standard error of {arguments.listing(larger)}, by up to "
            f"{max(ratios.values()):.3g} times. About {cells} cells would do."
        ]

    def _without_error_bars(self, columns: Mapping[str, BySymbol[Numbers]]) -> list[str]:
        lines = []
        for key in self._guess:
            low, high = np.min(self[key]), np.max(self[key])
            line = f"{key}: {low:.6g}" + f" to {high:.6g}" * int(high > low)
            lines.append(
                line + "".join(f", {name} {np.max(c[key]):.3g}" for name, c in columns.items())
            )
        pairs = zip(self._measurements, self.fitted, strict=True)
        known = [
            m.weights * (f - m.values) ** 2 for m, f in pairs if isinstance(m.sigma, np.ndarray)
        ]
        return lines + excess_of(sum(map(np.sum, known)), sum(map(np.count_nonzero, known))) * bool(
            known
        )

    def __getstate__(self) -> dict[str, object]:
        """A large fit's error bars are kept only if they were read before."""
        if sum(like.size for like in self._guess.values()) > _CHEAP and "_estimates" not in vars(
            self
        ):
            why = "A large pickled optimum has error bars only if they were read before."
            return vars(self) | {"_estimator": None, "_refiner": None, "_why_no_estimates": why}
        return super().__getstate__() | {"_refiner": None}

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
            if run._shore and key == run._shore.depth and key not in self._target:
                panels[-1] = figures.state(run.grid, "", "the horizon", run[key], run._shore, -1)
        numbers = {key: self[key] for key, guess in self._guess.items() if not guess.ndim}
        return figures.optimum(panels, numbers, self.history)


def restated(inputs: Inputs, model: StatedModel, freed: Collection[Variable] = ()) -> Inputs:
    """What an optimum was given as formulas follows them again, unless it is now `freed`."""
    if not isinstance(inputs, RelaxationOptimum):
        return inputs
    known, stated = {*model.setting.declared}, inputs._formulas.items()
    return {**inputs, **{key: f for key, f in stated if key not in freed and used(f) <= known}}
