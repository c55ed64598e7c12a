"""A relaxation system in the kernel's symbols."""

from functools import cached_property

import sympy as sp

from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.statement.model import StatedModel

# templates/relaxation/kinetic/context.c.j2 says what these hold.
IMPLICIT, AHEAD, LATE, OPENS, CLOSES, QUADRATURE = (
    sp.Symbol(f"p[{name}]")
    for name in ("IMPLICIT", "AHEAD", "LATE", "OPENS", "CLOSES", "QUADRATURE")
)


class LoweredSystem(LoweredModel):
    def __init__(
        self,
        model: StatedModel,
        used_data: UsedData,
        running_cost: sp.Expr,
        *,
        looks_ahead: bool,
        has_outflow: bool,
    ) -> None:
        super().__init__(model, used_data, running_cost, model.slowness)
        self.looks_ahead = looks_ahead  # whether a step takes a share of the source at its start
        self.moments = model.moments
        # The share of its overshoot that a cell keeps. It fades towards an outflow, if anything
        # keeps making checkerboards.
        is_stirred = bool(used_data.inflows or model.source) or not model.is_uniform
        self.fading = [self._new_row()] if looks_ahead and has_outflow and is_stirred else []
        self.equilibrium = self._lowered(model.stretched_equilibrium)
        self.positive = self._lowered(model.positive)
        sources = [model.source.get(u, sp.S.Zero) for u in model.conserved]
        self.source = self._sources(sources)
        self.steady = self._lowered(self.at_rest(model.conserved))
        self.steady_equilibrium = self._lowered(self.at_rest(model.stretched_equilibrium))
        self.steady_source = self._sources(self.at_rest(sources))
        (self.running_cost,) = self._lowered([sp.Mul(running_cost, *self.factor)])
        if not model.is_uniform:
            _ = self.fluxes  # so that `data` is complete

    @cached_property
    def top_speeds(self) -> list[sp.Expr]:
        """The fastest wave along each axis that leaves every population a share of the state."""
        if self.slowness:
            return [2 * self.stated.shares[0, 0] / slowness for slowness in self.slowness]
        velocities = self.stated.velocity_matrix
        return [
            sum(abs(velocity[axis]) * weight for velocity, weight in self.weights.items())
            or abs(velocities).values()[0]
            for axis in range(velocities.cols)
        ]

    @cached_property
    def groups(self) -> dict[tuple[sp.Expr, ...], sp.Matrix]:
        """For each velocity, Q with only the populations that have it."""
        rows = [tuple(row) for row in self.stated.velocity_matrix.tolist()]
        return {
            v: self.moments * sp.diag(*(int(row == v) for row in rows)) for v in dict.fromkeys(rows)
        }

    @cached_property
    def weights(self) -> dict[tuple[sp.Expr, ...], sp.Expr]:
        """The share of the state that moves at each velocity."""
        return {v: (q * self.stated.shares).trace() / len(self.u) for v, q in self.groups.items()}
