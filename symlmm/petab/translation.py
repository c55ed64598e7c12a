"""PEtab's tables and a model in; a `ControlProblem` out."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import sympy as sp

from symlmm.data.experiment import Experiment
from symlmm.data.measurement import Measurement
from symlmm.errors import InputError
from symlmm.ode.interface.problem import ControlProblem
from symlmm.ode.statement.events import Event
from symlmm.petab import trees
from symlmm.petab.files import Row
from symlmm.petab.parameters import Parameter
from symlmm.petab.sbml import Model
from symlmm.petab.system import System, Values
from symlmm.petab.tables import Change, Datum, Tables, start_of
from symlmm.petab.trees import FormulaError, Meaning, Tree

Periods = dict[float, dict[str, Change]]


def first_value(parameter: Parameter) -> float:
    """Without a nominal one, the middle of its bounds."""
    low, high = parameter.bounds
    if not math.isnan(parameter.nominal):
        return parameter.nominal
    if math.isinf(high - low):
        return min(max(1.0, low), high)
    return math.sqrt(low * high) if low > 0 else (low + high) / 2


class Translation:
    """`order` holds the row of the measurement table for each of the problem's measured values."""

    def __init__(self, tables: Tables, model: Model) -> None:
        self._tables, self._model = tables, model
        self.symbols = {name: sp.Symbol(self._named(name)) for name in tables.parameters}
        self._data: dict[str, list[tuple[int, Datum]]] = defaultdict(list)
        for number, datum in enumerate(tables.data):
            self._data[datum.experiment].append((number, datum))
        self._check_names()
        self._periods = {name: self._periods_of(name) for name in self._data}
        self._system = system = self._system_of(self._periods)
        dynamics, initial, algebraic, events = system.statement()
        self._timed: dict[tuple[tuple[sp.Symbol, sp.Expr], ...], list[sp.Symbol]] = defaultdict(
            list
        )
        self._formulas: dict[tuple[object, ...], tuple[sp.Expr, sp.Expr]] = {}
        self.order: list[int] = []
        experiments = [self._experiment(name) for name in self._data]
        events[:0] = [Event(times, dict(changes)) for changes, times in self._timed.items()]
        free = {self.symbols[name]: p for name, p in tables.parameters.items() if p.is_estimated}
        try:
            self.problem = ControlProblem(
                dynamics,
                initial,
                self._horizon(),
                time=system.time,
                parameters=system.parameters,
                free=[*free],
                bounds={key: p.bounds for key, p in free.items()},
                events=events,
                experiments=experiments,
                algebraic=algebraic,
                priors={key: p.prior for key, p in free.items() if p.prior},
                log_scale=[key for key, p in free.items() if p.is_logarithmic],
            )
        except InputError as error:
            raise InputError(f"{tables.path}: {error}") from None

    def _named(self, name: str) -> str:
        return self._tables.aliases.get(name, name)

    def _check_names(self) -> None:
        model = self._model
        for name, parameter in self._tables.parameters.items():
            if (
                (own := self._named(name)) in model.assigned
                or own in model.reactions
                or own in model.species
            ):
                parameter.row.fail(
                    "parameterId",
                    f"in the model, {name} is a species, a reaction or the result of a rule.",
                )
        for name, observable in self._tables.observables.items():
            if name in self._tables.parameters:
                observable.row.fail("observableId", f"{name} is a parameter too.")

    def _periods_of(self, name: str) -> Periods:
        """In their order, and with one at the start."""
        given = self._tables.experiments[name]
        periods: Periods = {time: {} for time in sorted({*given, start_of(given)})}
        for time, changes in given.items():
            for change in changes:
                target, row = self._named(change.target), change.row
                if target in periods[time]:
                    row.fail(
                        change.column, f"the experiment {name} sets {target} twice at t = {time:g}."
                    )
                if target in self._model.assigned or target in self._model.reactions:
                    row.fail(
                        change.column,
                        f"a rule or a reaction defines {target}, so no condition can set it.",
                    )
                if target not in self._model.values and target not in self._observed_names:
                    row.fail(
                        change.column, f"neither the model nor an observable has {target[:60]}."
                    )
                periods[time][target] = change
        return periods

    @cached_property
    def _observed_names(self) -> set[str]:
        formulas = [
            tree
            for each in self._tables.observables.values()
            for tree in (each.formula, each.noise)
        ]
        formulas += [
            value for datum in self._tables.data for values in datum.overrides for value in values
        ]
        return {name for tree in formulas for name in trees.names_in(tree)}

    def _is_restart(self, changes: Mapping[str, Change]) -> bool:
        """Whether what follows a steady state can be a run's own parameters and initial values.

        In PEtab 2 the model is not initialized again, so that holds only if nothing can tell.
        """
        if self._tables.version == 1:
            return True
        model = self._model
        read = (name for c in changes.values() for name in trees.names_in(c.value))
        derived = (model.initial.keys() | model.species.keys()) - model.variable
        return not (model.events or derived) and all(
            name in self._tables.parameters for name in read
        )

    def _stages(
        self, periods: Periods
    ) -> tuple[dict[str, Change] | None, dict[str, Change], Periods]:
        """What holds for any steady state, what the run starts with, and the rest."""
        (time, first), *rest = periods.items()
        if time > -math.inf:
            return None, first, dict(rest)
        (start, after), *later = rest
        if self._tables.version == 1 and not self._watched.isdisjoint([*first, *after]):
            return first, {}, {start: self._undone(first, after) | after}
        if self._is_restart(after):
            return first, after, dict(later)
        return first, {}, dict(rest)

    def _behind(self, formulas: Iterable[Tree]) -> set[str]:
        """The names in them, and in all that defines those."""
        model, found, waiting = self._model, set[str](), list(formulas)
        rules = model.initial | model.assigned | {k: r.rate for k, r in model.reactions.items()}
        while waiting:
            new = set(trees.names_in(waiting.pop())) - found
            found |= new
            waiting += (rules[name] for name in new if name in rules)
        return found

    @cached_property
    def _watched(self) -> set[str]:
        """A change of one of these may set off an event, so the run must see it happen."""
        return self._behind(event.trigger for event in self._model.events)

    def _undone(
        self, first: Mapping[str, Change], after: Mapping[str, Change]
    ) -> dict[str, Change]:
        """In PEtab 1, a constant that only the steady state's condition sets returns to its own."""
        model, changes = self._model, {**first, **after}
        moving = {*model.species, *model.rates}.union(*(e.assignments for e in model.events))
        derived = model.initial.keys() - moving - (first.keys() & after.keys())
        for name in (derived | self._behind(model.initial[k] for k in derived)) & changes.keys():
            changes[name].row.fail(
                changes[name].column,
                f"an initial assignment needs {name}, and the change after the steady state may "
                "set off an event. Together those are not supported in PEtab 1.",
            )
        own = first.keys() - after.keys() - moving
        usual = ((name, name if name in self.symbols else model.values.get(name)) for name in own)
        return {name: replace(first[name], value=v) for name, v in usual if v is not None}

    def _system_of(self, experiments: Mapping[str, Periods]) -> System:
        stages = [self._stages(periods) for periods in experiments.values()]
        starts = [own for before, first, _ in stages for own in (before, first) if own is not None]
        varied = {name: all(name in other for other in starts) for own in starts for name in own}
        changed = [name for *_, later in stages for changes in later.values() for name in changes]
        given = {self._named(name): first_value(p) for name, p in self._tables.parameters.items()}
        begins = any(map(start_of, experiments.values()))
        return System(self._model, given, varied, [*dict.fromkeys(changed)], begins)

    def _horizon(self) -> float:
        """Just past the last time, so that an event of the model at that time takes place."""
        lasts = [
            time - start_of(periods)
            for name, periods in self._periods.items()
            for times in [[datum.time for _, datum in self._data[name]]]
            for time in (*times, *(periods if math.inf in times else ()))
        ]
        return (max(filter(math.isfinite, lasts), default=0) or 1) * (1 + 1e-9)

    def _built(self, tree: Tree, meaning: Meaning, row: Row, column: str) -> sp.Expr:
        try:
            return trees.as_number(trees.built(tree, meaning))
        except FormulaError as error:
            row.fail(column, f"{error}.")

    def _now(self, name: str) -> sp.Expr:
        if not self._system.has(own := self._named(name)):
            raise FormulaError(f"neither the model nor the parameter table has {name}")
        return self._system.now(own)

    def _at_start(self, name: str) -> sp.Expr:
        if name in self.symbols:
            return self.symbols[name]
        if (value := self._now(name)).is_Number:
            return value
        raise FormulaError(
            f"an experiment's first condition may hold only parameters, and not {name}"
        )

    def _overrides(self, changes: Mapping[str, Change]) -> Values:
        found: Values = {}
        for name, change in changes.items():
            value = self._built(change.value, self._at_start, change.row, change.column)
            if value.is_number and not value.is_finite:
                change.row.fail(change.column, f"the value of {name} is not finite.")
            try:
                found |= self._system.overrides(name, value)
            except FormulaError as error:
                change.row.fail(change.column, f"{error} in the experiments that do not set it.")
        return found

    def _experiment(self, name: str) -> Experiment:
        system, periods = self._system, self._periods[name]
        (before, first, later), start = self._stages(periods), start_of(periods)
        values, equilibrate, initial = self._overrides(first), None, {}
        begin = {system.begin: sp.Float(start)} if start else {}
        if before is not None:
            equilibrate = self._overrides(before) | begin
            initial = {
                system.states[key]: system.first(key) for key in first if key in system.states
            }
            values = equilibrate | values if self._tables.version == 2 else values
        counts: dict[object, int] = defaultdict(int)
        for time, changes in later.items():
            settings = tuple(
                (system.states[key], self._built(c.value, self._now, c.row, c.column))
                for key, c in changes.items()
            )
            if settings:  # in other experiments its time lies before the start
                times, k = self._timed[settings], counts[settings]
                if k == len(times):
                    times.append(
                        system.parameter(
                            f"time of change {sum(map(len, self._timed.values())) + 1}", -1e300
                        )
                    )
                values[times[k]], counts[settings] = sp.Float(time - start), k + 1
        measurements = self._measurements(self._data[name], start, values)
        return Experiment(values | begin, measurements, initial=initial, equilibrate=equilibrate)

    def _measurements(
        self, data: Sequence[tuple[int, Datum]], start: float, values: Values
    ) -> list[Measurement]:
        """It adds the parameters that stand for the overrides to the `values`.

        So all experiments share a few formulas, however many scalings and offsets they have.
        """
        groups: dict[tuple[str, sp.Expr, sp.Expr | None], list[tuple[int, Datum, sp.Expr]]] = (
            defaultdict(list)
        )
        slots: dict[str, dict[Tree, sp.Symbol]] = defaultdict(dict)

        def shared(placeholder: str, value: Tree) -> Tree | sp.Symbol:
            if not self._is_shared(placeholder, value):
                return value
            if value not in (own := slots[placeholder]):
                own[value] = self._system.parameter(
                    placeholder + f" {len(own) + 1}" * bool(own), 1.0
                )
                values[own[value]] = (
                    self.symbols[value] if isinstance(value, str) else sp.Float(value)
                )
            return own[value]

        for number, datum in data:
            placeholders = self._tables.observables[datum.observable].placeholders
            own = [
                dict(zip(*pair, strict=True))
                for pair in zip(placeholders, datum.overrides, strict=True)
            ]
            sigma = self._formulas_of(datum, own[0] | own[1], with_observable=False)[1]
            if sigma.is_number and not (sigma.is_positive and sigma.is_finite):
                datum.row.fail("noiseParameters", f"the noise is {sigma}, and must be positive.")
            held = {
                key: shared(f"{key} of {datum.observable}", value)
                for part in own[: 1 if sigma.is_number else 2]
                for key, value in part.items()
            }
            formula, noise = self._formulas_of(datum, own[1] | held)
            groups[datum.observable, formula, None if sigma.is_number else noise].append(
                (number, datum, sigma)
            )
        found = []
        for (name, formula, noise), group in groups.items():
            observable = self._tables.observables[name]
            (numbers, rows, sigmas) = zip(*group, strict=True)
            seen = np.array([datum.value for datum in rows])
            if observable.base:
                formula = sp.log(formula) / trees.number(math.log(observable.base))
                seen = np.log(seen) / math.log(observable.base)
            times = [datum.time - start for datum in rows]
            size = [*map(float, sigmas)] if noise is None else noise
            law: Literal["laplace", "normal"] = "laplace" if observable.is_laplace else "normal"
            found.append(Measurement(formula, times, seen, sigma=size, noise=law))
            self.order += numbers
        return found

    def _is_shared(self, placeholder: str, value: Tree) -> bool:
        """Not if it has only one value anyway, or one that an experiment may change."""
        is_plain = not isinstance(value, str) or (
            value in self.symbols and self._now(value) == self.symbols[value]
        )
        return is_plain and len(self._override_values[placeholder]) > 1

    @cached_property
    def _override_values(self) -> dict[str, set[Tree]]:
        found = defaultdict(set)
        for datum in self._tables.data:
            for names, values in zip(
                self._tables.observables[datum.observable].placeholders,
                datum.overrides,
                strict=True,
            ):
                for name, value in zip(names, values, strict=True):
                    found[f"{name} of {datum.observable}"].add(value)
        return found

    def _formulas_of(
        self, datum: Datum, given: Mapping[str, Tree | sp.Symbol], with_observable: bool = True
    ) -> tuple[sp.Expr, sp.Expr]:
        """The observable, unless it is not wanted, and its noise."""
        if (key := (datum.observable, with_observable, *given.items())) in self._formulas:
            return self._formulas[key]
        observables, open_ = self._tables.observables, list[str]()

        def meaning(name: str) -> sp.Expr:
            if name in given:
                value = given[name]
                return (
                    value
                    if isinstance(value, sp.Symbol)
                    else self._built(value, self._now, datum.row, "its overrides")
                )
            if name not in observables or (name in open_ and self._system.has(name)):
                return self._now(name)
            if name in open_ or len(open_) > 20:
                raise FormulaError(f"{name} is defined through itself, or through too many others")
            open_.append(name)
            found = (
                known[name]
                if name in known
                else self._built(
                    observables[name].formula, meaning, observables[name].row, "observableFormula"
                )
            )
            known[open_.pop()] = found
            return found

        own, known = observables[datum.observable], dict[str, sp.Expr]()
        formula = meaning(datum.observable) if with_observable else sp.S.Zero
        self._formulas[key] = formula, self._built(own.noise, meaning, own.row, "noiseFormula")
        return self._formulas[key]
