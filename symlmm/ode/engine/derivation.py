"""A problem and a scheme in; the expressions of its steps and their adjoints, as C, out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from symlmm.adjoint.lagrangian import lagrangian, step_residual
from symlmm.codegen import expressions
from symlmm.codegen.expressions import gradient, lower, symbols
from symlmm.codegen.jumps import hidden_jumps, moving_jumps
from symlmm.codegen.render import Code, Preset, render_module
from symlmm.data.table import Lookup
from symlmm.formulas import used
from symlmm.ode.engine.marks import follows, is_marked, marks_of
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.switches import TIME, Switches
from symlmm.ode.statement.problem import StatedProblem
from symlmm.schemes.collocation import gauss, integration_weights, radau, starter_stages
from symlmm.schemes.interpolation import lagrange_weights
from symlmm.schemes.scheme import Scheme
from symlmm.schemes.variable import growth_limit, variable_bdf
from symlmm.types import Variable


def unseen_jumps(problem: StatedProblem) -> list[sp.Basic]:
    """Those that move, less the switches in time, which the kernel follows."""
    moving = {*problem.states, *problem.controls, *problem.parameters}
    timed = {problem.time, *problem.parameters}
    if not problem.horizon.is_number:
        moving.add(problem.time)

    def moves_unseen(found: set[Variable]) -> bool:
        return bool(found & moving) and not (problem.time in found and found <= timed)

    others = [*problem.initial.values(), problem.horizon, *problem.outputs]
    held = (node for node in sp.Tuple(*problem.rates).atoms(Lookup) if not follows(problem, node))
    unseen = moving_jumps(problem.rates, moves_unseen)
    return unseen + hidden_jumps([*others, *held, *problem.settings], moving)


class LoweredProblem:
    """The problem in the kernel's symbols, on the fraction s = t/T of the horizon.

    The horizon T follows the parameters in p, and the running cost follows the states in y.
    """

    def __init__(self, problem: StatedProblem) -> None:
        self.y = symbols("y[{}]", len(problem.states))
        self.u = symbols("u[{}]", len(problem.controls))
        *self.p, self.horizon = symbols("p[{}]", len(problem.parameters) + 1)
        theirs = (*problem.states, *problem.controls, *problem.parameters, problem.time)
        ours = (*self.y, *self.u, *self.p, sp.Rational(problem.start) + self.horizon * TIME)
        self.names = dict(zip(theirs, ours, strict=True)) | problem.tables
        self.varying = self.p if problem.horizon.is_number else [*self.p, self.horizon]
        self.free = self.p[: len(problem.free)]
        self.free += [self.horizon] * bool(used(problem.horizon) & set(problem.free))
        self.switches = Switches([*self.p, self.horizon], bool(problem.tables))
        rates = (
            lower(rate, self.names) for rate in (*problem.dynamics.values(), problem.running_cost)
        )
        self.rates = [self.horizon * self.switches.replaced(rate) for rate in rates]
        self.hamiltonian = _weighted(symbols("q[{}]", len(self.rates)), self.rates)

    def change(self, value: sp.Expr, with_time: bool = False) -> sp.Expr:
        """Its tangent by the controls, the parameters and perhaps the time, in lane d."""
        changes = {x: sp.Symbol(f"d{x}[d]") for x in (*self.u, *self.varying)}
        changes |= {TIME: sp.Symbol("ds[d]")} if with_time else {}
        present = sorted(value.free_symbols & changes.keys(), key=str)
        return sp.Add(
            *(changes[x] * by for x, by in zip(present, gradient(value, present), strict=True))
        )

    def additions(
        self, value: sp.Expr, **targets: Sequence[sp.Symbol]
    ) -> list[tuple[str, sp.Expr]]:
        """The nonzero derivatives of `value`, each with the place that it is added to."""
        targets = targets or {"by_y": self.y, "by_u": self.u, "by_p": self.varying}
        places = [f"{name}[{k}] +=" for name, by in targets.items() for k in range(len(by))]
        derivatives = gradient(value, [symbol for by in targets.values() for symbol in by])
        return [(place, d) for place, d in zip(places, derivatives, strict=True) if d != 0]

    def jacobian(self) -> dict[tuple[int, int], sp.Expr]:
        column = {symbol: k for k, symbol in enumerate(self.y)}
        return {
            (row, column[symbol]): entry
            for row, rate in enumerate(self.rates[:-1])
            for symbol in sorted(rate.free_symbols & column.keys(), key=column.__getitem__)
            if (entry := expressions.derivative(rate, symbol)) != 0
        }


def _weighted(multipliers: Sequence[sp.Symbol], values: Sequence[sp.Expr]) -> sp.Expr:
    """The Lagrangian of the constraints that give each of these values a name."""
    return lagrangian(multipliers, [-value for value in values])


def _band_order(count: int, entries: Sequence[tuple[int, int]]) -> tuple[list[int], int]:
    """A place for each state that brings the entries near the diagonal, and how near."""
    rows, columns = np.array([(0, 0), *entries]).T
    orders = [np.arange(count)]
    if abs(rows - columns).max() > 2:
        from scipy.sparse import csgraph, csr_matrix

        pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(count, count))
        orders.append(np.argsort(csgraph.reverse_cuthill_mckee(pattern)))
    widths = [int(abs(order[rows] - order[columns]).max()) for order in orders]
    return orders[int(np.argmin(widths))].tolist(), min(widths)


@dataclass(frozen=True, kw_only=True)
class StepFormulas:
    """One multistep step, solved for its new value, and its Lagrangian's derivatives."""

    coefficients: list[
        list[sp.Expr]
    ]  # a and b of each order, where they depend on the steps' lengths
    implicit: sp.Expr  # the weight of the new slope
    known: list[sp.Expr]  # the terms in earlier nodes, oldest first
    by_values: list[sp.Expr]
    by_slopes: list[sp.Expr]
    uses_slopes: bool  # at earlier nodes
    predicted: sp.Expr
    cost_history: list[list[sp.Expr]]
    growth: list[float]


