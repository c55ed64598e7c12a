"""A problem and a scheme in; the expressions of its steps and their adjoints, as C, out."""

from dataclasses import dataclass

import sympy as sp

from symlmm.codegen import expressions
from symlmm.codegen.expressions import lower, symbols
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.ode.engine.derivation.curvature import curvature_formulas
from symlmm.ode.engine.derivation.cuts import mark_formulas, switch_formulas
from symlmm.ode.engine.derivation.loops import loops_of
from symlmm.ode.engine.derivation.lowered import LoweredProblem, weighted_sum
from symlmm.ode.engine.derivation.sparsity import elimination
from symlmm.ode.engine.derivation.step import step_formulas
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.engine.setup import Setup
from symlmm.schemes.collocation import gauss, radau, starter_stages
from symlmm.schemes.interpolation import lagrange_weights


def _misfit() -> list[sp.Expr]:
    """A sample's square with its derivative, and what an estimated sigma adds with its own."""
    miss, weight, sigma = sp.symbols("miss weight sigma")
    square = weight * (miss / sigma) ** 2 / 2
    return [square, square.diff(miss), sp.log(sigma), (square + sp.log(sigma)).diff(sigma)]


@dataclass(frozen=True, kw_only=True)
class TangentFormulas:
    forcing: list[sp.Expr]
    starts: list[sp.Expr]


def generate(setup: Setup, name: str, preset: Preset | None = None) -> tuple[Code, float]:
    """The kernel, and a rough count of the operations in one of its steps."""
    problem, scheme, mesh = setup.problem, setup.scheme, setup.mesh
    model, weight = (
        LoweredProblem(problem, has_loops=not setup.has_derivatives),
        sp.Symbol("weight"),
    )
    jacobian = model.jacobian()
    sampled = [lower(value, model.names) for value in (*problem.outputs, *problem.settings)]
    starts = [lower(value, model.names) for value in (*problem.initial.values(), problem.horizon)]
    by_start = [*symbols("by_y[{}]", len(model.y)), sp.Symbol("by_horizon")]
    stages = starter_stages(scheme.order)
    nodes, matrix = radau(stages)
    rates = [*model.parts, *model.rates, *model.looped]
    formulas, is_controlled, tangents = [*rates, *sampled], mesh.tolerances.rtol > 0, None
    for rate in rates if is_controlled and not setup.is_for_shooting else ():
        model.switches.mark_pulses(rate)
    switches, marks = switch_formulas(model), mark_formulas(problem, model, sampled)
    entries = {pair: k for k, pair in enumerate(jacobian)}
    loops = loops_of(problem, model, entries, bool(switches or marks))
    system = elimination(len(model.y), list(entries))
    if (is_controlled and setup.input_count) or setup.sweeps_tangents:
        tangents = TangentFormulas(
            forcing=[model.change(rate, with_time=bool(switches or marks)) for rate in model.rates],
            starts=[model.change(value) for value in starts],
        )
    weighted = [model.hamiltonian, weighted_sum(by_start, starts), *(weight * v for v in sampled)]
    code = render_module(
        "ode",
        name,
        expressions.may_fuse([*formulas, *starts]),
        restricted=any(map(expressions.is_restricted, formulas)),
        program=model.program,
        switches=switches,
        marks=marks,
        chooses_order=mesh.chooses_order,
        misfit=_misfit(),
        time=TIME,
        drift=model.derivatives([model.hamiltonian], TIME)[0] if switches or marks else None,
        lanes=tangents,
        tangents=is_controlled and setup.input_count > 0 and not setup.is_for_shooting,
        sweeps_tangents=setup.sweeps_tangents,
        curvature=setup.has_derivatives and curvature_formulas(model, weighted),
        radau_recovery=list(sp.ones(1, stages) * sp.Matrix(matrix).inv().T),
        problem=problem,
        scheme=scheme,
        preset=preset,
        variable=mesh.variable,
        starts_often=mesh.restarts and not (mesh.variable or setup.is_for_shooting),
        width=mesh.basis.polynomials.shape[1],
        step=step_formulas(scheme, mesh.variable, mesh.chooses_order),
        radau=radau(stages),
        radau_prediction=[lagrange_weights([0, *nodes], 1 + node) for node in nodes],
        gauss=gauss(stages),
        rates=model.rates,
        divisors=model.divisors() if is_controlled else [],
        jacobian=jacobian,
        entries=list(entries),
        loops=loops,
        order=system.order,
        band=system.band,
        factors=system.factors,
        pullback=model.additions(model.hamiltonian),
        cost_gradient=model.additions(weight * model.rates[-1], by_y=model.y),
        outputs=[(value, model.additions(weight * value)) for value in sampled],
        starts=starts,
        starts_pullback=model.additions(weighted[1], by_p=model.p),
    )
    return code, 300 + 20 * len(entries) + len(switches) * 1000 + 5 * system.work + 20 * len(
        problem.parts
    )
