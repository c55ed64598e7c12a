"""A problem and a scheme in; the expressions of its steps and their adjoints, as C, out."""

from dataclasses import dataclass, replace

import sympy as sp

from symlmm.codegen import expressions
from symlmm.codegen.expressions import symbols
from symlmm.codegen.functions import Magnitude
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.ode.engine.derivation.curvature import curvature_formulas
from symlmm.ode.engine.derivation.cuts import (
    link_formulas,
    links_of,
    mark_formulas,
    motion_formulas,
    switch_formulas,
)
from symlmm.ode.engine.derivation.events import event_formulas
from symlmm.ode.engine.derivation.loops import loops_of
from symlmm.ode.engine.derivation.lowered import LoweredProblem, weighted_sum
from symlmm.ode.engine.derivation.sparsity import elimination
from symlmm.ode.engine.derivation.step import explicit_formulas, start_formulas, step_formulas
from symlmm.ode.engine.derivation.switches import TIME
from symlmm.ode.engine.setup import Setup
from symlmm.ode.statement.events import Reading
from symlmm.schemes.collocation import gauss, radau, starter_stages
from symlmm.schemes.interpolation import lagrange_weights


def _misfit(is_pointed: bool) -> list[sp.Expr]:
    """A sample's cost with its derivative, and what an estimated sigma adds with its own."""
    miss, weight, sigma = sp.symbols("miss weight sigma")
    square = weight * (Magnitude(miss) / sigma if is_pointed else (miss / sigma) ** 2 / 2)
    return [square, square.diff(miss), sp.log(sigma), (square + sp.log(sigma)).diff(sigma)]


@dataclass(frozen=True, kw_only=True)
class TangentFormulas:
    forcing: list[sp.Expr]
    starts: list[sp.Expr]


def generate(setup: Setup, name: str, preset: Preset | None = None) -> tuple[Code, float]:
    """The kernel, and a rough count of the operations in one of its steps."""
    problem, scheme, mesh = setup.problem, setup.scheme, setup.mesh
    model = LoweredProblem(problem, not setup.has_derivatives, setup.locates_jumps)
    weight, stated = sp.Symbol("weight"), model.outputs(problem)
    jacobian = model.program.jacobian(model.rates[:-1], model.y)
    sampled = [*stated, *model.triggers.levels, *(links := link_formulas(problem, model))]
    starts = model.sampled([*problem.starts, problem.horizon])
    by_start = [*symbols("by_y[{}]", len(model.y)), sp.Symbol("by_horizon")]
    stages = starter_stages(scheme.order)
    nodes, _ = radau(stages)
    rates = [*model.rate_parts, *model.rates, *model.looped]
    formulas = [*model.parts, *model.rates, *model.looped, *sampled]
    is_controlled, tangents = mesh.tolerances.rtol > 0, None
    for rate in rates if is_controlled and not setup.is_for_shooting else ():
        model.switches.mark_pulses(rate)
    switches = switch_formulas(model, setup.has_derivatives, bool(problem.clock))
    marks = mark_formulas(problem, model)
    is_cut = bool(switches or marks or model.triggers)
    first_drift = len(stated) - len(problem.algebraic)
    entries = {pair: k for k, pair in enumerate(jacobian)}
    loops = loops_of(problem, model, entries, is_cut)
    system = elimination(len(model.y), list(entries), is_controlled and not setup.is_for_shooting)
    if (is_controlled and setup.input_count) or setup.sweeps_tangents:
        tangents = TangentFormulas(
            forcing=model.changes(model.rates, with_time=is_cut),
            starts=model.changes(starts),
        )
    start_term, curvature = weighted_sum(by_start, starts), None
    if setup.has_derivatives:
        second = model.for_second_derivatives()
        outputs = (
            weight * v for v in (sampled if second is model else [*second.outputs(problem), *links])
        )
        curvature = curvature_formulas(second, [second.hamiltonian, start_term, *outputs])
    code = render_module(
        "ode",
        name,
        expressions.may_fuse([*formulas, *starts]),
        restricted=any(map(expressions.is_restricted, formulas)),
        program=model.program,
        switches=switches,
        marks=marks,
        motion=motion_formulas() if is_cut else None,
        cuts=is_cut,
        implicit=model.implicit,
        triggers=model.triggers,
        rated=[*map(problem.controls.index, problem.control_rates.values())],
        first_reading=sum(not isinstance(event, Reading) for event in problem.events),
        first_algebraic=first_drift,
        drifts={
            k: model.derivative(sampled[k], TIME)
            for k in range(first_drift, len(sampled) - len(links))
        },
        events=[*event_formulas(problem, model, sampled[len(problem.outputs) : first_drift])],
        chooses_order=mesh.chooses_order,
        misfit=_misfit(False),
        pointed_misfit=_misfit(True)
        if any(m.noise == "laplace" for m in problem.measurements)
        else None,
        time=TIME,
        drift=model.derivative(model.hamiltonian, TIME) if is_cut else None,
        lanes=tangents,
        tangents=is_controlled and setup.input_count > 0 and not setup.is_for_shooting,
        sweeps_tangents=setup.sweeps_tangents,
        curvature=curvature,
        general=not setup.is_for_shooting,
        problem=problem,
        scheme=scheme,
        preset=preset,
        variable=mesh.variable,
        starts_often=mesh.restarts and not (mesh.variable or setup.is_for_shooting),
        width=mesh.basis.polynomials.shape[1],
        step=step_formulas(scheme, mesh.variable, mesh.chooses_order),
        start=start_formulas(stages),
        explicit=explicit_formulas()
        if mesh.is_explicit or (setup.has_derivatives and mesh.nodes is None)
        else None,
        given_switches=links_of(problem).is_given.astype(int) if problem.clock else None,
        radau_nodes=nodes,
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
        starts_pullback=model.additions(start_term, by_p=model.p),
    )
    work = 20 * (len(entries) + len(model.rate_parts)) + 1000 * len(switches) + 5 * system.work
    if setup.is_for_shooting:  # most of a solve's time is spent elsewhere
        code = replace(
            code, is_light=True, cool_parts=("rare", "main", "forward", "step", "program")
        )
    return code, 300 + work
