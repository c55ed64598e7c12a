"""Whether a state is steady: for any fields and parameters, while nothing forces it."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symlmm import formulas
from symlmm.codegen.expressions import derivative, lower
from symlmm.codegen.jumps import hidden_jumps
from symlmm.codegen.numeric import evaluate
from symlmm.data.table import Lookup, PlaneLookup
from symlmm.errors import InputError
from symlmm.relaxation.statement.setting import Setting, underived
from symlmm.types import Variable

_SAMPLES = 2000
_ROUND_OFF = 1e-10


def at_rest(value: sp.Expr, steady: Mapping[Variable, sp.Expr], setting: Setting) -> sp.Expr:
    """A formula at the steady state, with all controls and all tables of time at 0."""
    forcing = [key for key in formulas.used(value) if underived(key) in setting.controls]
    forcing += [
        node for node in value.atoms(Lookup, PlaneLookup) if setting.time in formulas.used(node)
    ]
    return value.xreplace({**steady, **dict.fromkeys(forcing, sp.S.Zero)})


def require_steady(
    steady: Mapping[Variable, sp.Expr],
    fluxes: Mapping[Variable, Sequence[sp.Expr]],
    source: Mapping[Variable, sp.Expr],
    setting: Setting,
) -> None:
    for u, value in steady.items():
        if setting.time in formulas.used(value) or at_rest(value, {}, setting) != value:
            raise InputError(f"The steady value of {u} must not depend on time or on a control.")
    for u, flux in fluxes.items():
        *moving, fed = (at_rest(v, steady, setting) for v in (*flux, source.get(u, sp.S.Zero)))
        if jumps := hidden_jumps(moving, setting.space):
            raise InputError(
                f"At the steady state the flux of {u} may jump, in {jumps[0]}. "
                "Give what jumps, such as a bed, as one of the fields=."
            )
        if not _balances(moving, fed, setting):
            pairs = zip(moving, setting.space, strict=True)
            change = fed - sp.Add(*(flux.diff(x) for flux, x in pairs))
            raise InputError(
                f"The state in steady= is not steady: there {u} changes at the rate {change}. "
                "It must be 0 for any fields and parameters, with controls and tables of time at "
                "0. Check the signs, and write a field that varies as b(x)."
            )


def _balances(fluxes: Sequence[sp.Expr], source: sp.Expr, setting: Setting) -> bool:
    """By random values of every size, since no simplifier settles it for all formulas."""
    if sp.Tuple(*fluxes, source).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return False
    keys = sorted(formulas.used(sp.Tuple(*fluxes, source)), key=str)
    names = {key: sp.Dummy() for key in keys}
    terms = [-term for term in sp.Add.make_args(lower(source, names))]
    for flux, x in zip(fluxes, setting.space, strict=True):
        lowered = lower(flux, names)
        for key in keys:
            if key == x or underived(key) in setting.fields:
                slope = 1 if key == x else names.setdefault(key.diff(x) or (key, x), sp.Dummy())
                terms += [
                    slope * part for part in sp.Add.make_args(derivative(lowered, names[key]))
                ]
    random = np.random.default_rng(0)
    sizes = random.uniform(0, 4, _SAMPLES) * random.uniform(-1, 1, (len(names), _SAMPLES))
    numbers = 10**sizes * np.where(random.random(sizes.shape) < 0.2, -1, 1)
    values = dict(zip(names.values(), numbers, strict=True))
    found = np.array([np.broadcast_to(evaluate(term, values), _SAMPLES) for term in terms])
    found = found[:, np.isfinite(found).all(axis=0)]
    # Round-off within a term, as in 1 − b, can be large at a few samples. A fault is so at many.
    misses = abs(found.sum(axis=0)) > _ROUND_OFF * abs(found).sum(axis=0)
    return bool(found.size and misses.mean() < 0.002)
