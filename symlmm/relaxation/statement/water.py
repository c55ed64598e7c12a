"""What shallow water has besides its flux."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.relaxation.statement.setting import Setting
from symlmm.types import Formula

_DRY_SHARE = sp.Rational(1, 10**5)  # of the depth whose waves move at the law's speed


class Water(NamedTuple):
    """`dry` is the depth that counts as dry."""

    bed: sp.Expr
    gravity: sp.Expr
    manning: sp.Expr
    dry: sp.Expr

    @property
    def film(self) -> sp.Expr:
        """Thinner water is drawn as land, and slowed to the law's speed without a word."""
        return 100 * self.dry


def read_gravity(given: Formula) -> sp.Expr:
    value = formulas.expression(given, "gravity")
    if value.is_number:
        arguments.positive(value, "gravity")
    return value


def read_water(
    setting: Setting,
    speed: sp.Expr,
    bed: Formula,
    gravity: sp.Expr,
    manning: Formula,
    dry: float | None,
) -> Water:
    if not formulas.used(gravity) <= set(setting.parameters):
        raise InputError(f"gravity must be a number or a formula in parameters, not {gravity}.")
    if any(isinstance(value, np.ndarray | list) for value in (bed, manning)):
        raise InputError(
            "For a bed or a manning in each cell, name a field, and give its values as an input."
        )
    advice = "It may hold parameters, fields and the symbols in space= and time=; declare those."
    checked = {
        name: setting.checked(value, name, (), advice, with_controls=False)
        for name, value in (("bed", bed), ("manning", manning))
    }
    depth = _DRY_SHARE * speed**2 / gravity if dry is None else arguments.positive(dry, "dry")
    return Water(gravity=gravity, dry=sp.sympify(depth), **checked)
