"""An optimal control problem, as the user states it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom

from symlmm import arguments, formulas
from symlmm.codegen import expressions, numeric
from symlmm.data.experiment import Experiment, experiments_in
from symlmm.data.measurement import Measurement, listed
from symlmm.data.table import Handle, numbered
from symlmm.errors import InputError
from symlmm.ode.statement.derivatives import KnownDerivatives
from symlmm.ode.statement.events import Event
from symlmm.ode.statement.parts import Parts
from symlmm.ode.statement.shapes import repeated
from symlmm.schemes.display import Displayed, Row
from symlmm.types import Array, Bounds, Formula, Numbers, Relation, Variable

MAX_STATES = 10_000


class StatedProblem(Displayed):
    """The checked formulas of a `ControlProblem`, which documents them and adds `compile`."""

    def __init__(
        self,
        dynamics: Mapping[Variable, Formula],
        initial: Mapping[Variable, Formula],
        horizon: Formula | tuple[float, Formula],
        *,
        time: sp.Symbol | None = None,
        controls: Sequence[Variable] = (),
        parameters: Mapping[Variable, float] | None = None,
        free: Sequence[Variable] = (),
        bounds: Bounds | None = None,
        running_cost: Formula = 0,
        terminal_cost: Formula = 0,
        terminal_constraints: Sequence[Relation] = (),
        path_constraints: Sequence[Relation] = (),
        measurements: Sequence[Measurement] | Measurement = (),
        events: Sequence[Event] | Event = (),
        experiments: Sequence[Experiment] = (),
    ) -> None:
        self.states = formulas.variables(arguments.keyed(dynamics, "dynamics").keys(), "The states")
        arguments.integer(len(self.states), "The number of states", 1, MAX_STATES)
        self.controls = formulas.variables(controls, "controls")
        self.time = _time(time, (*self.states, *self.controls))
        defaults = formulas.parameters(parameters)
        self.free = tuple(
            arguments.keyed(dict.fromkeys(formulas.variables(free, "free")), "free", defaults)
        )
        self.parameters = {key: defaults[key] for key in (*self.free, *defaults)}  # free ones first
        self.unknowns = (*self.states, *self.controls)
        arguments.distinct((*self.unknowns, *self.parameters, self.time))

        rates = {x: formulas.expression(dynamics[x], f"the dynamics of {x}") for x in self.states}
        self._derivatives = KnownDerivatives(rates, self.time)
        self.dynamics = {
            x: self._derivatives.substituted(rate, f"the dynamics of {x}")
            for x, rate in rates.items()
        }
        self._named: dict[sp.Expr, str] = {}  # each formula, and what messages call it
        arguments.keyed(initial, "initial", self.dynamics)
        if missing := [x for x in self.states if x not in initial]:
            raise InputError(f"initial lacks a value for {arguments.listing(missing)}.")
        self.initial = {
            x: self._constant(initial[x], f"the initial value of {x}") for x in self.states
        }
        self.start, self.horizon = self._span(horizon)
        self.running_cost = self._checked(running_cost, "running_cost")
        self.terminal_cost = self._checked(terminal_cost, "terminal_cost")
        bounds = arguments.keyed({} if bounds is None else bounds, "bounds")
        arguments.keyed(bounds, "bounds", (*self.controls, *self.parameters, *self.states))
        self.bounds = {
            key: arguments.interval(bounds[key], f"The bounds of {key}") for key in bounds
        }
        self.terminal_constraints = self._relations(terminal_constraints, "terminal_constraints")
        self.path_constraints = self._relations(path_constraints, "path_constraints")
        self.state_limits: dict[Relation, Variable] = {
            side(x, limit, evaluate=False): x
            for x in self.states
            for side, limit in zip((sp.Ge, sp.Le), self.bounds.get(x, ()), strict=False)
            if math.isfinite(limit)
        }
        self.events = self._events(events)
        own = listed(measurements)
        self.experiments = self._experiments(experiments, own)
        self.selector = self._select_starts()
        self.measurements = (*own, *(m for each in self.experiments for m in each.measurements))
        self.measured = self._measured()
        self._reduce()

    def _reduce(self) -> None:
        """From here on the formulas are in terms of their parts, and so small enough to walk."""
        excesses = map(_excess, self.constraints)
        settings = [value for event in self.events for value in event.set.values()]
        outputs, settings = (
            [self._derivatives.substituted(value, "an output") for value in values]
            for values in ([self.terminal_cost, *self.measured, *excesses], settings)
        )
        whole = [*self._named, *self.dynamics.values(), *self.initial.values(), *outputs, *settings]
        self.parts = parts = Parts([*dict.fromkeys(whole)], self.time, self.unknowns)
        # What a run can sample: the terminal cost, measured expressions, then constraints ≤ 0.
        self.outputs: list[sp.Expr] = [*map(parts, outputs)]
        self.settings: list[sp.Expr] = [*map(parts, settings)]  # of one event after another
        self.reduced: list[sp.Expr] = [*map(parts, self.dynamics.values())]
        self.starts: list[sp.Expr] = [*map(parts, self.initial.values())]
        self.shapes, self.unshaped = repeated(
            dict(zip(self.states, self.reduced, strict=True)),
            [*self.parameters],
            self.time,
            parts.named.keys(),
        )
        terms = [(shape.rows[0], shape.term) for shape in self.shapes]
        named = {parts(value): name for value, name in self._named.items()}
        for row, rate in (*enumerate(self.unshaped), *terms):
            named[rate] = f"the dynamics of {self.states[row]}"
        known = dict.fromkeys([*self.unknowns, *self.parameters, self.time, *parts.named])
        advice = "Declare it in parameters= or controls=, or as time=."
        for value, name in (dict.fromkeys(parts.named.values(), "a formula") | named).items():
            expressions.checked(value, name, known, advice)
        self.tables = numbered([*self.rates, *self.sampled])

    def _span(self, horizon: Formula | tuple[float, Formula]) -> tuple[float, sp.Expr]:
        """Its start, and its length."""
        pair = (
            tuple(horizon)
            if isinstance(horizon, tuple | list | np.ndarray) and np.ndim(horizon)
            else (0, horizon)
        )
        if len(pair) != 2:
            raise InputError(
                f"horizon must be an end, or a pair (start, end), not {horizon!r:.60}."
            )
        start, end = (
            arguments.number(pair[0], "The horizon's start"),
            self._constant(pair[1], "the horizon"),
        )
        if end.has(Handle):
            raise InputError("The horizon cannot hold a Table.")
        if end.is_number and start and not float(end) > start:
            raise InputError(f"The horizon must end after its start, {start:.15g}, not at {end}.")
        if end.is_number and not start:
            arguments.positive(end, "horizon")
        return start, end - sp.Rational(start)

    def _events(self, given: Sequence[Event] | Event) -> tuple[Event, ...]:
        events = arguments.sequence([given] if isinstance(given, Event) else given, "events")
        for event in events:
            if not isinstance(event, Event):
                raise InputError(f"events must be symlmm.Event objects, not {event!r:.60}.")
            for x, value in arguments.keyed(event.set, "an event's set", self.dynamics).items():
                self._checked(value, f"the event's value of {x}")
            for time in {time.as_coeff_Add()[1] for time in event.times}:
                advice = "An event's time may hold only parameters."
                expressions.checked(time, "an event's time", self.parameters, advice)
        return events

    def _experiments(
        self, given: Sequence[Experiment], own: Sequence[Measurement]
    ) -> tuple[Experiment, ...]:
        for each in (experiments := experiments_in(given, self.parameters, bool(own))):
            arguments.keyed(each.parameters, "an experiment", self.parameters)
            arguments.keyed(each.initial, "an experiment's initial", self.dynamics)
            for key, value in each._scalars.items():
                if isinstance(value, sp.Expr) and value not in self.parameters:
                    self._constant(value, f"an experiment's {key}")
        return experiments

    def _select_starts(self) -> sp.Symbol | None:
        """Experiments' own initial values become branches, which one more parameter picks."""
        if not any(each.initial for each in self.experiments):
            return None
        selector = sp.Dummy("experiment")
        for x, usual in self.initial.items():
            branches = [
                (
                    self._constant(each.initial[x], f"an experiment's initial {x}"),
                    sp.Eq(selector, k),
                )
                for k, each in enumerate(self.experiments)
                if x in each.initial
            ]
            self.initial[x] = sp.Piecewise(*branches, (usual, True))
        self.parameters[selector] = -1.0
        return selector

    @property
    def overrides(self) -> list[dict[Variable, sp.Expr | float]]:
        """Of parameters, for each experiment."""
        return [
            each._scalars | ({self.selector: float(k)} if self.selector else {})
            for k, each in enumerate(self.experiments)
        ]

    @property
    def moved(self) -> list[Variable]:
        """The free parameters, and those that some experiment sets to a formula in them."""
        found = set(self.free)
        for each in self.experiments:
            own = ((k, v) for k, v in each._scalars.items() if isinstance(v, sp.Expr))
            found |= {key for key, value in own if not formulas.used(value).isdisjoint(self.free)}
        return [key for key in self.parameters if key in found]

    @property
    def is_fit(self) -> bool:
        """Whether the cost is only a misfit, and only parameters with bounds may change."""
        return (
            not (self.controls or self.constraints) and self.running_cost == self.terminal_cost == 0
        )

    @property
    def has_kinks(self) -> bool:
        """In a state or a control, where no mesh can follow them."""
        kinds = (
            sp.Abs,
            sp.Max,
            sp.Min,
            sp.sign,
            sp.Heaviside,
            sp.floor,
            sp.ceiling,
            sp.Mod,
            sp.Rel,
        )
        outputs = [*self.parts.behind(self.outputs).values(), *self.outputs]
        kinks = sp.Tuple(*self.rates, *outputs).atoms(*kinds)
        return not self.variables(sp.Tuple(*kinks)).isdisjoint(self.unknowns)

    @property
    def has_estimated_sigma(self) -> bool:
        return any(series._estimated_sigma is not None for series in self.measurements)

    @cached_property
    def rates(self) -> list[sp.Expr]:
        """All formulas in the dynamics, with each shape and part once; and the running cost."""
        terms = (shape.term for shape in self.shapes)
        own = [*self.unshaped, *terms, self.parts(self.running_cost)]
        return [*self.parts.behind(own).values(), *own]

    @cached_property
    def sampled(self) -> list[sp.Expr]:
        """Likewise, all that are taken at single times."""
        own = [*self.starts, self.horizon, *self.outputs, *self.settings]
        return [*self.parts.behind(own).values(), *own]

    def variables(self, value: sp.Basic) -> set[Variable]:
        return self.parts.variables(formulas.used(value))

    def _checked(self, value: Formula, name: str) -> sp.Expr:
        """`_reduce` does the rest of the check."""
        plain = self._derivatives.substituted(formulas.expression(value, name), name)
        self._named.setdefault(plain, name)
        return plain

    def _constant(self, value: Formula, name: str) -> sp.Expr:
        result = formulas.expression(value, name)
        if not formulas.used(result) <= self.parameters.keys() or result.is_number:
            expressions.checked(self._short(result), name, self.parameters)
        if result.is_number:
            arguments.number(result, name[0].upper() + name[1:])
        self._named.setdefault(result, name)
        return result

    def _relations(self, given: Sequence[Relation], name: str) -> tuple[Relation, ...]:
        relations = arguments.sequence(given, name)
        for relation in relations:
            if not getattr(relation, "is_Relational", False) or relation.rel_op == "!=":
                hint = "List each on its own."
                if isinstance(relation, bool | BooleanAtom):
                    hint = "Python decides x == 0 at once, as SymPy does x >= 0 for a positive x."
                raise InputError(
                    f"{name} takes relations such as sympy.Eq(x, 0) or x <= 1, not {relation!r}. "
                    + hint
                )
            self._checked(_excess(relation), name)
        return relations

    def _measured(self) -> dict[sp.Expr, int]:
        """The number among the outputs of each measured expression, and of each estimated sigma."""
        found = []
        for series in self.measurements:
            if series.at is not None:
                raise InputError("at= places a gauge in a balance law; an ODE has no places.")
            if not self.horizon.is_number:
                raise InputError(
                    "Measurements need a horizon that is a number, since their times are."
                )
            name = f"The times of the measurements of {formulas.brief(series.expression)}"
            arguments.times(series.times, name, float(self.horizon), self.start)
            found += [v for v in (series.expression, series._estimated_sigma) if v is not None]
        for value in (distinct := dict.fromkeys(found)):
            self._checked(value, "a measured expression")
        return {value: number for number, value in enumerate(distinct, start=1)}

    @property
    def constraints(self) -> list[Relation]:
        """The terminal ones, equations first; then the path constraints and bounds on states."""
        terminal = sorted(self.terminal_constraints, key=lambda relation: not relation.is_Equality)
        return [*terminal, *self.path_constraints, *self.state_limits]

    def shares(self, times: Array) -> Array:
        """Of a horizon that is a number."""
        return np.clip((times - self.start) / float(self.horizon), 0, 1)

    def _short(self, formula: sp.Basic) -> sp.Basic:
        return Parts([formula], self.time, self.unknowns)(formula)

    def evaluated(self, formula: sp.Expr, values: Mapping[Variable, Numbers]) -> Array:
        plain = self._derivatives.substituted(formula, "an output")
        parts, known = Parts([plain], self.time, self.unknowns), dict(values)
        for name, part in parts.named.items():
            known[name] = numeric.evaluated(part, known)
        return numeric.evaluated(parts(plain), known)

    def _rows(self) -> list[Row]:
        rows = [
            ("dynamics", sp.Eq(sp.Function("rate")(x), f, evaluate=False))
            for x, f in zip(self.states, self.reduced, strict=True)
        ]
        rows += [("where", sp.Eq(*pair, evaluate=False)) for pair in self.parts.named.items()]
        starts = zip(self.states, self.starts, strict=True)
        rows += [("initial", sp.Eq(*pair, evaluate=False)) for pair in starts]
        rows.append(
            ("horizon", (self.start, self.start + self.horizon) if self.start else self.horizon)
        )
        optional = {
            "controls": self.controls,
            "parameters": self.parameters,
            "free": self.free,
            "bounds": self.bounds,
            "running cost": self.parts(self.running_cost),
            "terminal cost": self.parts(self.terminal_cost),
            "at the horizon": tuple(map(self._short, self.terminal_constraints)),
            "at all times": tuple(map(self._short, self.path_constraints)),
            "measured": tuple(map(self._short, self.measured)),
            "events": tuple({x: self._short(v) for x, v in e.set.items()} for e in self.events),
        }
        return rows + [(label, value) for label, value in optional.items() if value]

    def __repr__(self) -> str:
        end = sp.Rational(self.start) + self.horizon
        return f"<ControlProblem in {arguments.listing(self.states)} up to t = {end}>"


def _excess(relation: Relation) -> sp.Expr:
    return relation.lhs - relation.rhs if relation.is_Equality else relation.lts - relation.gts


def _time(given: sp.Symbol | None, variables: Sequence[Variable]) -> sp.Expr:
    """States written as y(t) say what the time is."""
    if given is not None:
        return formulas.variables([given], "time")[0]
    found = {key.args for key in variables if isinstance(key, AppliedUndef)}
    if len(found) == 1 and len(only := found.pop()) == 1 and only[0].is_Symbol:
        return only[0]
    return sp.Dummy("time")
