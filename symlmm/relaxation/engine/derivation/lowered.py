"""A model in the kernel's symbols."""

from functools import cached_property

import sympy as sp

from symlmm.codegen.expressions import derivative, lower, symbols
from symlmm.relaxation.statement.model import FILM, StatedModel


class LoweredModel:
    """In the kernel's p, the model's parameters are followed by its `slowness`, if it has any."""

    def __init__(self, model: StatedModel) -> None:
        self.stated, self.moments = model, model.moments
        self.u = symbols("u{}", len(model.conserved))
        fixed = symbols("p[{}]", len(model.parameters) + len(model.slowness))
        self.p, self.slowness = fixed[: len(model.parameters)], fixed[len(model.parameters) :]
        theirs = (*model.conserved, *model.parameters, *model.slowness)
        self.names = dict(zip(theirs, (*self.u, *fixed), strict=True))
        self.equilibrium = [lower(value, self.names) for value in model.stretched_equilibrium]
        self.positive = [lower(value, self.names) for value in model.positive]

    def filmed(self, values: list[sp.Expr]) -> list[sp.Expr]:
        """Conserved variables as a run takes them in."""
        return [
            value + FILM * int(u in self.positive) for u, value in zip(self.u, values, strict=True)
        ]

    @cached_property
    def jacobians(self) -> list[sp.Matrix]:
        """F'(u), for each axis."""
        fluxes = zip(*(sp.flatten([flux]) for flux in self.stated.flux.values()), strict=True)
        lowered = ([lower(_with_exact_numbers(f), self.names) for f in axis] for axis in fluxes)
        return [
            sp.Matrix([[shortest(derivative(f, u)) for u in self.u] for f in axis])
            for axis in lowered
        ]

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


def shortest(value: sp.Expr) -> sp.Expr:
    """The cheapest of a few equal forms."""
    forms = [value]
    if value.is_rational_function() and sp.count_ops(value) < 400:
        forms += [sp.expand(value), sp.factor(value)]
    return min(forms, key=sp.count_ops)


def _with_exact_numbers(value: sp.Expr) -> sp.Expr:
    """So that terms cancel where they should."""
    short = {x: sp.Rational(f"{x:.14g}") for x in value.atoms(sp.Float) if 1e-9 < abs(x) < 1e9}
    return value.xreplace(short) if value.is_rational_function() else value
