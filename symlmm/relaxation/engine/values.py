"""The checked values that a run starts from, in the arrays that the kernel takes."""

from collections.abc import Sequence
from dataclasses import dataclass

from symlmm.relaxation.engine.kernel import Form
from symlmm.types import Array, Variable


@dataclass(slots=True, kw_only=True)
class Fields:
    """All conserved variables or all populations, as one array [key, cell…]."""

    form: Form
    keys: Sequence[Variable]
    values: Array


@dataclass(slots=True, kw_only=True)
class RunInputs:
    """What a run depends on, all of it finite. Its gradient has the same parts."""

    fields: Fields
    parameters: list[float]
    data: dict[Variable, Array]  # fields, controls' coefficients, and the data of costs
