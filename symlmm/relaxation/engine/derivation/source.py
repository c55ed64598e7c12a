"""A model and a scheme in; one step and its adjoint, as C, out."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from symlmm.codegen.expressions import may_fuse, symbols
from symlmm.codegen.program import pulled_back
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.relaxation.engine.derivation.checks import Check
from symlmm.relaxation.engine.derivation.derived import KernelSpec
from symlmm.relaxation.engine.derivation.kinetic import step as kinetic
from symlmm.relaxation.engine.derivation.lowered import LoweredModel
from symlmm.relaxation.engine.derivation.relaxed import derive as relaxed
from symlmm.relaxation.engine.derivation.used_data import UsedData
from symlmm.relaxation.statement.scheme import Relaxed


@dataclass(frozen=True, kw_only=True)
class Kernel:
    code: Code
    lowered: LoweredModel
    taped: int  # the values that each cell leaves for the adjoint
    checks: list[Check]
    is_plain: bool  # whether its cells only relax
    directions: int

    @property
    def used_data(self) -> UsedData:
        return self.lowered.used_data

    @property
    def has_running_cost(self) -> bool:
        return bool(self.lowered.factor)


def generate(spec: KernelSpec, name: str, preset: Preset | None = None) -> Kernel:
    is_relaxed = isinstance(spec.scheme, Relaxed)
    derived = (relaxed.derive if is_relaxed else kinetic.derive)(spec)
    model, cell, found = derived.lowered, derived.cell, derived.checks
    u, margins, fields = model.u, [check.margin for check in found], len(derived.start)
    waves = cell.program.define(e for a in model.jacobians for e in a) if found else []
    f, multipliers = symbols("f{}", fields), symbols("lambda{}", fields)
    moments = list(derived.moments * sp.Matrix(f))
    seeds = [cell.program.read(f"g{k}", seed) for k, seed in enumerate(symbols("seed[{}]", len(u)))]
    code = render_module(
        "relaxation",
        name,
        may_fuse(derived.formulas),
        model=spec.model,
        lowered=model,
        used_data=model.used_data,
        scheme=spec.scheme,
        is_relaxed=is_relaxed,
        directions=spec.directions,
        preset=preset,
        taped=len(cell.taped),
        checks=found,
        check_row=cell.from_tape(margins),
        inspection=cell.from_tape([*margins, *u, *waves]),
        state=cell.from_tape(u),
        state_adjoint=cell.from_tape(cell.pullback(seeds, u)),
        moments=moments,
        moments_adjoint=pulled_back(symbols("g{}", len(u)), moments, f),
        start=derived.start,
        start_adjoint=pulled_back(multipliers, derived.start, [*u, *model.p]),
        **derived.step,
    )
    return Kernel(
        code=code,
        lowered=model,
        taped=len(cell.taped),
        checks=found,
        is_plain=derived.is_plain,
        directions=spec.directions,
    )


# Remembered, since a study compiles one model for many grids or values of ε.
kernel = lru_cache(maxsize=16)(generate)
