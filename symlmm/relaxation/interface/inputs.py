"""The door for inputs: users' dicts in, checked arrays out; and results as dicts again."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol
from symlmm.codegen import expressions
from symlmm.codegen.jumps import moving_jumps, warn_of_jumps
from symlmm.data.experiment import Experiment
from symlmm.errors import InputError
from symlmm.formulas import used
from symlmm.native.machine import readable_size
from symlmm.relaxation.engine.costs.final import sum_of_squares
from symlmm.relaxation.engine.inversion.study import Case
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.values import Fields, InputFormulas, RunInputs
from symlmm.relaxation.statement.grid import Grid, field
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import Array, Indices, Inputs, Numbers, Value, Variable

Snapshots: TypeAlias = ArrayLike | None  # True, a count or times

_FLOAT = np.dtype(np.float64)


class InputChecker:
    def __init__(self, run: Discretization, grid: Grid) -> None:
        """`grid` is this process's part."""
        self._run, self._model, self._grid = run, (model := run.model), grid
        keys = (
            *model.conserved,
            *model.parameters,
            *model.populations,
            *model.fields,
            *model.controls,
        )
        self._known, self._shape = dict.fromkeys(keys), grid.shape

    def run_inputs(self, inputs: Inputs, data: Sequence[Variable] = ()) -> RunInputs:
        """`data` are the further fields that a cost reads."""
        model, known = self._model, self._known | dict.fromkeys(data) if data else self._known
        arguments.keyed(inputs, "the inputs", known)
        for key in (*model.fields, *model.controls):
            if key not in inputs:
                raise InputError(f"The inputs lack {key}; give a number, an array or a function.")
        stated = {
            key: value
            for key in (*model.fields, *model.conserved)
            if isinstance(value := inputs.get(key), sp.Basic) and not value.is_number
        }
        numbers = {**inputs, **dict.fromkeys(stated, 0.0)} if stated else inputs
        arrays = {key: self.stack([key], numbers, "The field")[0] for key in (*model.fields, *data)}
        for key in model.controls:
            arrays[key] = self._coefficients(key, inputs[key])
        fields = self._fields(numbers, "The initial", complete=True)
        found = RunInputs(fields=fields, parameters=self._parameters(inputs), data=arrays)
        if stated:
            checked = {key: self._formula(key, stated) for key in stated}
            found.formulas = InputFormulas(model.setting, checked, self._grid.mesh)
            found.formulas.fill(found)
            for key in stated:
                arguments.finite(found.arrays[key], f"The formula for {key}")
        return found

    def with_cases(
        self, inputs: Inputs, experiments: Sequence[Experiment], data: Sequence[Variable]
    ) -> tuple[RunInputs, list[Case]]:
        """What the inputs lack, they take from the first experiment."""
        cases = [self._case(inputs, each, data, k) for k, each in enumerate(experiments)]
        for first in experiments[:1]:
            own = (first.parameters | first.initial).items()
            inputs = {**{k: v for k, v in own if k not in self._model.parameters}, **inputs}
        return self.run_inputs(inputs, data), cases

    def _case(
        self, inputs: Inputs, experiment: Experiment, data: Sequence[Variable], k: int
    ) -> Case:
        model, name = self._model, f"experiment {k}"
        arguments.keyed(
            experiment.parameters, name, (*model.parameters, *model.fields, *model.controls, *data)
        )
        arguments.keyed(experiment.initial, f"the initial of {name}", model.conserved)
        own = {key: v for key, v in experiment.parameters.items() if key not in model.parameters}
        own |= experiment.initial
        if experiment.equilibrate is not None:
            raise InputError("equilibrate= is for ODEs. Start a flow from a run's final state.")
        return Case(
            inputs=self.run_inputs({**inputs, **own}, data),
            own=frozenset(own),
            parameters={key: v for key, v in experiment._scalars.items() if key not in own},
        )

    def warn_of_jumps(self, *inputs: RunInputs) -> None:
        """In their formulas, such as a layer whose depth is a parameter."""
        setting = self._model.setting
        stated = {f for each in inputs if each.formulas for f in each.formulas.formulas.values()}
        warn_of_jumps(
            moving_jumps(
                stated,
                lambda at: (
                    bool(used(at) & {*setting.parameters}) and not used(at) <= {*setting.parameters}
                ),
            )
        )

    def plain(self, given: Inputs | None) -> Array | None:
        """Their stack, finite or not, if they are dense arrays of just the conserved variables."""
        if type(given) is not dict or tuple(given) != self._model.conserved:
            return None
        for value in given.values():
            if type(value) is not np.ndarray or not _is_dense(value, self._shape):
                return None
        return value[None] if len(given) == 1 else np.array([*given.values()])

    def _formula(self, key: Variable, stated: Mapping[Variable, sp.Expr]) -> sp.Expr:
        setting, value = self._model.setting, stated[key]
        is_field = key in setting.fields
        known = (
            *(f for f in setting.fields if not (is_field and f in stated)),
            *setting.space,
            *setting.parameters,
        )
        advice = "Declare it in the model, or make a function of the formula with sympy.lambdify."
        if value.has(setting.time, *setting.controls) or setting.derivatives([value]):
            advice = "Such a formula cannot hold the time, a control or a field's derivative."
        elif is_field and any(field in stated for field in setting.fields if value.has(field)):
            advice = "A field's formula cannot hold a field that is a formula; write that out."
        return expressions.checked(
            value, f"the {'field' if is_field else 'initial'} {key}", known, advice
        )

    def _coefficients(self, key: Variable, value: Value) -> Array:
        basis, horizon, name = self._run.basis, self._run.horizon, f"The control {key}"
        setting, shape = self._model.setting, self._grid.shape
        if not arguments.is_function(value):
            return arguments.array(value, name, (basis.size, *shape * (key in setting.spread)))
        if key not in setting.spread:
            return basis.fitted(value, name, horizon)
        place = dict(zip(setting.space, self._grid.mesh, strict=True))
        moments = (place | {setting.time: np.full(shape, t)} for t in basis.sites * horizon)
        samples = [arguments.sample(value, name, *(at[x] for x in key.args)) for at in moments]
        return basis.interpolate(np.array(samples))

    def terminal(self, given: Inputs) -> Fields:
        arguments.keyed(given, "terminal", (*self._model.conserved, *self._model.populations))
        return self._fields(given, "The terminal", complete=False)

    def states(self, given: Inputs) -> tuple[Array, list[float]]:
        """Any number of states, on the grid or not, as columns; and the parameters."""
        keys = self._model.conserved
        arguments.keyed(given, "states", (*keys, *self._model.parameters))
        if missing := [key for key in keys if key not in given]:
            raise InputError(f"states lacks {arguments.listing(missing)}.")
        values = {str(key): given[key] for key in keys}
        if any(map(arguments.is_function, values.values())):
            values = {name: field(self._grid, value, name) for name, value in values.items()}
        shape = max((arguments.reals(v, name).shape for name, v in values.items()), key=len)
        flat = {name: arguments.array(v, name, shape).ravel() for name, v in values.items()}
        columns = np.array([arguments.vector(v, name) for name, v in flat.items()])
        return columns, self._parameters(given)

    def _fields(self, given: Inputs, role: str, complete: bool) -> Fields:
        conserved, populations = self._model.conserved, self._model.populations
        form, keys = Form.VARIABLES, conserved
        if not given.keys().isdisjoint(populations):
            form, keys = Form.POPULATIONS, populations
            if not given.keys().isdisjoint(conserved):
                raise InputError(
                    f"{role} fields must be conserved variables or populations, not both. To "
                    "continue a run, give {f: run[f] for f in model.populations}."
                )
        for key in keys:
            if complete and key not in given:
                raise InputError(
                    f"The inputs lack {key}; "
                    f"give an initial value for each of {arguments.listing(keys)}."
                )
        return Fields(form=form, keys=keys, values=self.stack(keys, given, role))

    def stack(self, keys: Sequence[Variable], given: Inputs, role: str) -> Array:
        """These entries of `given`, 0 where absent. It may be the user's own memory."""
        first = given.get(keys[0])
        if len(keys) == 1 and type(first) is np.ndarray and _is_dense(first, self._shape):
            stack = first[None]
        else:
            fields = [field(self._grid, given.get(key, 0.0), f"{role} {key}") for key in keys]
            stack = np.array(fields, order="C")
        if not math.isfinite(sum_of_squares(stack)):  # printing a key is slow
            for key, values in zip(keys, stack, strict=True):
                arguments.finite(values, f"{role} {key}")
        return stack

    def _parameters(self, given: Inputs) -> list[float]:
        return [
            arguments.number(given[key], f"The parameter {key}") if key in given else default
            for key, default in self._model.parameters.items()
        ]


