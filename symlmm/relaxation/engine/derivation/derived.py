"""What is to be compiled, and what a scheme derives from it for the templates."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from symlmm.relaxation.engine.derivation.checks import Check
from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.tape import TapedCell
from symlmm.relaxation.statement.grid import Sides
from symlmm.relaxation.statement.model import StatedModel
from symlmm.schemes.scheme import Scheme
from symlmm.types import Variable


@dataclass(frozen=True, kw_only=True)
class KernelSpec:
    """All that is compiled in. Of the grid, that is only the kinds of its sides."""

    model: StatedModel
    scheme: Scheme
    sides: Sides
    is_limited: bool
    running_cost: sp.Expr = sp.S.Zero
    cost_data: tuple[Variable, ...] = ()  # the fields that only it reads
    directions: int = 0  # the most tangents that the forward sweep carries, in place of an adjoint


@dataclass(frozen=True, kw_only=True)
class Derived:
    lowered: LoweredModel
    cell: TapedCell
    checks: list[Check]
    moments: sp.Matrix  # from the fields of a level to the state
    start: list[sp.Expr]  # and from the state to the fields that a run starts with
    formulas: list[sp.Expr]  # all that stem from the user
    is_plain: bool  # whether its cells only relax
    step: Mapping[str, object]  # what the scheme's own templates print
