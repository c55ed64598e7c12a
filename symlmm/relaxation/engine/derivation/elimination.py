"""Small linear systems as lines of a program. SymPy's own solve nests ever deeper formulas."""

import sympy as sp

from symlmm.codegen.program import Program


def solved(program: Program, matrix: sp.Matrix, right: sp.Matrix) -> tuple[sp.Matrix, sp.Expr]:
    """The solution, by Gauss and Jordan without exchanges, and the determinant."""

    def defined(values: sp.Matrix) -> sp.Matrix:
        return sp.Matrix(*values.shape, program.define(values))

    rows, determinant = defined(matrix.row_join(right)), sp.S.One
    for k in range(rows.rows):
        determinant *= rows[k, k]
        rows[k, :] = defined(rows[k, :] / rows[k, k])
        for other in range(rows.rows):
            if other != k:
                rows[other, :] = defined(rows[other, :] - rows[other, k] * rows[k, :])
    return rows[:, matrix.cols :], determinant
