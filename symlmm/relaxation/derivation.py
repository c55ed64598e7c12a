"""A model and a scheme in; the expressions of one step and its adjoint, as C, out."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import sympy as sp

from symlmm import arguments
from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.codegen import expressions
from symlmm.codegen.expressions import gradient, lower, symbols
from symlmm.codegen.render import Code, render_module
from symlmm.errors import InputError
from symlmm.relaxation.grid import SIDES, Grid, Inflow
from symlmm.relaxation.model import RelaxationModel
from symlmm.relaxation.reflection import reflection
from symlmm.relaxation.schedule import history_weights, slot_count, stencil_nodes
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme

omega = sp.Symbol("omega")


@cache
def _relaxed() -> sp.Lambda:
    """The new population from the arriving one and its equilibrium, with ω = γ/(ε + γ).

    This solves the implicit step. Q removes the source, so the equilibrium is known beforehand.
    """
    new, arriving, target, gamma, epsilon = sp.symbols("new arriving target gamma epsilon")
    residual = step_residual([-1], [gamma, 0], 1, [new, arriving], [(target - new) / epsilon, 0])
    (solution,) = sp.solve(residual.subs(epsilon, gamma * (1 - omega) / omega), new)
    return sp.Lambda((arriving, target), sp.collect(sp.expand(solution), omega))


def _pulled_back(values: Sequence[sp.Expr], by: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The Lagrangian's derivatives, for a step that sets population j to values[j]."""
    residuals = [sp.Dummy() - value for value in values]
    return gradient(lagrangian(symbols("lambda{}", len(values)), residuals), by)


def generate(model: RelaxationModel, scheme: Scheme, grid: Grid, name: str) -> Code:
    """The kernel. Of the grid, only its inflow formulas are compiled in."""
    count = len(model.populations)
    u, f = symbols("u{}", len(model.conserved)), symbols("f{}", count)
    p = symbols("p[{}]", len(model.parameters))
    names = dict(zip((*model.conserved, *model.parameters), (*u, *p), strict=True))
    equilibrium = [lower(value, names) for value in model.equilibrium]
    relaxed = [_relaxed()(*pair) for pair in zip(f, equilibrium, strict=True)]

    # u = Q f is one more constraint; its multiplier g carries ∂L/∂u back to the populations.
    g = symbols("g{}", len(u))
    moments = list(model.moments * sp.Matrix(f))
    by_moments = gradient(lagrangian(g, [a - b for a, b in zip(u, moments, strict=True)]), f)
    by_populations = _pulled_back(relaxed, f)
    fraction = sp.Symbol("fraction")
    return render_module(
        "relaxation",
        name,
        model=model,
        scheme=scheme,
        slots=slot_count(scheme),
        history=history_weights(scheme),
        stencil=lagrange_weights(stencil_nodes(scheme), fraction),
        moments=moments,
        moments_adjoint=by_moments,
        equilibrium=equilibrium,
        equilibrium_adjoint=_pulled_back(equilibrium, [*u, *p]),
        relaxed=relaxed,
        relaxed_adjoint=[a + b for a, b in zip(by_populations, by_moments, strict=True)],
        relaxed_by_state=[_with_omega_outside(d) for d in _pulled_back(relaxed, [*u, *p])],
        reflections={
            a: reflection(model, a) for a, sides in enumerate(grid.sides) if "wall" in sides
        },
        inflows=_inflows(model, grid, p),
    )


def _with_omega_outside(derivative: sp.Expr) -> sp.Expr:
    """One product in place of one a population."""
    return omega * derivative.xreplace({omega: 1})


def inflow_populations(model: RelaxationModel, inflow: Inflow) -> list[sp.Expr]:
    """The populations beyond an inflow side, in its time, its position and the parameters."""
    known = (*model.parameters, inflow.time, *[inflow.position] * (model.dimension - 1))
    arguments.distinct((*model.conserved, *known))
    values = {
        key: expressions.checked(value, f"the inflow of {key}", known)
        for key, value in inflow.values.items()
    }
    if values.keys() == set(model.populations):
        return [values[key] for key in model.populations]
    if values.keys() == set(model.conserved):
        return [
            expressions.checked(value.xreplace(values), "the inflow's equilibrium", known)
            for value in model.equilibrium
        ]
    raise InputError(
        f"An Inflow needs a value for each of {arguments.listing(model.conserved)}, or for each of "
        f"model.populations, not for {arguments.listing(values)}."
    )


def _inflows(model: RelaxationModel, grid: Grid, p: list[sp.Symbol]) -> list[dict[str, Any]]:
    found = []
    for index, side in enumerate(side for axis in grid.sides for side in axis):
        if isinstance(side, Inflow):
            names = dict(zip(model.parameters, p, strict=True))
            names |= {side.time: sp.Symbol("t"), side.position: sp.Symbol("position")}
            values = [lower(value, names) for value in inflow_populations(model, side)]
            name = SIDES[index // 2][index % 2]
            found.append(
                {"side": index, "name": name, "values": values, "adjoint": _pulled_back(values, p)}
            )
    return found
