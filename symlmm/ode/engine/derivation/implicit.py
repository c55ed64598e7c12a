"""Unknowns that equations define, in a form through which a `Program` can take derivatives.

The kernel solves r(z) = 0, and inverts r_z. With z and that inverse K held, the Newton step
z − K r(z) has the solution's value and first derivatives. A second such step has its second ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Magnitude
from symlmm.codegen.program import Program
from symlmm.ode.statement.problem import StatedProblem
from symlmm.types import Variable

Unknowns = dict[Variable, sp.Expr]
Lowering = Callable[[Sequence[sp.Expr], Unknowns], list[sp.Expr]]

_SOLVING = "Solved own;\nconst Solved *const solved = solve_implicit(s, y, u, p, &own);\n"


@dataclass(frozen=True)
class Block:
    first: int
    size: int
    first_entry: int

    def entry(self, row: int, column: int) -> str:
        place = (row - self.first) * self.size + column - self.first
        return f"solved->inverse[{self.first_entry + place}]"


class ImplicitFormulas:
    """`sizes` is empty if the equations are linear, and so need no guess."""

    def __init__(self, problem: StatedProblem, program: Program, lowered: Lowering) -> None:
        stated, self._program, self._lowered = problem.implicit, program, lowered
        self._equations = [stated.equations[k] for rows, _ in stated.blocks for k in rows]
        self.unknowns = [stated.unknowns[k] for _, columns in stated.blocks for k in columns]
        self.blocks: list[Block] = []
        first = self.entry_count = 0
        for rows, _ in stated.blocks:
            self.blocks.append(Block(first, len(rows), self.entry_count))
            first, self.entry_count = first + len(rows), self.entry_count + len(rows) ** 2
        self._z = symbols("solved->z[{}]", first)
        self.solution = dict(zip(self.unknowns, self._z, strict=True))
        inverse = symbols("solved->inverse[{}]", self.entry_count)
        program.provide([*self._z, *inverse], _SOLVING)
        sums = lowered(self._equations, self.solution)
        values = program.define(sums)
        slopes, owners = program.jacobian(values, self._z), self._owners()
        self.residuals = [(f"r[{k}] =", value) for k, value in enumerate(values)]
        self.residuals += [(f"{owners[i].entry(i, j)} =", d) for (i, j), d in slopes.items()]
        moved = program.moved_by(self._z)
        jumps = any(not problem.variables(kink).isdisjoint(self.unknowns) for kink in problem.kinks)
        is_linear = moved.isdisjoint(sp.Tuple(*slopes.values()).free_symbols) and not (
            jumps and problem.algebraic
        )
        self.sizes = [
            (f"sizes[{k}] =", sp.Add(*map(Magnitude, sp.Add.make_args(total))))
            for k, total in enumerate(() if is_linear else sums)
        ]
        self.guesses = lowered([problem.guesses.get(z, sp.S.Zero) for z in self.unknowns], {})

    def _owners(self) -> list[Block]:
        return [block for block in self.blocks for _ in range(block.size)]

    def stepped(self, before: Unknowns) -> Unknowns:
        values, after = self._program.define(self._lowered(self._equations, before)), {}
        for i, (z, block) in enumerate(zip(self.unknowns, self._owners(), strict=True)):
            columns = range(block.first, block.first + block.size)
            step = sp.Add(*(sp.Symbol(block.entry(i, j)) * values[j] for j in columns))
            after[z] = self._program.equal_to(self._z[i], before[z] - step)
        return after