def _is_dense(values: Array, shape: tuple[int, ...]) -> bool:
    """Whether the kernel can read an array as it is."""
    flags = values.flags
    return flags.c_contiguous and flags.aligned and values.shape == shape and values.dtype == _FLOAT


def by_symbol(model: StatedModel, inputs: RunInputs) -> BySymbol[Numbers]:
    values = BySymbol[Numbers](zip(inputs.fields.keys, inputs.fields.values, strict=True))
    values.update(zip(model.parameters, inputs.parameters, strict=True))
    values.update(inputs.data)
    return values


def levels_of(
    snapshots: Snapshots, run: Discretization, cells: int, limit: float
) -> Indices | None:
    """The levels that a user's `snapshots` asks for; None if there are none."""
    if snapshots is None or snapshots is False:
        return None
    times = None
    if snapshots is True:
        count = run.steps + 1
    elif arguments.is_single_number(snapshots):
        count = min(arguments.integer(snapshots, "snapshots", 2, 10**9), run.steps + 1)
    else:
        times = arguments.vector(snapshots, "snapshots")
        count = len(times)
        if times.min() < 0 or times.max() > run.horizon * (1 + 1e-12):
            raise InputError(f"The snapshots' times must lie between 0 and {run.horizon}.")
    fields = run.field_count + len(run.model.conserved)
    if (size := 8 * count * fields * cells) > limit:
        raise InputError(
            f"{count:,} snapshots need {readable_size(size)}, over the memory limit of "
            f"{readable_size(limit)}. Ask for fewer."
        )
    if times is None:
        return np.linspace(0, run.steps, count).round().astype(int)
    below = np.minimum(times / run.dt, run.steps - 1).astype(int)
    middle = (run.times(below) + run.times(below + 1)) / 2
    return np.unique(below + (times > middle))
