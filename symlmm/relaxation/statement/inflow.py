"""What an inflow side means for a model."""

import sympy as sp

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.relaxation.statement.grid import Inflow, Sides
from symlmm.relaxation.statement.model import FILM, StatedModel
from symlmm.types import Variable


def inflow_values(model: StatedModel, inflow: Inflow) -> dict[Variable, sp.Expr]:
    """Keyed by all populations or by all conserved variables, which within them lie just inside."""
    setting = model.setting
    own = (inflow.time, *[inflow.position] * (model.dimension - 1))
    own = tuple(key for key in own if key not in (setting.time, *setting.space))
    arguments.distinct((*model.conserved, *setting.declared, *own))
    advice = "Pass it to Inflow as time= or position=, or declare it in the model."
    values = {
        key: setting.checked(value, f"the inflow of {key}", (*model.conserved, *own), advice)
        for key, value in inflow.values.items()
    }
    given = sp.Tuple(*values.values())
    if values.keys() == set(model.populations):
        values = {key: values[key] for key in model.populations}
    elif values and values.keys() <= set(model.conserved):
        filmed = {u: value + FILM * int(u in model.positive) for u, value in values.items()}
        values = {u: filmed.get(u, u) for u in model.conserved}
        given += sp.Tuple(*model.equilibrium)
        for value in model.equilibrium:
            setting.checked(value.xreplace(values), "the inflow's equilibrium", (*values, *own))
    else:
        raise InputError(
            f"An Inflow needs values for some of {arguments.listing(model.conserved)}, or for each "
            f"of model.populations, not for {arguments.listing(values)}."
        )
    if spread := [q for q in setting.spread if given.has(q)]:
        raise InputError(
            f"An Inflow cannot be combined with {spread[0]}, a control in space and time, in its "
            "values or in the flux. Use a control in time alone, times a field."
        )
    return values


def inflows_of(
    model: StatedModel, sides: Sides
) -> dict[int, tuple[Inflow, dict[Variable, sp.Expr]]]:
    """By the side's number: the low one of axis a is 2a, and the high one 2a + 1."""
    numbered = enumerate(side for axis in sides for side in axis)
    return {
        k: (side, inflow_values(model, side)) for k, side in numbered if isinstance(side, Inflow)
    }
