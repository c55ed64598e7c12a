"""An optimal control problem, as the user states it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom

from symlmm import arguments, formulas
from symlmm.codegen import expressions, numeric
from symlmm.data.measurement import Measurement, listed
from symlmm.data.table import Lookup
from symlmm.errors import InputError
from symlmm.ode.statement.derivatives import KnownDerivatives
from symlmm.schemes.display import Displayed, Row
from symlmm.types import Array, Bounds, Formula, Numbers, Relation, Variable

MAX_STATES = 1000


class StatedProblem(Displayed):
    """The checked formulas of a `ControlProblem`, which documents them and adds `compile`."""

    def __init__(
        self,
        dynamics: Mapping[Variable, Formula],
        initial: Mapping[Variable, Formula],
        horizon: Formula,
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
        declared = (*self.states, *self.controls, *self.parameters, self.time)
        arguments.distinct(declared)
        self._known = dict.fromkeys(declared)

        rates = {x: formulas.expression(dynamics[x], f"the dynamics of {x}") for x in self.states}
        self._derivatives = KnownDerivatives(rates, self.time)
        self.dynamics = {x: self._checked(rates[x], f"the dynamics of {x}") for x in self.states}
        arguments.keyed(initial, "initial", self.dynamics)
        if missing := [x for x in self.states if x not in initial]:
            raise InputError(f"initial lacks a value for {arguments.listing(missing)}.")
        self.initial = {
            x: self._constant(initial[x], f"the initial value of {x}") for x in self.states
        }
        self.horizon = self._constant(horizon, "the horizon")
        if self.horizon.is_number:
            arguments.positive(self.horizon, "horizon")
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
        self.measurements = self._measurements(measurements)

    def _checked(self, value: Formula, name: str) -> sp.Expr:
        advice = "Declare it in parameters= or controls=, or as time=."
        plain = self._derivatives.substituted(formulas.expression(value, name), name)
        if plain.has(Lookup):
            raise InputError(f"{name} holds a Table, which only balance laws take.")
        return expressions.checked(plain, name, self._known, advice)

    def _constant(self, value: Formula, name: str) -> sp.Expr:
        result = expressions.checked(value, name, self.parameters)
        if result.is_number:
            arguments.number(result, name[0].upper() + name[1:])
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
            self._checked(relation.lhs - relation.rhs, name)
        return relations

    def _measurements(self, given: Sequence[Measurement] | Measurement) -> tuple[Measurement, ...]:
        measurements = listed(given)
        for series in measurements:
            if series.at is not None:
                raise InputError("at= places a gauge in a balance law; an ODE has no places.")
            if series._estimated_sigma is not None:
                raise InputError("For an ODE, sigma must be numbers.")
            self._checked(series.expression, "a measured expression")
            if not self.horizon.is_number:
                raise InputError(
                    "Measurements need a horizon that is a number, since their times are."
                )
            name = f"The times of the measurements of {series.expression}"
            arguments.times(series.times, name, float(self.horizon))
        return measurements

    @property
    def constraints(self) -> list[Relation]:
        """The terminal ones, equations first; then the path constraints and bounds on states."""
        terminal = sorted(self.terminal_constraints, key=lambda relation: not relation.is_Equality)
        return [*terminal, *self.path_constraints, *self.state_limits]

    @property
    def outputs(self) -> list[sp.Expr]:
        """What a run can sample: the terminal cost, measured expressions, then constraints ≤ 0."""
        excesses = [r.lhs - r.rhs if r.is_Equality else r.lts - r.gts for r in self.constraints]
        measured = [series.expression for series in self.measurements]
        values = (self.terminal_cost, *measured, *excesses)
        return [self._derivatives.substituted(value, "an output") for value in values]

    def shares(self, times: Array) -> Array:
        """Of a horizon that is a number."""
        return np.minimum(times / float(self.horizon), 1)

    def evaluated(self, formula: sp.Expr, values: Mapping[Variable, Numbers]) -> Array:
        return numeric.evaluated(self._derivatives.substituted(formula, "an output"), values)

    def _rows(self) -> list[Row]:
        rows = [
            ("dynamics", sp.Eq(sp.Function("rate")(x), f, evaluate=False))
            for x, f in self.dynamics.items()
        ]
        rows += [("initial", sp.Eq(x, value, evaluate=False)) for x, value in self.initial.items()]
        rows.append(("horizon", self.horizon))
        optional = {
            "controls": self.controls,
            "parameters": self.parameters,
            "free": self.free,
            "bounds": self.bounds,
            "running cost": self.running_cost,
            "terminal cost": self.terminal_cost,
            "at the horizon": self.terminal_constraints,
            "at all times": self.path_constraints,
            "measured": tuple(series.expression for series in self.measurements),
        }
        return rows + [(label, value) for label, value in optional.items() if value]

    def __repr__(self) -> str:
        return f"<ControlProblem in {arguments.listing(self.states)} up to t = {self.horizon}>"


def _time(given: sp.Symbol | None, variables: Sequence[Variable]) -> sp.Expr:
    """States written as y(t) say what the time is."""
    if given is not None:
        return formulas.variables([given], "time")[0]
    found = {key.args for key in variables if isinstance(key, AppliedUndef)}
    if len(found) == 1 and len(only := found.pop()) == 1 and only[0].is_Symbol:
        return only[0]
    return sp.Dummy("time")
