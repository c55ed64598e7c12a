"""What a run watches: positive quantities, the solve for a source, and the speed of the waves."""

from dataclasses import dataclass
from typing import Literal

import sympy as sp

from symlmm.codegen.functions import Magnitude
from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.cell_state import CellState
from symlmm.relaxation.engine.derivation.limiter import raised
from symlmm.relaxation.engine.derivation.lowered import LoweredModel

_DRY = sp.Float(1e-30)  # a depth below this share of the bed's slope is only the film


@dataclass(frozen=True, kw_only=True)
class Check:
    kind: Literal["shore", "positive", "source", "speed"]
    number: int  # of the positive quantity, of the source, or of the axis
    margin: sp.Expr  # which must not be negative


def checks(cell: CellState, model: LoweredModel) -> list[Check]:
    program = cell.program
    found = [
        Check(kind="shore", number=k, margin=program.define([margin])[0])
        for k, depth in enumerate(model.positive)
        for margin in _shore_margins(model, depth)
    ]
    margins = program.define(raised(value, model) for value in model.positive)
    found += [Check(kind="positive", number=k, margin=margin) for k, margin in enumerate(margins)]
    found += [Check(kind="source", number=k, margin=m) for k, m in enumerate(cell.solve_margins)]
    if model.slowness:  # other models state velocities, and no bound on their waves
        for axis, (jacobian, speed) in enumerate(
            zip(model.jacobians, model.top_speeds, strict=True)
        ):
            margins = _root_margins(program, jacobian, speed)
            found += [Check(kind="speed", number=axis, margin=margin) for margin in margins]
    return found


def _shore_margins(model: LoweredModel, depth: sp.Expr) -> list[sp.Expr]:
    """A depth is a positive variable that the flux divides by. It may vanish only on a flat bed."""
    powers = sp.Tuple(*model.equilibrium).atoms(sp.Pow)
    if depth not in model.u or not any(p.base == depth and p.exp.is_negative for p in powers):
        return []
    others = sp.Add(*(value for u, value in zip(model.u, model.source, strict=True) if u != depth))
    pushes = (t for t in sp.Add.make_args(others) if t.as_independent(*model.u)[1] == depth)
    rows = zip(model.inventory.rows, model.rows, strict=True)
    slopes = {row for key, row in rows if isinstance(key, sp.Derivative)} | {*model.local.values()}
    felt = sorted(sp.Tuple(*pushes).free_symbols & slopes, key=str)
    margins = [depth - _DRY * sp.Add(*map(Magnitude, felt))] if felt else []
    return margins + [model.steady[model.u.index(depth)]] * bool(model.stated.steady)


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
