"""What a run watches: that positive quantities stay so, and that no wave is too fast."""

from dataclasses import dataclass
from typing import Literal

import sympy as sp

from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.limiter import raised
from symlmm.relaxation.engine.derivation.lowered import LoweredModel


@dataclass(frozen=True, kw_only=True)
class Check:
    kind: Literal["positive", "speed"]
    number: int  # of the positive quantity, or of the axis
    margin: sp.Expr  # which must not be negative


def checks(program: Program, model: LoweredModel) -> list[Check]:
    margins = program.define(raised(value, model) for value in model.positive)
    found = [Check(kind="positive", number=k, margin=margin) for k, margin in enumerate(margins)]
    if model.slowness:  # other models state velocities, and no bound on their waves
        for axis, (jacobian, speed) in enumerate(
            zip(model.jacobians, model.top_speeds, strict=True)
        ):
            margins = _root_margins(program, jacobian, speed)
            found += [Check(kind="speed", number=axis, margin=margin) for margin in margins]
    return found


def _root_margins(program: Program, matrix: sp.Matrix, bound: sp.Expr) -> list[sp.Expr]:
    """Real eigenvalues all lie within ±bound exactly if none of these is negative.

    They are the derivatives of the characteristic polynomial at the two ends. Its coefficients
    come from the traces of powers, by the method of Faddeev and Le Verrier.
    """
    size, x = matrix.rows, sp.Dummy()
    entries = sp.Matrix(size, size, program.define(matrix))
    polynomial, cofactors = x**size, sp.eye(size)
    for k in range(1, size + 1):
        product = sp.Matrix(size, size, program.define(entries * cofactors))
        (coefficient,) = program.define([-product.trace() / k])
        polynomial += coefficient * x ** (size - k)
        cofactors = product + coefficient * sp.eye(size)
    ends = [(side, k) for side in (1, -1) for k in range(size)]
    return program.define(
        side ** (size - k) * polynomial.diff(x, k).subs(x, side * bound) for side, k in ends
    )
