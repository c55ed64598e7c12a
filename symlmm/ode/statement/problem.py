"""An optimal control problem, as the user states it."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike
from sympy.core.function import AppliedUndef

from symlmm import arguments, formulas
from symlmm.codegen import expressions, numeric
from symlmm.data.experiment import Experiment, experiments_in
from symlmm.data.measurement import Measurement, listed
from symlmm.data.prior import Prior
from symlmm.data.table import Handle, numbered
from symlmm.errors import InputError
from symlmm.ode.statement.beliefs import beliefs
from symlmm.ode.statement.constraints import Constraint, branches, excess_of, limits_of, relations
from symlmm.ode.statement.derivatives import KnownDerivatives
from symlmm.ode.statement.events import Event, Reading
from symlmm.ode.statement.functionals import At, Functional, at, functionals_in, refuse_functionals
from symlmm.ode.statement.implicit import Implicit, solved, under_mass_matrix
from symlmm.ode.statement.parts import Parts
from symlmm.ode.statement.settling import Settling
from symlmm.ode.statement.shapes import repeated
from symlmm.schemes.display import Displayed, Row
from symlmm.types import Array, Bounds, Formula, Mask, Numbers, Relation, Variable

MAX_STATES = 10_000
_KINKS = (sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.Rel)


class Clock(NamedTuple):
    """Parameters: between the shares `first` and `last` of a mesh, a phase runs for its `span`."""

    begin: sp.Symbol
    span: sp.Symbol
    first: sp.Symbol
    last: sp.Symbol


class StatedProblem(Displayed):
    """The checked formulas of a `ControlProblem`, which documents them and adds `compile`."""

    clock: Clock | None = None  # these two belong to its variants
    slacks: tuple[sp.Symbol, ...] = ()

    def __init__(
        self,
        dynamics: Mapping[Variable, Formula],
        initial: Mapping[Variable, Formula | None],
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
        mass_matrix: sp.MatrixBase | ArrayLike | None = None,
        algebraic: Mapping[Variable, Formula | Relation] | None = None,
        priors: Mapping[Variable, Prior] | None = None,
        log_scale: Sequence[Variable] = (),
    ) -> None:
        own = formulas.variables(arguments.keyed(dynamics, "dynamics").keys(), "The states")
        arguments.integer(len(own), "The number of states", 1, MAX_STATES)
        self.controls = formulas.variables(controls, "controls")
        self.time = _time(time, (*own, *self.controls))
        self.algebraic, self.mass_matrix = _equations(algebraic), mass_matrix
        self._named: dict[sp.Expr, str] = {}  # each formula, and what messages call it
        self._read_dynamics(dynamics)
        bounds = arguments.keyed({} if bounds is None else bounds, "bounds")
        self.bounds = {k: arguments.interval(bounds[k], f"The bounds of {k}") for k in bounds}
        self.start, end = _span(horizon)
        self._read_parameters(parameters, free, initial)
        self.states, self.unknowns = own, (*own, *self.controls, *self._equations)
        arguments.distinct((*own, *self.controls, *self.algebraic, *self.parameters, self.time))
        arguments.keyed(bounds, "bounds", (*self.controls, *self.parameters, *own, *self.algebraic))
        self._read_initial(initial)
        self.horizon = self.duration = self._length(end)
        series = listed(measurements)
        self.experiments = self._experiments(experiments, series)
        self.selector = self._select_starts()
        self.running_cost = self._checked(running_cost, "running_cost")
        self.terminal_cost = self._checked(terminal_cost, "terminal_cost", is_terminal=True)
        self.terminal_constraints = relations(terminal_constraints, "terminal_constraints")
        self.path_constraints = relations(path_constraints, "path_constraints")
        self.constraints = self._constraints()
        self.events = self._events(events)
        self.measurements = (*series, *(m for each in self.experiments for m in each.measurements))
        self.measured = self._measured()
        self.settling = self._settling(series)
        self.priors, self.log_scale = beliefs(priors, log_scale, self.free, self.bounds)
        self._add_functionals()
        self._reduce()

    def _read_dynamics(self, dynamics: Mapping[Variable, Formula]) -> None:
        forces = {x: formulas.expression(f, f"the dynamics of {x}") for x, f in dynamics.items()}
        rates, equations = under_mass_matrix(self.mass_matrix, forces)
        self._derivatives = KnownDerivatives(rates, self.time, self.controls, equations)
        plain = self._derivatives.substituted
        self._rates = {x: plain(rate, f"the dynamics of {x}") for x, rate in rates.items()}
        self.dynamics = dict(self._rates) if self.mass_matrix is None else forces
        names = {z: f"the equation of {z}" for z in self.algebraic}
        names |= {z: f"the dynamics of {z.name[:-1]}, or its masses" for z in equations}
        self._equations = {z: plain(g, names[z]) for z, g in (self.algebraic | equations).items()}
        self._named |= {g: names[z] for z, g in self._equations.items()}

    def _read_parameters(
        self,
        parameters: Mapping[Variable, float] | None,
        free: Sequence[Variable],
        initial: Mapping[Variable, Formula | None],
    ) -> None:
        """A free initial value is one more of them."""
        defaults = formulas.parameters(parameters)
        chosen = arguments.keyed(dict.fromkeys(formulas.variables(free, "free")), "free", defaults)
        given = arguments.keyed(initial, "initial", self.dynamics | self.algebraic)
        self.free_starts = {x: at(x, self.start) for x in self.dynamics if given.get(x, 0) is None}
        for x, key in self.free_starts.items():
            limits = self.bounds.setdefault(key, self.bounds.get(x, (-math.inf, math.inf)))
            defaults[key] = float(np.clip(0, *limits))
        self.free = (*chosen, *self.free_starts.values())
        self.parameters = {key: defaults[key] for key in (*self.free, *defaults)}  # free ones first

    def _read_initial(self, initial: Mapping[Variable, Formula | None]) -> None:
        if missing := [x for x in self.states if x not in initial]:
            raise InputError(f"initial lacks a value for {arguments.listing(missing)}.")
        given = {x: value for x, value in initial.items() if value is not None} | self.free_starts
        self.initial = {
            x: self._constant(given[x], f"the initial value of {x}") for x in self.states
        }
        self.guesses = {
            z: self._constant(given.get(z, 0), f"the initial guess of {z}") for z in self.algebraic
        }

    def _constraints(self) -> list[Constraint]:
        """The terminal ones, equations first; then the path constraints and bounds on states."""
        terminal = sorted(self.terminal_constraints, key=lambda relation: not relation.is_Equality)
        groups: list[tuple[Sequence[Relation], bool, Variable | None]] = [
            (terminal, True, None),
            (self.path_constraints, False, None),
        ]
        for x in (*self.states, *self.algebraic):
            limits = limits_of(x, self.bounds.get(x, ()))
            groups.append((limits, False, x if x in self.dynamics else None))
        found = []
        for group, is_terminal, state in groups:
            name = "terminal_constraints" if is_terminal else "path_constraints"
            for relation in group:
                whole = self._checked(excess_of(relation), name, is_terminal)
                moving = {
                    *self.unknowns,
                    *self._derivatives.control_rates,
                    *functionals_in([whole]),
                }
                found += [
                    Constraint(stated=relation, excess=excess, is_terminal=is_terminal, state=state)
                    for excess in ([whole] if relation.is_Equality else branches(whole, moving))
                ]
        return found

    def _add_functionals(self) -> None:
        """An integral is a state with that rate, and a value at a time one that an event sets."""
        ends = (each.excess for each in self.constraints if each.is_terminal)
        found = functionals_in([self.terminal_cost, *ends])
        self.functionals = [key for key in found if key not in self.parameters]
        for key in self.functionals:
            formula = self._checked(key.operands[0], str(key))
            self._rates[key], self.initial[key] = formula, sp.S.Zero
            if isinstance(key, At):
                time = self._constant(key.operands[1], f"the time of {key}")
                if time.is_number:
                    length = float(self.horizon) if self.horizon.is_number else math.inf
                    arguments.times(float(time), f"The time of {key}", length, self.start)
                # It starts from its state's own level, so that an offset does not matter.
                self._rates[key] = sp.S.Zero
                self.initial[key] = self.initial.get(formula, sp.S.Zero)
                self.events += (Reading([time], {key: formula}),)
            self.dynamics[key] = self._rates[key]
        self.states = tuple(self._rates)

    def _reduce(self) -> None:
        """From here on the formulas are in terms of their parts, and so small enough to walk."""
        self.terminal_count = sum(each.is_terminal for each in self.constraints)
        excesses = (each.excess for each in self.constraints)
        settings = [value for event in self.events for value in event.set.values()]
        levels = [event._level for event in self.events if event._level is not None]
        outputs, settings, levels = (
            [self._derivatives.substituted(value, "an output") for value in values]
            for values in ([self.terminal_cost, *self.measured, *excesses], settings, levels)
        )
        whole = [*self._named, *self._rates.values(), *self.initial.values(), *outputs, *settings]
        used = formulas.used(sp.Tuple(*whole)) if self._derivatives.control_rates else ()
        self.control_rates = {r: u for r, u in self._derivatives.control_rates.items() if r in used}
        self.unknowns = (*self.states, *self.controls, *self.control_rates, *self._equations)
        self.parts = parts = Parts([*dict.fromkeys(whole)], self.time, self.unknowns)
        self.implicit = Implicit(
            {z: parts(g) for z, g in self._equations.items()},
            [*self.algebraic],
            lambda value: parts.variables(formulas.used(value)),
        )
        # What a run can sample: the terminal cost, measured expressions, then constraints ≤ 0.
        self.outputs: list[sp.Expr] = [*map(parts, outputs)]
        self.settings: list[sp.Expr] = [*map(parts, settings)]  # of one event after another
        self.levels: list[sp.Expr] = [*map(parts, levels)]  # of those that have a condition
        self.reduced: list[sp.Expr] = [*map(parts, self._rates.values())]
        self.starts: list[sp.Expr] = [*map(parts, self.initial.values())]
        self.shapes, self.unshaped = repeated(
            dict(zip(self.states, self.reduced, strict=True)),
            [*self.parameters],
            self.time,
            {*parts.named, *self.implicit.unknowns},
        )
        terms = [(shape.rows[0], shape.term) for shape in self.shapes]
        named = {parts(value): name for value, name in self._named.items()}
        for row, rate in (*enumerate(self.unshaped), *terms):
            named[rate] = f"the dynamics of {self.states[row]}"
        for rate in (*self.rates, *self.settings):
            refuse_functionals(rate, named.get(rate, "a formula"), self.parameters)
        known = dict.fromkeys([*self.unknowns, *self.parameters, self.time, *parts.named])
        known |= dict.fromkeys(key for shape in self.shapes for key in shape.constants)
        advice = "Declare it in parameters= or controls=, or as time=."
        for value, name in (dict.fromkeys(parts.named.values(), "a formula") | named).items():
            expressions.checked(value, name, known, advice)
        self.tables = numbered([*self.rates, *self.sampled])

    def _length(self, end: Formula) -> sp.Expr:
        """Of the horizon."""
        last, start = self._constant(end, "the horizon"), self.start
        if last.has(Handle):
            raise InputError("The horizon cannot hold a Table.")
        if last.is_number and start and not float(last) > start:
            raise InputError(f"The horizon must end after its start, {start:.15g}, not at {last}.")
        if last.is_number and not start:
            arguments.positive(last, "horizon")
        return last - sp.Rational(start)

    def _events(self, given: Sequence[Event] | Event) -> tuple[Event, ...]:
        events = arguments.sequence([given] if isinstance(given, Event) else given, "events")
        for event in events:
            if not isinstance(event, Event):
                raise InputError(f"events must be symlmm.Event objects, not {event!r:.60}.")
            for x, value in arguments.keyed(event.set, "an event's set", self.dynamics).items():
                self._checked(value, f"the event's value of {x}")
            if event._level is not None:
                self._checked(event._level, "an event's condition")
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
            if both := each.initial.keys() & self.free_starts.keys():
                raise InputError(
                    f"An experiment's initial cannot be combined with the free initial value of "
                    f"{both.pop()}. Make that value a free parameter."
                )
            arguments.keyed(each.equilibrate or {}, "an experiment's equilibrate", self.parameters)
            for key, value in (*each._scalars.items(), *(each.equilibrate or {}).items()):
                if isinstance(value, sp.Expr) and value not in self.parameters:
                    self._constant(value, f"an experiment's {key}")
        return experiments

    def _settling(self, own: Sequence[Measurement]) -> Settling:
        if (settling := Settling(self.experiments, own)) and self.controls:
            raise InputError(
                "Steady states cannot be combined with controls. A constant one is a parameter."
            )
        if settling and not self.horizon.is_number:
            raise InputError("Steady states need a horizon that is a number.")
        self.parameters |= settling.defaults
        return settling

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
        """Of parameters, for each experiment and then for each run that settles."""
        found = [
            each._scalars | ({self.selector: float(k)} if self.selector else {})
            for k, each in enumerate(self.experiments)
        ]
        return self.settling.overrides(found, float(self.horizon)) if self.settling else found

    @property
    def hidden(self) -> list[Variable]:
        """The inputs that are ours, and not the user's."""
        own = self.selector, *self.slacks, *(self.clock or ()), *self.settling.defaults
        return [key for key in own if key is not None]

    @property
    def is_composite(self) -> bool:
        """Whether its cost is more than that of one run."""
        return bool(self.experiments or self.settling or self.priors)

    @cached_property
    def roles(self) -> tuple[Mask, Mask]:
        """For each parameter: whether it moves the states, and whether an output holds it."""
        times = (time for event in self.events for time in event.times)
        dynamic = *self.rates, *self.reduced, *self.starts, *self.settings, *times, self.horizon
        found = (self.variables(sp.Tuple(*each)) for each in (dynamic, self.outputs))
        first, second = (np.array([key in own for key in self.parameters]) for own in found)
        return first, second

    @cached_property
    def moved(self) -> list[Variable]:
        """The free parameters, and those that some experiment sets to a formula in them."""
        found = {*self.free, *(self.clock or ())[:2]}
        for each in self.overrides:
            own = ((k, v) for k, v in each.items() if isinstance(v, sp.Expr))
            found |= {key for key, value in own if not formulas.used(value).isdisjoint(self.free)}
        return [key for key in self.parameters if key in found]

    @property
    def is_fit(self) -> bool:
        """Whether the cost is only a misfit, and only parameters with bounds may change."""
        return (
            not (self.controls or self.constraints) and self.running_cost == self.terminal_cost == 0
        )

    @cached_property
    def kinks(self) -> list[sp.Basic]:
        """Those in a state or a control, where no mesh can follow them."""
        outputs = [*self.parts.behind(self.outputs).values(), *self.outputs]
        found = sp.ordered(sp.Tuple(*self.rates, *outputs).atoms(*_KINKS))
        return [kink for kink in found if not self.variables(kink).isdisjoint(self.unknowns)]

    @property
    def shown(self) -> tuple[Variable, ...]:
        """What a run's results hold."""
        return *self.states, *self.controls, *self.algebraic

    @property
    def has_estimated_sigma(self) -> bool:
        return any(series._estimated_sigma is not None for series in self.measurements)

    @cached_property
    def rates(self) -> list[sp.Expr]:
        """All formulas in the dynamics, with each shape and part once. The running cost is last."""
        terms = (shape.term for shape in self.shapes)
        own = [*self.implicit.equations, *self.levels, *self.unshaped, *terms]
        own.append(self.parts(self.running_cost))
        return [*self.parts.behind(own).values(), *own]

    @cached_property
    def sampled(self) -> list[sp.Expr]:
        """Likewise, all that are taken at single times."""
        own = [*self.starts, *self.guesses.values(), self.horizon, *self.outputs, *self.settings]
        return [*self.parts.behind(own).values(), *own]

    def variables(self, value: sp.Basic) -> set[Variable]:
        return self.implicit.variables(self.parts.variables(formulas.used(value)))

    def _checked(self, value: Formula, name: str, is_terminal: bool = False) -> sp.Expr:
        """`_reduce` does the rest of the check."""
        plain = self._derivatives.substituted(formulas.expression(value, name), name)
        if is_terminal:
            plain = plain.xreplace({key: self._if_initial(key) for key in functionals_in([plain])})
        else:
            refuse_functionals(plain, name, self.parameters)
        self._named.setdefault(plain, name)
        return plain

    def _if_initial(self, key: Functional) -> sp.Expr:
        """A formula in the states is known at the start."""
        known = {**self.initial, self.time: sp.Float(self.start)}
        if isinstance(key, At) and (key.operands[1] - self.start).is_zero:
            formula = self._derivatives.substituted(key.operands[0], str(key))
            if formulas.used(formula) <= {*known, *self.parameters}:
                return formula.xreplace(known)
        return key

    def _constant(self, value: Formula, name: str) -> sp.Expr:
        result = formulas.expression(value, name)
        if not formulas.used(result) <= self.parameters.keys() or result.is_number:
            expressions.checked(self._short(result), name, self.parameters)
        if result.is_number:
            arguments.number(result, name[0].upper() + name[1:])
        self._named.setdefault(result, name)
        return result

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
            arguments.times(
                np.where(np.isinf(series.times), self.start, series.times),
                name,
                float(self.horizon),
                self.start,
            )
            found += [v for v in (series.expression, series._estimated_sigma) if v is not None]
        for value in (distinct := dict.fromkeys(found)):
            self._checked(value, "a measured expression")
        return {value: number for number, value in enumerate(distinct, start=1)}

    @cached_property
    def free_end(self) -> Variable | None:
        """The free parameter that is the end of the horizon, if any is."""
        return next((key for key in self.free if (key - self.duration - self.start).is_zero), None)

    @cached_property
    def is_felt_throughout(self) -> Mask:
        """For each free parameter: whether it matters anywhere but at the start and the end."""
        along = self.outputs[1 : 1 + len(self.measured)] + self.limits
        times = (time for event in self.events for time in event.times)
        own = *self.rates, *self.reduced, *self.settings, *along, *times, self.horizon
        used = self.variables(sp.Tuple(*own))
        return np.array([key in used for key in self.free], dtype=bool)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the final state is so, in the controls and the free parameters."""
        moving = {*self.unknowns, *self.moved}

        def degree(node: sp.Basic) -> float:
            if self.variables(node).isdisjoint(moving):
                return 0
            if node.is_Add or node.is_Mul:
                return max(map(degree, node.args)) if node.is_Add else sum(map(degree, node.args))
            return 1 if node in moving and node not in self.implicit.unknowns else math.inf

        rates = (self.horizon * rate for rate in self.reduced)
        return all(degree(value) <= 1 for value in (*rates, *self.settings, *self.starts))

    @cached_property
    def is_limited(self) -> Mask:
        """For each state: whether a constraint at all times holds it."""
        used = self.variables(sp.Tuple(*self.limits))
        return np.array([x in used for x in self.states])

    @property
    def limits(self) -> list[sp.Expr]:
        """The outputs of the constraints that hold at all times."""
        return self.outputs[1 + len(self.measured) + self.terminal_count :]

    def copied(self) -> "StatedProblem":
        """To be changed into a variant, and so without what has been worked out from it."""
        other, kind = copy(self), type(self)
        for name in [
            key for key in vars(other) if isinstance(getattr(kind, key, 0), cached_property)
        ]:
            delattr(other, name)
        return other

    def number(self, value: sp.Expr, parameters: Array) -> float:
        """A formula in the parameters."""
        if value.is_Number:
            return float(value)
        known = dict(zip(self.parameters, parameters.tolist(), strict=True))
        return float(known[value] if value in known else self.evaluated(value, known))

    def length(self, parameters: Array) -> float:
        return self.number(self.duration, parameters)

    def shares(self, times: Array) -> Array:
        """Of a horizon that is a number."""
        return np.clip((times - self.start) / float(self.horizon), 0, 1)

    def _short(self, formula: sp.Basic) -> sp.Basic:
        return Parts([formula], self.time, self.unknowns)(formula)

    def evaluated(self, formula: sp.Expr, values: Mapping[Variable, Numbers]) -> Array:
        plain = self._derivatives.substituted(formula, "an output")
        parts, known = Parts([plain], self.time, self.unknowns), dict(values)
        if not formulas.used(plain).intersection(self.implicit.unknowns) <= known.keys():
            known |= solved(self.implicit, self.parts, known)[0]
        for name, part in parts.named.items():
            known[name] = numeric.evaluated(part, known)
        return numeric.evaluated(parts(plain), known)

    def _rows(self) -> list[Row]:
        rows = [
            ("dynamics", sp.Eq(sp.Function("rate")(x), f, evaluate=False))
            for x, f in zip(self.states, self.reduced, strict=True)
        ]
        rows += [("0 equals", equation) for equation in self.implicit.equations]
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


def _span(horizon: Formula | tuple[float, Formula]) -> tuple[float, Formula]:
    is_pair = isinstance(horizon, tuple | list | np.ndarray) and np.ndim(horizon)
    pair = tuple(horizon) if is_pair else (0, horizon)  # type: ignore[arg-type]
    if len(pair) != 2:
        raise InputError(f"horizon must be an end, or a pair (start, end), not {horizon!r:.60}.")
    return arguments.number(pair[0], "The horizon's start"), pair[1]


def _equations(given: Mapping[Variable, Formula | Relation] | None) -> dict[Variable, sp.Expr]:
    equations = arguments.keyed({} if given is None else given, "algebraic")
    formulas.variables(equations.keys(), "The algebraic variables")
    return {
        z: excess_of(g) if isinstance(g, sp.Eq) else formulas.expression(g, f"The equation of {z}")
        for z, g in equations.items()
    }


def _time(given: sp.Symbol | None, variables: Sequence[Variable]) -> sp.Expr:
    """States written as y(t) say what the time is."""
    if given is not None:
        return formulas.variables([given], "time")[0]
    found = {key.args for key in variables if isinstance(key, AppliedUndef)}
    if len(found) == 1 and len(only := found.pop()) == 1 and only[0].is_Symbol:
        return only[0]
    return sp.Dummy("time")