def _step(scheme: Scheme, variable: bool, chooses_order: bool) -> StepFormulas:
    s, (h, multiplier) = scheme.steps, sp.symbols("dt multiplier")
    a, b = list(scheme.a), list(scheme.b)
    orders = range(1 if chooses_order else s, s + 1) if variable else ()
    if variable:
        a, b = symbols("w->a[{}]", s), [sp.Symbol("w->b"), *b[1:]]
    values, slopes = (
        [sp.Symbol(f"{name}[{lag} * back][k]") for lag in range(s + 1)] for name in "yf"
    )
    residual = step_residual(a, b, h, values, slopes)
    term = lagrangian([multiplier], [residual])
    oldest_first = [x for pair in zip(values[:0:-1], slopes[:0:-1], strict=True) for x in pair]
    past = [-lag for lag in range(s)]
    return StepFormulas(
        coefficients=[
            sp.flatten(variable_bdf([1, *symbols("lag{}", k)[1:]]))[: k + 1] for k in orders
        ],
        implicit=-residual.diff(slopes[0]),
        known=[-residual.diff(x) * x for x in oldest_first if residual.has(x)],
        by_values=[term.diff(value) for value in values[1:]],
        by_slopes=[term.diff(slope) for slope in slopes[1:]],
        uses_slopes=any(c != 0 for c in scheme.b[1:]),
        predicted=sp.Add(*map(sp.Mul, lagrange_weights(past, 1), values[1:])),
        cost_history=[integration_weights(past, node) for node in past],
        growth=list(map(growth_limit, orders)),
    )


@dataclass(frozen=True, kw_only=True)
class SwitchFormulas:
    level: sp.Expr
    rate: sp.Expr  # its derivative in time
    pullback: list[tuple[str, sp.Expr]]  # and those by the parameters
    counts: bool
    moves: bool


def _switches(model: LoweredProblem) -> list[SwitchFormulas]:
    found = []
    for switch in model.switches.modes:
        pullback = model.additions(sp.Symbol("weight") * switch.level, by_p=model.varying)
        rate = expressions.derivative(switch.level, TIME)
        found.append(
            SwitchFormulas(
                level=switch.level,
                rate=rate,
                pullback=pullback,
                counts=switch.counts,
                moves=bool(pullback),
            )
        )
    return found


@dataclass(frozen=True, kw_only=True)
class MarkFormulas:
    times: list[sp.Expr]
    pullbacks: list[list[tuple[str, sp.Expr]]]
    events: list[tuple[int, int, int]]  # for each setting: its event, its state and its output
    drifts: list[sp.Expr]  # and its derivative by the time


def _marks(
    problem: StatedProblem, model: LoweredProblem, outputs: Sequence[sp.Expr]
) -> MarkFormulas | None:
    if not is_marked(problem):
        return None
    weight, first = sp.Symbol("weight"), len(problem.outputs)
    times = [lower(time, model.names) for time in marks_of(problem).formulas]
    pairs = [
        (k, problem.states.index(x)) for k, event in enumerate(problem.events) for x in event.set
    ]
    return MarkFormulas(
        times=times,
        pullbacks=[model.additions(weight * time, by_p=model.p) for time in times],
        events=[(*pair, output) for output, pair in enumerate(pairs, start=first)],
        drifts=[weight * expressions.derivative(value, TIME) for value in outputs[first:]],
    )


def _misfit() -> list[sp.Expr]:
    """A sample's square with its derivative, and what an estimated sigma adds with its own."""
    miss, weight, sigma = sp.symbols("miss weight sigma")
    square = weight * (miss / sigma) ** 2 / 2
    return [square, square.diff(miss), sp.log(sigma), (square + sp.log(sigma)).diff(sigma)]


@dataclass(frozen=True, kw_only=True)
class TangentFormulas:
    forcing: list[sp.Expr]
    starts: list[sp.Expr]


