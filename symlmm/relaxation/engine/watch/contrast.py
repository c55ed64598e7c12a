"""Whether the medium jumps more from one cell to the next than the relaxed scheme can bear."""

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import derivative, lower
from symlmm.codegen.numeric import evaluate
from symlmm.errors import warn
from symlmm.relaxation.engine.equilibria import Equilibria
from symlmm.relaxation.engine.schedules.discretization import Discretization
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.types import Array

# A face then mixes the stiffness of one cell with the inertia of the other, and rings this many
# times faster than the law's speed. For sound, its square is the ratio of the impedances.
_MOST = 3.2


def warn_of_contrast(
    run: Discretization, equilibria: Equilibria, states: Array, inputs: RunInputs
) -> None:
    model, data = run.model, equilibria.beside_the_state(inputs, np.zeros(1))
    assert isinstance(model, StatedLaw)
    names = {key: sp.Dummy() for key in (*model.conserved, *model.parameters, *data)}
    given = dict(zip(model.parameters, inputs.parameters, strict=True))
    given |= zip(model.conserved, states, strict=True)
    for axis in range(model.dimension):
        fluxes = [lower(row[axis], names) for row in model.fluxes.values()]
        entries = [derivative(flux, names[u]) for flux in fluxes for u in model.conserved]
        jacobians = []
        for shift in (0, 1):  # the same states, in their own medium and in their neighbour's
            moved = {key: _shifted(v, axis - model.dimension, shift) for key, v in data.items()}
            values = {names[key]: value for key, value in (given | moved).items()}
            with np.errstate(all="ignore"):
                found = [
                    np.broadcast_to(evaluate(e, values), (1, *states.shape[1:])) for e in entries
                ]
            jacobians.append(np.reshape(found, (len(states), len(states), -1)))
        own, mixed = (np.einsum("ijn,jin->n", jacobians[0], other) for other in jacobians)
        excess = np.nan_to_num(abs(mixed) - abs(own), posinf=0).max(initial=0) ** 0.5
        if excess > _MOST * model.speed:
            warn(
                "The medium jumps too much from one cell to the next, so this run may be unstable. "
                f"Spread the jump over several cells, or raise speed to {1.1 * excess / _MOST:.2g}."
            )
            return


def _shifted(values: Array, axis: int, shift: int) -> Array:
    count = values.shape[axis]
    return np.take(values, np.minimum(np.arange(count) + shift, count - 1), axis)
