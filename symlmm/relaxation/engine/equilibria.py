"""A balance law's populations, where the relaxed scheme runs: they are its state's equilibria."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.arguments import BySymbol
from symlmm.codegen.numeric import evaluated
from symlmm.relaxation.engine.cell_data import CellData
from symlmm.relaxation.engine.costs.density import compiled
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.statement.setting import underived
from symlmm.types import Array, Variable


class WithEquilibria(Mapping[Variable, Array]):
    """Conserved variables and populations. The latter are worked out when asked for."""

    def __init__(
        self,
        states: BySymbol[Array],
        equilibria: Mapping[Variable, sp.Expr],
        others: Mapping[Variable, Array | float],
    ) -> None:
        self._keys, self._known = dict.fromkeys((*states, *equilibria)), states
        self._equilibria, self._values = equilibria, {**others, **states}

    def __getitem__(self, key: Variable) -> Array:
        if key in self._equilibria and key not in self._known:
            like = next(iter(self._known.values()))
            self._known[key] = evaluated(self._equilibria[key], self._values) + np.zeros_like(like)
        return self._known[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Variable]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


class Equilibria:
    def __init__(self, run: Discretization, cells: CellData) -> None:
        self._run, self._cells, self._model = run, cells, (model := run.model)
        self._formulas = dict(zip(model.populations, model.equilibrium, strict=True))
        others = formulas.used(sp.Tuple(*model.equilibrium)) - {*model.conserved, *model.parameters}
        self._controls, self._rows = sp.sift(
            sorted(others - {model.setting.time}, key=str),
            lambda key: underived(key) in model.controls,
            binary=True,
        )

    def keyed(self, states: Array, inputs: RunInputs, times: Array | float) -> WithEquilibria:
        """`states` is [variable, time, cell…], or [variable, cell…] at one time."""
        model = self._model
        others: dict[Variable, Array | float] = {}
        others.update(zip(model.parameters, inputs.parameters, strict=True))
        if not model.is_uniform:
            for key, values in self.beside_the_state(inputs, np.atleast_1d(times)).items():
                others[key] = values[0] if values.ndim == states.ndim else values
        keyed = BySymbol(zip(model.conserved, states, strict=True))
        return WithEquilibria(keyed, self._formulas, others)

    def pull_back(
        self, weights: Array, final: Array, inputs: RunInputs
    ) -> tuple[Array, Array, dict[Variable, Array]]:
        """The derivatives of Σ weights · populations by the final state, parameters and data."""
        model, horizon = self._model, np.array([self._run.horizon])
        others = self.beside_the_state(inputs, horizon)
        total = sp.Add(*(f * value for f, value in self._formulas.items()))
        keys = (*model.conserved, *others, *model.populations)
        given = [*final, *(np.broadcast_to(v, (1, *final[0].shape))[0] for v in others.values())]
        found = compiled(total, keys, model.setting.parameters)(
            [*given, *weights], inputs.parameters
        )
        by = dict(zip(keys, found.by_fields, strict=True))
        by_data = {key: np.zeros(values.shape) for key, values in inputs.data.items()}
        self._cells.pull_back(self._rows, [by[key] for key in self._rows], by_data)
        for key in self._controls:
            share = by[key] if underived(key) in model.setting.spread else by[key].sum()
            by_data[underived(key)] += np.multiply.outer(self._weights(key, horizon)[0], share)
        return found.by_fields[: len(final)], found.by_parameters, by_data

    def beside_the_state(self, inputs: RunInputs, times: Array) -> dict[Variable, Array]:
        """What else the flux holds, as [time, cell…] or [cell…]."""
        rows: Sequence[Array] = self._cells.rows(self._rows, inputs.data)
        found = {key: row.copy() for key, row in zip(self._rows, rows, strict=True)}
        series = {self._model.setting.time: times}
        for key in self._controls:
            series[key] = np.tensordot(self._weights(key, times), inputs.data[underived(key)], 1)
        even = (-1, *[1] * self._model.dimension)
        return found | {key: v.reshape(even) if v.ndim == 1 else v for key, v in series.items()}

    def _weights(self, key: Variable, times: Array) -> Array:
        """Of a control's coefficients, as [time, coefficient]."""
        basis, horizon = self._run.basis, self._run.horizon
        order = len(key.variables) if isinstance(key, sp.Derivative) else 0
        return basis.values(np.eye(basis.size), times / horizon, order) / horizon**order
