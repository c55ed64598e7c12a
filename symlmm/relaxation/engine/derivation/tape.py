"""One cell as checks and gauges see it on the tape."""

from collections.abc import Sequence

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.program import Loop, Program
from symlmm.relaxation.engine.derivation.lowered import LoweredModel


class TapedCell:
    """Its program defines the model's u from the `arriving` fields, and from the cell's data."""

    taped: list[sp.Expr]

    def __init__(self, model: LoweredModel, name: str, arriving: Sequence[sp.Expr]) -> None:
        self.program, self._inputs = (program := Program()), [*model.carried, *model.signals]
        self.fields = [program.read(f"{name}{j}", source) for j, source in enumerate(arriving)]
        self.taped = list(self.fields)
        for k, row in enumerate(model.data):
            program.read(row.name, sp.Symbol(f"data[{k} * size + i]"))

    def pullback(self, multipliers: Sequence[sp.Expr], values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """For each of the adjoint's fields: populations, parameters, rows and signals."""
        return self.program.pullback(multipliers, values, [*self.fields, *self._inputs])

    def from_tape(self, results: Sequence[sp.Expr], row: str = "tape[{} * size + i]") -> Loop:
        rows = symbols(row, len(self.taped))
        return self.program.loop(results, dict(zip(self.taped, rows, strict=True)))
