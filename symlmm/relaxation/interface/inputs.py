"""The door for inputs: users' dicts in, checked arrays out; and results as dicts again."""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.arguments import BySymbol
from symlmm.codegen.jumps import warn_of_jumps
from symlmm.errors import InputError
from symlmm.native.machine import readable_size
from symlmm.relaxation.engine.cost import Cost, Density
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.values import Fields, RunInputs
from symlmm.relaxation.statement.grid import Grid, field
from symlmm.relaxation.statement.model import StatedModel
from symlmm.types import Array, Formula, Indices, Inputs, Numbers, Variable

Snapshots: TypeAlias = ArrayLike | None  # True, a count or times


class InputChecker:
    def __init__(self, model: StatedModel, grid: Grid) -> None:
        self._model, self._grid = model, grid
        self._known = dict.fromkeys((*model.conserved, *model.parameters, *model.populations))
        self._densities: dict[tuple[sp.Expr, tuple[Variable, ...]], Density] = {}

    def run_inputs(self, inputs: Inputs, data: Collection[Variable] = ()) -> RunInputs:
        known = self._known | dict.fromkeys(data) if data else self._known
        arguments.keyed(inputs, "the inputs", known)
        arrays = {key: self._stack([key], inputs, "The data")[0] for key in data}
        fields = self._fields(inputs, "The initial", complete=True)
        return RunInputs(fields=fields, parameters=self._parameters(inputs), data=arrays)

    def with_cost(
        self, inputs: Inputs, target: Inputs | None, cost: Formula | None
    ) -> tuple[RunInputs, Cost]:
        """Keys of `inputs` that only the cost knows are its data."""
        model, density = self._model, None
        data: tuple[Variable, ...] = ()
        if cost is not None:
            cost = formulas.expression(cost, "cost")
            wanted = formulas.used(cost) - self._known.keys()
            data = tuple(key for key in arguments.keyed(inputs, "the inputs") if key in wanted)
            if (cost, data) not in self._densities:
                self._densities[cost, data] = Density(model, cost, data)
            density = self._densities[cost, data]
            warn_of_jumps(density.jumps)
        checked = self.run_inputs(inputs, data)
        if target is not None and arguments.keyed(target, "target", model.conserved):
            values = self._stack(model.conserved, target, "The target")
            tracked = [key in target for key in model.conserved]
            return checked, Cost(target=values, tracked=tracked, density=density)
        if density is None:
            raise InputError("There is no cost: give target={u: values}, cost=<density>, or both.")
        return checked, Cost(target=None, tracked=[], density=density)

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
        return Fields(form=form, keys=keys, values=self._stack(keys, given, role))

    def _stack(self, keys: Sequence[Variable], given: Inputs, role: str) -> Array:
        """These entries of `given`, 0 where absent. It may be the user's own memory."""
        first = given.get(keys[0])
        if len(keys) == 1 and type(first) is np.ndarray and _is_plain(first, self._grid):
            stack = first[None]
        else:
            fields = [field(self._grid, given.get(key, 0.0), f"{role} {key}") for key in keys]
            stack = np.array(fields, order="C")
        if np.count_nonzero(np.isfinite(stack)) < stack.size:  # printing a key is slow
            for key, values in zip(keys, stack, strict=True):
                arguments.finite(values, f"{role} {key}")
        return stack

    def _parameters(self, given: Inputs) -> list[float]:
        return [
            arguments.number(given[key], f"The parameter {key}") if key in given else default
            for key, default in self._model.parameters.items()
        ]


def _is_plain(values: Array, grid: Grid) -> bool:
    """Whether the kernel can read an array as it is."""
    flags = values.flags
    is_dense = flags.c_contiguous and flags.aligned
    return is_dense and values.shape == grid.shape and values.dtype == np.float64


def by_symbol(model: StatedModel, inputs: RunInputs) -> BySymbol[Numbers]:
    values: BySymbol[Numbers] = BySymbol(zip(inputs.fields.keys, inputs.fields.values, strict=True))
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
    fields = len(run.model.populations) + len(run.model.conserved)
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
