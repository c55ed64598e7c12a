"""Either kind of solver as a map between tuples of arrays, with its pullback."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.arguments import BySymbol, Item
from symlmm.errors import InputError
from symlmm.ode.interface.solver import ControlSolver
from symlmm.relaxation.interface.readings import gauge_array
from symlmm.relaxation.interface.solver import RelaxationSolver
from symlmm.results import Result
from symlmm.types import Array, Numbers, Variable

Solver: TypeAlias = ControlSolver | RelaxationSolver
Given = TypeVar("Given", bound=ArrayLike)


class Final(Result[Item]):
    """`final[x]` is a state or conserved variable at the horizon; an ODE's also has `cost`.

    With experiments, `final[x]` holds one value for each.
    With gauges, `final.gauges[u]` holds their readings as [time, gauge].
    """

    def __init__(
        self, keys: Sequence[Variable], arrays: Sequence[Item], has_gauges: bool = False
    ) -> None:
        super().__init__(BySymbol(zip(keys, arrays, strict=False)))
        self._arrays = tuple(arrays)
        if len(arrays) > len(keys) and has_gauges:
            self.gauges = Final(keys, arrays[len(keys) :])
        elif len(arrays) > len(keys):
            self.cost = arrays[-1]

    def __getitem__(self, key: Variable | str) -> Item:
        """Names serve too, as they do among the inputs."""
        return self._values[{str(symbol): symbol for symbol in self}.get(key, key)]

    def __repr__(self) -> str:
        return f"<Final of {arguments.listing(self)}>"


class Bridge:
    def __init__(
        self, solver: Solver, gauges: ArrayLike | None = None, gauge_times: ArrayLike | None = None
    ) -> None:
        self._solver, self.gauges = solver, None
        controls: dict[Variable, tuple[int, ...]] = {}
        shape: tuple[int, ...]
        if isinstance(solver, ControlSolver):
            if gauges is not None or gauge_times is not None:
                raise InputError("Gauges are for balance laws; an ODE takes measurements.")
            problem, shape = solver.problem, (solver.coefficient_count,)
            self.outputs, self._defaults = problem.states, problem.parameters
            fields = problem.controls
            runs = (len(problem.experiments),) * bool(problem.experiments)
            self.output_shapes: list[tuple[int, ...]] = [*[runs] * len(self.outputs), ()]
        elif isinstance(solver, RelaxationSolver):
            model, shape = solver.model, solver.local_grid.shape
            self.outputs, self._defaults = model.conserved, model.parameters
            fields = (*model.conserved, *model.populations, *model.fields)
            for q in model.controls:
                controls[q] = (solver.coefficient_count, *shape * (q in model.setting.spread))
            self.gauges = gauge_array(solver._run, gauges, gauge_times, solver._backend.limit)
            shapes = [shape, self.gauges.layout] if self.gauges else [shape]
            self.output_shapes = [each for each in shapes for _ in self.outputs]
        else:
            raise InputError(
                f"Expected a solver, which is what compile() returns, not {solver!r:.60}."
            )
        self._shapes = dict.fromkeys(fields, shape) | controls | dict.fromkeys(self._defaults, ())
        self._names = {str(key): key for key in self._shapes}

    def read(self, inputs: Mapping[Variable | str, Given]) -> dict[Variable, Given | Array]:
        """The inputs by symbol. Arrays stay as they are, since they may be traced."""
        given: dict[Variable, Given | Array] = {
            self._names.get(key, key): value
            for key, value in arguments.keyed(inputs, "the inputs").items()
        }
        arguments.keyed(given, "the inputs", self._shapes)
        for key, value in given.items():
            if arguments.is_function(value):
                raise InputError(
                    f"Here the input {key} must be a number or an array, not a function."
                )
            if not hasattr(value, "shape") and not isinstance(value, list | tuple):
                given[key] = arguments.reals(value, f"The input {key}")
        return given

    def shape(self, key: Variable, given: Sequence[int]) -> tuple[int, ...]:
        """The shape to which an input is broadcast."""
        if tuple(given) not in ((), self._shapes[key]):
            raise InputError(
                f"The input {key} has shape {tuple(given)}; "
                f"give a number or shape {self._shapes[key]}."
            )
        return self._shapes[key]

    def forward(self, keys: Sequence[Variable], arrays: Sequence[Array]) -> list[Numbers]:
        inputs = dict(zip(keys, arrays, strict=True))
        if isinstance(self._solver, ControlSolver):
            finals, cost = self._solver._finals(inputs)
            return [*(row.reshape(self.output_shapes[0]) for row in finals.T), cost]
        final = self._solver._backend.simulate(inputs, None, self.gauges)
        readings = [final.gauges[key] for key in self.outputs] if self.gauges else []
        return [*(final[key] for key in self.outputs), *readings]

    def backward(
        self, keys: Sequence[Variable], arrays: Sequence[Array], weights: Sequence[Array]
    ) -> list[Numbers]:
        inputs = dict(zip(keys, arrays, strict=True))
        found: Mapping[Variable, Numbers]
        if isinstance(self._solver, ControlSolver):
            finals = np.column_stack(weights[:-1]).astype(np.float64)
            found = self._solver._pullback(inputs, finals, float(weights[-1]))
        else:
            count, terminal = len(self.outputs), dict(zip(self.outputs, weights, strict=False))
            seeded = (
                (self.gauges, np.reshape(weights[count:], (count, -1))) if self.gauges else None
            )
            found = self._solver._backend.pullback(inputs, terminal, seeded)
        return [found[key] for key in keys]
