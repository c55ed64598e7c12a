"""A balance law in; the relaxed step along each axis and its adjoint out."""

import numpy as np
import sympy as sp

from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Larger, Magnitude
from symlmm.codegen.program import Program, pulled_back
from symlmm.relaxation.engine.derivation.checks import (
    Check,
    Kind,
    eigenvalue_margins,
    positive_checks,
    speed_checks,
)
from symlmm.relaxation.engine.derivation.derived import Derived, KernelSpec
from symlmm.relaxation.engine.derivation.relaxed.forcing import NODES
from symlmm.relaxation.engine.derivation.relaxed.law import (
    DIFFUSIVITY,
    SAFE_SPEED,
    SPEED,
    LoweredLaw,
)
from symlmm.relaxation.engine.derivation.relaxed.passes import change_of
from symlmm.relaxation.engine.derivation.relaxed.sweep import Sweep, rows_read
from symlmm.relaxation.engine.derivation.relaxed.waves import pattern_of, sign_iteration
from symlmm.relaxation.engine.derivation.tape import TapedCell
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.statement.law import StatedLaw

_SLACK = sp.Rational(1001, 1000)  # of the check on the diffusivity
_LINE = {1: 512, 2: 1088}  # by the dimension; in a plane, a tile's length of whole vectors


def derive(spec: KernelSpec) -> Derived:
    stated, sides = spec.model, spec.sides
    assert isinstance(stated, StatedLaw)
    used_data = UsedData(stated, sides, spec.running_cost, spec.cost_data, has_ghosts=False)
    law = LoweredLaw(stated, used_data, spec.running_cost, sides)
    sweeps = [
        Sweep(law, axis, spec.is_limited, spec.directions > 0) for axis in range(stated.dimension)
    ]
    functions = [function for sweep in sweeps for function in sweep.functions]
    written = dict.fromkeys(row for function in functions for row in function.written)
    rows = [*sorted(rows_read(functions) - written.keys()), *written]
    cell = TapedCell(law, "u", symbols("tape[{} * size + i]", len(law.u)))
    has_waves = any(side.waves for function in functions for side in function.sides)
    moved = law.forcing.moved
    formulas = [formula for formula, s in law.forcing.formulas.items() if s in moved]
    multipliers = [sp.Symbol(f"by_forcing[{law.forcing.symbols.index(s)}]") for s in moved]
    entering = (value for inflow in law.inflows.values() for value in inflow.state)
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return Derived(
        lowered=law,
        cell=cell,
        checks=[] if spec.directions else _checks(cell.program, law),
        moments=sp.eye(len(law.u)),
        start=law.filmed(law.u),
        formulas=[
            *sp.flatten(law.fluxes),
            *law.source,
            *law.local,
            *law.forcing.formulas,
            *entering,
            *(law.water or ()),
            law.running_cost,
        ],
        is_plain=False,
        step={
            "is_limited": spec.is_limited,
            "slots": stated.dimension + 1,
            "sweeps": sweeps,
            "rows": rows,
            "line": _LINE[stated.dimension],
            "signs": has_waves and sign_iteration(pattern_of(law.jacobians), len(law.u)),
            "quadrature": list(
                zip(((nodes + 1) / 2).tolist(), (weights / 2).tolist(), strict=True)
            ),
            "forcing_tangent": Program(splits=False).pushforward(
                [*law.forcing.formulas], {s: change_of(s) for s in (*law.p, *law.signals)}
            ),
            "forcing_adjoint": pulled_back(multipliers, formulas, [*law.p, *law.signals]),
        },
    )


def _checks(program: Program, law: LoweredLaw) -> list[Check]:
    sizes = program.define(map(Magnitude, law.u))
    found = [Check(kind="finite", number=k, margin=size) for k, size in enumerate(sizes)]
    found += positive_checks(program, law, law.stated_positive)
    found += _speed_checks(program, law, law.law.headroom * SPEED, "speed")
    if law.diffusion:
        centred = law.diffusivities - DIFFUSIVITY / 2 * sp.eye(len(law.diffusion))
        margins = eigenvalue_margins(program, centred, _SLACK * DIFFUSIVITY / 2)
        found += [Check(kind="diffusivity", number=0, margin=margin) for margin in margins]
    if not law.law.is_linear:
        found += _speed_checks(program, law, SAFE_SPEED, "hurry")
    return found


def _speed_checks(program: Program, law: LoweredLaw, bound: sp.Expr, kind: Kind) -> list[Check]:
    if not law.water:
        return speed_checks(program, law, [bound] * law.law.dimension, kind)
    depth, *discharges = law.u
    room = depth * (bound - sp.sqrt(law.water.gravity * Magnitude(depth)))
    margins = (Larger(room - Magnitude(m), law.water.film - depth) for m in discharges)
    return [Check(kind=kind, number=k, margin=m) for k, m in enumerate(program.define(margins))]
