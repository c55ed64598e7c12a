"""Whether the medium jumps more from one cell to the next than the relaxed scheme can bear."""

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.codegen.expressions import derivative, lower
from symlmm.codegen.numeric import evaluate
from symlmm.errors import warn
from symlmm.relaxation.engine.equilibria import Equilibria
from symlmm.relaxation.engine.values import RunInputs
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.types import Array

# A face then mixes the stiffness of one cell with the inertia of the other, and rings this many
# times faster than the law's speed. For sound, its square is the ratio of the impedances.
_MOST = 3.2


class Contrast:
    def __init__(self, law: StatedLaw, equilibria: Equilibria) -> None:
        self._law, self._equilibria = law, equilibria
        by_axis = list(zip(*law.fluxes.values(), strict=True))
        keys = {*law.conserved, *formulas.used(sp.Tuple(*sp.flatten(by_axis)))}
        self._names = names = {key: sp.Dummy() for key in sorted(keys, key=str)}
        self._entries = [  # of F', for each axis
            [derivative(lower(flux, names), names[u]) for flux in fluxes for u in law.conserved]
            for fluxes in by_axis
        ]

    def check(self, states: Array, inputs: RunInputs) -> None:
        law, data = self._law, self._equilibria.beside_the_state(inputs, np.zeros(1))
        given = dict(zip(law.parameters, inputs.parameters, strict=True))
        given |= zip(law.conserved, states, strict=True)
        for axis, entries in enumerate(self._entries):
            jacobians = []
            for shift in (0, 1):  # the same states, in their own medium and in their neighbour's
                known = given | {
                    k: _shifted(v, axis - law.dimension, shift) for k, v in data.items()
                }
                values = {name: known[key] for key, name in self._names.items()}
                with np.errstate(all="ignore"):
                    found = [
                        np.broadcast_to(evaluate(e, values), (1, *states.shape[1:]))
                        for e in entries
                    ]
                jacobians.append(np.reshape(found, (len(states), len(states), -1)))
            own, mixed = (np.einsum("ijn,jin->n", jacobians[0], other) for other in jacobians)
            excess = np.nan_to_num(abs(mixed) - abs(own), posinf=0).max(initial=0) ** 0.5
            if excess > _MOST * law.speed:
                warn(
                    "The medium jumps too much from one cell to the next, so this run may be "
                    "unstable. Spread the jump over several cells, or raise speed to "
                    f"{1.1 * excess / _MOST:.2g}."
                )
                return


def _shifted(values: Array, axis: int, shift: int) -> Array:
    count = values.shape[axis]
    return np.take(values, np.minimum(np.arange(count) + shift, count - 1), axis)
