"""From the populations that arrive in a cell to its state, which a source makes implicit."""

from collections.abc import Mapping, Sequence

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import derivative
from symlmm.relaxation.engine.derivation.elimination import solved
from symlmm.relaxation.engine.derivation.kinetic.system import (
    AHEAD,
    IMPLICIT,
    LATE,
    OPENS,
    LoweredSystem,
)
from symlmm.relaxation.engine.derivation.tape import TapedCell

_NEWTON_STEPS = 2
_SOLVED = sp.Rational(1, 100)  # a further Newton step may change the state by this share


class CellState(TapedCell):
    """The arriving populations are `lead` times what the sources `arriving` give in C.

    Between the first stage and the last, they hold only their distance from the steady state's.
    `implicit` and `explicit` are what the source adds to the state in this step and in the next.
    """

    def __init__(
        self, model: LoweredSystem, lead: sp.Expr, arriving: Sequence[sp.Expr], is_regular: bool
    ) -> None:
        super().__init__(model, "f", arriving)
        self._model, self._lead, program = model, lead, self.program
        self._opens = sp.S.Zero if is_regular else OPENS
        self._steady = program.define(model.steady)
        self._sourced = [k for k, value in enumerate(model.source) if value != 0]
        self._moments = moments = lead * model.moments * sp.Matrix(self.fields)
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
            change = solved(program, matrix, self._at(source, state) - offset - rates)[0]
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
            left = weight * solved(program, matrix, self._at(source, state) - offset - rates)[0]
            size = functions.Magnitude
            self.solve_margins = program.define(
                _SOLVED * (size(u) + size(self._arrived[k]) + size(weight * offset[j]))
                - size(left[j])
                for j, (u, k) in enumerate(zip(unknown, sourced, strict=True))
            )

    def _at(self, values: sp.Matrix, state: Mapping[sp.Symbol, sp.Expr]) -> sp.Matrix:
        return sp.Matrix(*values.shape, self.program.define(values.xreplace(state)))

    @property
    def stored(self) -> list[sp.Expr]:
        """The moments of the populations that the cell passes on, from what is on the tape."""
        parts = zip(self._arrived, self.implicit, self.explicit, self._steady, strict=True)
        return self.program.define(arrived + a + b - steady for arrived, a, b, steady in parts)
