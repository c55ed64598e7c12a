"""What an inflow side means for a model."""

import sympy as sp

from symlmm import arguments
from symlmm.codegen import expressions
from symlmm.errors import InputError
from symlmm.relaxation.statement.grid import Inflow
from symlmm.relaxation.statement.model import FILM, StatedModel


def inflow_populations(model: StatedModel, inflow: Inflow) -> list[sp.Expr]:
    """The populations beyond an inflow side, in its time, its position and the parameters."""
    known = (*model.parameters, inflow.time, *[inflow.position] * (model.dimension - 1))
    arguments.distinct((*model.conserved, *known))
    advice = "Pass it to Inflow as time= or position=, or make it a parameter of the model."
    values = {
        key: expressions.checked(value, f"the inflow of {key}", known, advice)
        for key, value in inflow.values.items()
    }
    if values.keys() == set(model.populations):
        return [values[key] for key in model.populations]
    if values.keys() == set(model.conserved):
        state = {u: value + FILM * int(u in model.positive) for u, value in values.items()}
        known += model.slowness
        return [
            expressions.checked(value.xreplace(state), "the inflow's equilibrium", known)
            for value in model.stretched_equilibrium
        ]
    raise InputError(
        f"An Inflow needs a value for each of {arguments.listing(model.conserved)}, or for each of "
        f"model.populations, not for {arguments.listing(values)}."
    )