@dataclass(frozen=True, kw_only=True)
class CurvatureFormulas:
    """Second derivatives by the states, the controls and what is free, in one sparse pattern."""

    variables: list[int]  # those in the pattern, by their place in (y, u, p)
    pairs: list[tuple[int, int]]  # its entries, by their place in `variables`
    hamiltonian: list[tuple[str, sp.Expr]]
    starts: list[tuple[str, sp.Expr]]
    outputs: list[list[tuple[str, sp.Expr]]]


def _curvature(model: LoweredProblem, values: Sequence[sp.Expr]) -> CurvatureFormulas:
    """Of the Hamiltonian, the weighted start, and each weighted output."""
    every = [*model.y, *model.u, *model.p, model.horizon]
    by = [*model.y, *model.u, *model.free]
    triangles = [
        {
            (every.index(a), every.index(b)): entry
            for k, (a, slope) in enumerate(zip(by, gradient(value, by), strict=True))
            for b, entry in zip(by, gradient(slope, by[: k + 1]), strict=False)
            if entry != 0
        }
        for value in values
    ]
    pairs = sorted({pair for triangle in triangles for pair in triangle})
    variables = sorted({k for pair in pairs for k in pair})
    places = {pair: f"h[{k}] =" for k, pair in enumerate(pairs)}
    first, second, *rest = ([(places[k], v) for k, v in each.items()] for each in triangles)
    return CurvatureFormulas(
        variables=variables,
        pairs=[(variables.index(a), variables.index(b)) for a, b in pairs],
        hamiltonian=first,
        starts=second,
        outputs=rest,
    )


def moving_switch(problem: StatedProblem) -> Variable | None:
    """A free parameter that moves a switch in time, if there is one."""
    model = LoweredProblem(problem)
    moving = sp.Tuple(*(switch.level for switch in model.switches.modes)).free_symbols
    stretching = used(problem.horizon) if model.horizon in moving or is_marked(problem) else set()
    stretching |= used(sp.Tuple(*marks_of(problem).formulas))
    return next((k for k in problem.free if model.names[k] in moving or k in stretching), None)


def generate(setup: Setup, name: str, preset: Preset | None = None) -> tuple[Code, float]:
    """The kernel, and a rough count of the operations in one of its steps."""
    problem, scheme, mesh = setup.problem, setup.scheme, setup.mesh
    model, weight = LoweredProblem(problem), sp.Symbol("weight")
    jacobian = model.jacobian()
    order, band = _band_order(len(model.y), list(jacobian))
    sampled = [lower(value, model.names) for value in (*problem.outputs, *problem.settings)]
    starts = [lower(value, model.names) for value in (*problem.initial.values(), problem.horizon)]
    by_start = [*symbols("by_y[{}]", len(model.y)), sp.Symbol("by_horizon")]
    stages = starter_stages(scheme.order)
    nodes, matrix = radau(stages)
    formulas, is_controlled, tangents = [*model.rates, *sampled], mesh.tolerances.rtol > 0, None
    for rate in (
        model.rates if (is_controlled or mesh.is_default) and not setup.is_for_shooting else ()
    ):
        model.switches.mark_pulses(rate)
    switches, marks = _switches(model), _marks(problem, model, sampled)
    sweeps_tangents = setup.has_derivatives or bool(problem.measurements)
    if (is_controlled and setup.input_count) or sweeps_tangents:
        tangents = TangentFormulas(
            forcing=[model.change(rate, with_time=bool(switches or marks)) for rate in model.rates],
            starts=[model.change(value) for value in starts],
        )
    weighted = [model.hamiltonian, _weighted(by_start, starts), *(weight * v for v in sampled)]
    code = render_module(
        "ode",
        name,
        expressions.may_fuse([*formulas, *starts]),
        restricted=any(map(expressions.is_restricted, formulas)),
        switches=switches,
        marks=marks,
        chooses_order=mesh.chooses_order,
        misfit=_misfit(),
        time=TIME,
        drift=expressions.derivative(model.hamiltonian, TIME) if switches or marks else None,
        lanes=tangents,
        tangents=is_controlled and setup.input_count > 0 and not setup.is_for_shooting,
        sweeps_tangents=sweeps_tangents,
        curvature=setup.has_derivatives and _curvature(model, weighted),
        radau_recovery=list(sp.ones(1, stages) * sp.Matrix(matrix).inv().T),
        problem=problem,
        scheme=scheme,
        preset=preset,
        variable=mesh.variable,
        width=mesh.basis.polynomials.shape[1],
        step=_step(scheme, mesh.variable, mesh.chooses_order),
        radau=radau(stages),
        radau_prediction=[lagrange_weights([0, *nodes], 1 + node) for node in nodes],
        gauss=gauss(stages),
        rates=model.rates,
        jacobian=jacobian,
        order=order,
        band=band,
        pullback=model.additions(model.hamiltonian),
        cost_gradient=model.additions(weight * model.rates[-1], by_y=model.y),
        outputs=[(value, model.additions(weight * value)) for value in sampled],
        starts=starts,
        starts_pullback=model.additions(weighted[1], by_p=model.p),
    )
    return code, 300 + 20 * len(jacobian) + len(switches) * 1000 + 10 * len(model.y) * (
        band + 1
    ) ** 2
