"""What a kernel reads at run time besides the state and the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from symlmm import formulas
from symlmm.data.table import Handle, numbered
from symlmm.relaxation.statement.grid import Sides
from symlmm.relaxation.statement.inflow import inflows_of
from symlmm.relaxation.statement.model import StatedModel
from symlmm.relaxation.statement.setting import underived
from symlmm.types import Variable


@dataclass(frozen=True, kw_only=True)
class Signal:
    """A control or its derivative, at the time of a stage or of the ghost cells beside it."""

    key: Variable
    control: int  # among the model's controls in time alone, or among the spread ones
    order: int
    is_ghost: bool
    is_spread: bool


class UsedData:
    """`rows` are the fields, derivatives of fields and data of a running cost that it uses.

    A scheme that `has_ghosts` reads an inflow at another time than the cells.
    """

    def __init__(
        self,
        model: StatedModel,
        sides: Sides,
        running_cost: sp.Expr,
        data: Sequence[Variable],
        has_ghosts: bool = True,
    ) -> None:
        setting, self.inflows = model.setting, inflows_of(model, sides)
        inner = [*model.equilibrium, *model.source.values(), *model.steady.values()]
        inner += [*model.positive, running_cost, *sp.flatten(model.diffusion.values())]
        inner += model.water or ()
        entering = [value for _, values in self.inflows.values() for value in values.values()]
        self.looks_inside = sp.Tuple(*entering).has(*model.conserved)
        if entering:
            entering += model.equilibrium
        self.formulas = [*inner, *entering]
        if not has_ghosts:
            inner, entering = self.formulas, []
        self.tables: dict[Handle, Handle] = numbered(self.formulas)
        inside, outside = (sorted(formulas.used(sp.Tuple(*v)), key=str) for v in (inner, entering))
        keys = dict.fromkeys([*inside, *outside])
        self.rows = [key for own in (*model.fields, *data) for key in keys if underived(key) == own]
        self.spread = list(setting.spread)
        self.even = [q for q in model.controls if q not in self.spread]
        self.signals = [
            Signal(
                key=key,
                control=(self.spread if q in self.spread else self.even).index(q),
                order=len(key.variables) if key != q else 0,
                is_ghost=found is outside,
                is_spread=q in self.spread,
            )
            for found in (inside, outside)
            for key in found
            if (q := underived(key)) in model.controls
        ]
