"""The formulas of a face, which those between cells and those on a side share."""

from collections.abc import Iterable

import sympy as sp

from symlmm.codegen.program import Program
from symlmm.relaxation.engine.derivation.relaxed.law import LoweredLaw
from symlmm.relaxation.engine.derivation.relaxed.passes import Values, at
from symlmm.relaxation.statement.model import FILM


def with_state(
    program: Program, law: LoweredLaw, data: Values, deviation: Iterable[sp.Expr]
) -> dict[sp.Symbol, sp.Expr]:
    """These data, and the state that lies this far from the steady one."""
    state = program.define(map(sp.Add, at(program, law.steady, data), deviation))
    return {**data, **dict(zip(law.u, state, strict=True))}


def deviation_of(program: Program, law: LoweredLaw, cell: Values) -> list[sp.Expr]:
    """From the steady state."""
    return at(program, (u - still for u, still in zip(law.u, law.steady, strict=True)), cell)


def carried(
    program: Program, law: LoweredLaw, axis: int, face: Values, deviation: Iterable[sp.Expr]
) -> list[sp.Expr]:
    """The flux of a state at a face, less that of the steady state."""
    fluxes = at(program, law.fluxes[axis], with_state(program, law, face, deviation))
    return [a - b for a, b in zip(fluxes, at(program, law.steady_fluxes[axis], face), strict=True)]


def diffused(
    program: Program,
    law: LoweredLaw,
    before: Values,
    face: Values,
    after: Values,
    in_series: bool = True,
) -> dict[int, sp.Expr]:
    """D times the rise of c across a face, less the same in the steady state.

    Where the medium varies, the half cells on both sides resist `in_series`.
    """
    found = dict.fromkeys(law.diffusion, sp.S.Zero)
    for sign, terms in ((1, law.diffusion), (-1, law.steady_diffusion)):
        for k, (coefficient, potential) in terms.items():
            low, high = (at(program, [potential], cell)[0] for cell in (before, after))
            if in_series and coefficient.has(*law.data):
                state = {u: face[u] for u in law.u}
                media = ({**cell, **state} for cell in (before, after))
                one, other = (at(program, [coefficient + FILM], medium)[0] for medium in media)
                (mean,) = program.define([2 * one * other / (one + other)])
            else:
                (mean,) = at(program, [coefficient], face)
            found[k] += sign * mean * (high - low)
    return found
