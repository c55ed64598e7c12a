"""From the populations that arrive in a cell to its state, which a source makes implicit."""

from collections.abc import Mapping, Sequence

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import derivative, symbols
from symlmm.codegen.program import Loop, Program
from symlmm.relaxation.engine.derivation.lowered import (
    AHEAD,
    IMPLICIT,
    LATE,
    OPENS,
    LoweredModel,
)

_NEWTON_STEPS = 2
_SOLVED = sp.Rational(1, 100)  # a further Newton step may change the state by this share


class CellState:
    """The arriving populations are `lead` times what the sources `arriving` give in C.

    Between the first stage and the last, they hold only their distance from the steady state's.
    `implicit` and `explicit` are what the source adds to the state in this step and in the next.
    """

    def __init__(
        self, model: LoweredModel, lead: sp.Expr, arriving: Sequence[sp.Expr], is_regular: bool
    ) -> None:
        self._model, self._lead, self.program = model, lead, (program := Program())
        self._f = [program.read(f"f{j}", source) for j, source in enumerate(arriving)]
        for k, row in enumerate(model.data):
            program.read(row.name, sp.Symbol(f"data[{k} * size + i]"))
        self._opens = sp.S.Zero if is_regular else OPENS
        self._steady = program.define(model.steady)
        self._sourced = [k for k, value in enumerate(model.source) if value != 0]
        self._moments = moments = lead * model.moments * sp.Matrix(self._f)
        self.taped = [
            program.define(
                [moment + (1 - self._opens) * self._steady[k]],
                f"arrived{k}" if k in self._sourced else f"u{k}",
            )[0]
            for k, moment in enumerate(moments)
        ]
        self._arrived = list(self.taped)
        self.implicit, self.explicit = [sp.S.Zero] * len(moments), [sp.S.Zero] * len(moments)
        self.solve_margins: list[sp.Expr] = []  # not negative where the state has been found
        if self._sourced:
            self._solve()

    def _solve(self) -> None:
        """u = arrived + I S(u), by Newton steps on S. docs/method.md explains the weights."""
        model, program, sourced = self._model, self.program, self._sourced
        unknown = [model.u[k] for k in sourced]
        source = sp.Matrix([model.source[k] for k in sourced])
        jacobian = sp.Matrix([[derivative(value, u) for u in unknown] for value in source])
        offset = sp.Matrix(program.define(model.steady_source[k] for k in sourced))
        state = {u: self._arrived[k] for u, k in zip(unknown, sourced, strict=True)}
        slopes = self._at(jacobian, state)
        (stiffness,) = program.define([functions.Larger(AHEAD, LATE) * slopes.trace()])
        (kept,) = program.define([1 / (1 + stiffness**2) if model.looks_ahead else 1], "kept")
        (weight,) = program.define([IMPLICIT + (1 - kept) * LATE])
        rates, steps = sp.zeros(len(sourced), 1), _NEWTON_STEPS if jacobian.has(*unknown) else 1
        for step in range(steps):
            if step:
                slopes = self._at(jacobian, state)
            matrix = sp.eye(len(sourced)) - weight * slopes
            change = self._solved(matrix, self._at(source, state) - offset - rates)
            rates = sp.Matrix(
                program.define(rates + change, "rate{}" if step == steps - 1 else None)
            )
            state = {
                u: program.define(
                    [self._arrived[k] + weight * rate], u.name if step == steps - 1 else None
                )[0]
                for u, k, rate in zip(unknown, sourced, rates, strict=True)
            }
        if steps > 1:  # so that what follows need not wait for three divisions in a row
            # What is alike in all cells, such as rain, is worked out before the loop instead.
            self.taped += [value for value in (kept, *rates) if program.loop([value]).lines]
        for k, rate in zip(sourced, rates, strict=True):
            self.implicit[k] = weight * rate
            self.explicit[k] = kept * AHEAD * rate if model.looks_ahead else sp.S.Zero
        if steps > 1:
            left = weight * self._solved(matrix, self._at(source, state) - offset - rates)
            size = functions.Magnitude
            self.solve_margins = program.define(
                _SOLVED * (size(u) + size(self._arrived[k]) + size(weight * offset[j]))
                - size(left[j])
                for j, (u, k) in enumerate(zip(unknown, sourced, strict=True))
            )

    def _at(self, values: sp.Matrix, state: Mapping[sp.Symbol, sp.Expr]) -> sp.Matrix:
        return sp.Matrix(*values.shape, self.program.define(values.xreplace(state)))

    def _solved(self, matrix: sp.Matrix, right: sp.Matrix) -> sp.Matrix:
        """By Gauss and Jordan, a line at a time. SymPy's own solve nests ever deeper formulas."""
        rows = self._at(matrix.row_join(right), {})
        for k in range(rows.rows):
            rows[k, :] = self._at(rows[k, :] / rows[k, k], {})
            for other in range(rows.rows):
                if other != k:
                    rows[other, :] = self._at(rows[other, :] - rows[other, k] * rows[k, :], {})
        return rows[:, -1]

    @property
    def stored(self) -> list[sp.Expr]:
        """The moments of the populations that the cell passes on, from what is on the tape."""
        parts = zip(self._arrived, self.implicit, self.explicit, self._steady, strict=True)
        return self.program.define(arrived + a + b - steady for arrived, a, b, steady in parts)

    def pullback(self, multipliers: Sequence[sp.Expr], values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """For each of the adjoint's fields: populations, parameters, rows and signals."""
        model = self._model
        return self.program.pullback(
            multipliers, values, [*self._f, *model.carried, *model.signals]
        )

    def from_tape(self, results: Sequence[sp.Expr], row: str = "tape[{} * size + i]") -> Loop:
        rows = symbols(row, len(self.taped))
        return self.program.loop(results, dict(zip(self.taped, rows, strict=True)))
