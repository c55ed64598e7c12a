"""Shallow water with moving shorelines."""

from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.relaxation.interface.balance_law import BalanceLaw
from symlmm.relaxation.statement.diffusion import GivenDiffusion
from symlmm.relaxation.statement.water import read_gravity, read_water
from symlmm.types import Formula, Variable


def shallow_water(
    depth: Variable,
    discharge: Variable | Sequence[Variable],
    *,
    speed: Formula,
    bed: Formula = 0,
    gravity: Formula = 9.81,
    manning: Formula = 0,
    dry: float | None = None,
    parameters: Mapping[Variable, float] | None = None,
    positive: Sequence[Formula] = (),
    source: Mapping[Variable, Formula] | None = None,
    space: sp.Symbol | Sequence[sp.Symbol] | None = None,
    time: sp.Symbol | None = None,
    fields: Sequence[Variable] = (),
    controls: Sequence[Variable] = (),
    steady: Mapping[Variable, Formula] | None = None,
    diffusion: GivenDiffusion | None = None,
    diffusivity: Formula | None = None,
) -> BalanceLaw:
    """The shallow water equations. Any part of the bed may be dry, and a lake rests at any level.

    depth      its symbol; `discharge` is that of depth times velocity, or a pair in a plane
    speed      a bound on |velocity| + √(gravity depth). Water runs onto dry land at up to
               2 √(gravity depth)
    bed        its height: a new symbol, which becomes a field, or a formula
    manning    Manning's n for the bed's friction: a number, or a formula in parameters and fields
    dry        the depth below which water has no velocity; by default 1e-5 speed²/gravity
    source     anything further, such as {depth: rain}. A sink takes no more than there is

    The other keywords are those of `BalanceLaw`, but `steady` and `diffusion` are refused.

    >>> h, m, b = sp.symbols("h m b")
    >>> shallow_water(h, m, bed=b, speed=3).fields
    (b,)
    """
    if steady is not None:
        raise InputError("shallow_water keeps a lake at rest at any level; leave out steady=.")
    if diffusion is not None or diffusivity is not None:
        raise InputError("shallow_water cannot be combined with diffusion=; a BalanceLaw can.")
    given = discharge if isinstance(discharge, Sequence) else [discharge]
    h, *discharges = variables = formulas.variables([depth, *given], "depth and discharge")
    arguments.distinct(variables)
    if len(discharges) not in (1, 2):
        raise InputError(f"discharge takes one symbol, or a pair in a plane, not {discharge}.")
    g, fields = read_gravity(gravity), formulas.variables(fields, "fields")
    flux = {h: discharges} | {
        m: [m * n / h + g * h**2 / 2 * int(m == n) for n in discharges] for m in discharges
    }
    others = (*variables, *fields, *formulas.parameters(parameters), *sp.flatten([space, time]))
    is_new = isinstance(bed, sp.Symbol | AppliedUndef) and bed not in others
    law = BalanceLaw(
        {u: row[0] if len(row) == 1 else tuple(row) for u, row in flux.items()},
        speed,
        parameters,
        positive=[*dict.fromkeys([h, *arguments.sequence(positive, "positive")])],
        source=source,
        space=space,
        time=time,
        fields=[*[bed] * is_new, *fields],
        controls=controls,
    )
    law.water = read_water(law.setting, law.speed, bed, g, manning, dry)
    return law
