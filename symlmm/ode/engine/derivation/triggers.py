"""Jumps that the state sets off. The kernel holds each level's side, and finds where it changes."""

from collections.abc import Collection
from functools import lru_cache

import sympy as sp

from symlmm.codegen.functions import Side
from symlmm.codegen.jumps import moving_jumps
from symlmm.ode.statement.problem import StatedProblem

_SEAMS = (sp.Lt, sp.Le, sp.Gt, sp.Ge)


class Watched(sp.Function):
    """Marks a level in a user's formula, of which only the sign counts."""

    is_real = True


def _seams_of(jump: sp.Basic) -> set[sp.Basic]:
    if isinstance(jump, sp.Piecewise):
        return sp.Tuple(*(pair.cond for pair in jump.args)).atoms(*_SEAMS)
    return {jump} if isinstance(jump, sp.sign | sp.Heaviside) else set()


@lru_cache(maxsize=16)
def located_jumps(problem: StatedProblem) -> dict[sp.Basic, set[sp.Basic]]:
    """Each with its seams. A jump in a repeated term is left out, as is one within the equations
    whose unknowns set it off."""
    unknowns, implicit = set(problem.unknowns), problem.implicit

    def moves(place: sp.Basic) -> bool:
        return not problem.variables(place).isdisjoint(unknowns)

    terms = sp.Tuple(*(shape.term for shape in problem.shapes))
    equations = sp.Tuple(*problem.parts.behind(implicit.equations).values(), *implicit.equations)
    found = {}
    for jump in moving_jumps(problem.rates, moves):
        seams = set(filter(moves, _seams_of(jump)))
        is_circular = not problem.variables(sp.Tuple(*seams)).isdisjoint(implicit.unknowns)
        if seams and not terms.has(*seams) and not (is_circular and equations.has(*seams)):
            found[jump] = seams
    return found


def watched(node: sp.Basic, seams: Collection[sp.Basic]) -> sp.Basic:
    if not seams or not node.has(*seams):
        return node
    parts = [watched(part, seams) for part in node.args]
    if node not in seams:
        return node.func(*parts)
    if isinstance(node, _SEAMS):
        return node.func(Watched(parts[0] - parts[1]), 0)
    return node.func(Watched(parts[0]), *parts[1:])


class Triggers:
    """Collects the levels of lowered formulas. Their sides follow the modes in the kernel's p."""

    def __init__(self) -> None:
        self.levels: dict[sp.Expr, int] = {}
        self.firings: list[tuple[int, int, int, int]] = []

    def __bool__(self) -> bool:
        return bool(self.levels)

    def _numbered(self, level: sp.Expr) -> tuple[int, int]:
        """Its number, and its sign beside that trigger's own level."""
        sign = -1 if level.could_extract_minus_sign() else 1
        return self.levels.setdefault(sign * level, len(self.levels)), sign

    def replaced(self, formula: sp.Expr) -> sp.Expr:
        def side_of(level: sp.Expr) -> sp.Expr:
            number, sign = self._numbered(level)
            return sign * Side(sp.Symbol(f"p[SIDE + {number}]"), sign * level)

        return formula.replace(Watched, side_of) if formula.has(Watched) else formula

    def add_event(self, number: int, level: sp.Expr, is_strict: bool) -> None:
        self.firings.append((number, *self._numbered(level), int(is_strict)))
