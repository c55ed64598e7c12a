"""A model as equations: its states with their rates and initial values, and its events."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

import sympy as sp

from symlmm import formulas
from symlmm.errors import InputError
from symlmm.ode.statement.events import Event
from symlmm.petab import trees
from symlmm.petab.sbml import Model, ModelEvent
from symlmm.petab.trees import RATE_OF, TIME, FormulaError, Meaning, Tree

Values = dict[sp.Symbol, sp.Expr]
_DEEPEST = 150  # a formula with all its rules put in


class System:
    """A state is what its name stands for in the model: a concentration, or else an amount.

    given    the values of parameters from outside, which replace the model's own
    varied   quantities whose initial value some experiments replace; True where all of them do
    changed  those that experiments set again later
    begins   whether experiments start at times of their own, which the parameter `begin` then holds

    With `given` as None, the model's constants become parameters. Otherwise they stay numbers.
    """

    def __init__(
        self,
        model: Model,
        given: Mapping[str, float] | None = None,
        varied: Mapping[str, bool] | None = None,
        changed: Collection[str] = (),
        begins: bool = False,
    ) -> None:
        self.model, self._given, self._varied = model, given, varied or {}
        self.parameters = {sp.Symbol(name): value for name, value in (given or {}).items()}
        is_taken = "time" in model.values or "time" in (given or {})
        self.time = sp.Dummy("time") if is_taken else sp.Symbol("time")
        self.begin = self.parameter("start time", 0.0) if begins else sp.S.Zero
        self._known: dict[tuple[str, str], sp.Expr] = {}
        self._open: list[tuple[str, str]] = []
        self._depths: dict[sp.Basic, int] = {}
        self._changes: dict[str, list[tuple[str, Tree]]] = defaultdict(list)
        for name, reaction in model.reactions.items():
            for species, stoichiometry in reaction.changes:
                if model.species[species].reacts:
                    self._changes[species].append((name, stoichiometry))
        moving = {*self._changes, *model.rates, *changed}.union(
            *(e.assignments for e in model.events)
        )
        if both := model.assigned.keys() & self._changes.keys():
            raise InputError(f"{model.path}: both a rule and a reaction change {both.pop()}.")
        moving -= model.assigned.keys()
        held = {name for equation in model.equations for name in trees.names_in(equation)}
        unknowns = (held & model.variable) - moving - model.assigned.keys()
        self._symbols = {
            name: self._symbol(name)
            for name in (*model.values, *changed)
            if name in moving | unknowns
        }
        self._solved = [name for name in self._symbols if name in unknowns]
        for name, each in model.species.items():  # an amount stays while its compartment changes
            is_free = each.is_concentration and name not in model.assigned
            if is_free and not formulas.used(self._size(name)).isdisjoint(
                [*self._symbols.values(), self.time]
            ):
                self._symbols.setdefault(name, self._symbol(name))
        self._known.clear()
        self.states = {name: x for name, x in self._symbols.items() if name not in unknowns}

    def _symbol(self, name: str) -> sp.Symbol:
        return sp.Symbol(f"{name}(t)" if name in (self._given or {}) else name)

    def _size(self, species: str) -> sp.Expr:
        """Its compartment's; or 1 if that has none, which is an error only where it matters."""
        home = self.model.species[species].compartment
        defined = (
            self.model.assigned,
            self.model.initial,
            self._symbols,
            self._given or {},
            self._varied,
        )
        is_set = self.model.values[home] is not None or any(home in each for each in defined)
        return self.now(home) if is_set else sp.S.One

    def parameter(self, name: str, value: float) -> sp.Symbol:
        self.parameters.setdefault(symbol := sp.Symbol(name), value)
        return symbol

    def has(self, name: str) -> bool:
        kinds = (
            self.model.values,
            self.model.reactions,
            self._given or {},
            self._varied,
            self._symbols,
        )
        return name == TIME or any(name in kind for kind in kinds)

    def _formula(self, tree: Tree, meaning: Meaning, place: str) -> sp.Basic:
        try:
            found = trees.built(tree, meaning, self.model.functions)
            for node in formulas.distinct_nodes(found):
                self._depths[node] = 1 + max(
                    (self._depths.get(part, 0) for part in node.args), default=0
                )
            if self._depths[found] > _DEEPEST:
                raise FormulaError(f"with its rules put in, it is nested more than {_DEEPEST} deep")
        except FormulaError as error:
            raise InputError(f"{self.model.path}, in {place}: {error}.") from None
        return found

    def _number(self, tree: Tree, meaning: Meaning, place: str) -> sp.Expr:
        return trees.as_number(self._formula(tree, meaning, place))

    def _once(self, kind: str, name: str, find: Callable[[str], sp.Expr]) -> sp.Expr:
        if (key := (kind, name)) not in self._known:
            if key in self._open:
                raise FormulaError(f"{name} is defined through itself")
            self._open.append(key)
            try:
                self._known[key] = find(name)
            except RecursionError:
                raise FormulaError("it rests on too long a chain of rules") from None
            finally:
                self._open.pop()
        return self._known[key]

    def now(self, name: str) -> sp.Expr:
        """In the states, the parameters and the time."""
        return self._once("now", name, self._now)

    def _now(self, name: str) -> sp.Expr:
        if name.startswith(RATE_OF):
            return self._rate_of(self.now(name.removeprefix(RATE_OF)))
        if name == TIME or name in self._symbols:
            return self.time + self.begin if name == TIME else self._symbols[name]
        return self._defined(name, self.now) if self._is_defined(name) else self.first(name)

    def _is_defined(self, name: str) -> bool:
        return name in self.model.assigned or name in self.model.reactions

    def _defined(self, name: str, meaning: Meaning) -> sp.Expr:
        if name in self.model.reactions:
            return self._number(self.model.reactions[name].rate, meaning, f"the reaction {name}")
        return self._number(self.model.assigned[name], meaning, f"the rule for {name}")

    def first(self, name: str) -> sp.Expr:
        """At the start, in the parameters."""
        return self._once("first", name, self._first)

    def _first(self, name: str) -> sp.Expr:
        if name == TIME:
            return self.begin
        if self._is_defined(name):
            return self._defined(name, self.first)
        if name not in self._varied:
            return self._usual(name)
        if self._varied[name]:
            return self.parameter(self._slot(name), 0.0)
        if (usual := self._usual(name)).is_Number:
            return self.parameter(self._slot(name), float(usual))
        flag = self.parameter(f"{name} is set", 0.0)
        return sp.Piecewise((self.parameter(self._slot(name), 0.0), flag > 0), (usual, True))

    def _slot(self, name: str) -> str:
        return f"{name}(0)" if name in self._symbols or name in (self._given or {}) else name

    def _usual(self, name: str) -> sp.Expr:
        model = self.model
        if name in (self._given or {}):
            return sp.Symbol(name)
        if name in model.initial:
            return self._number(
                model.initial[name], self.first, f"the initial assignment of {name}"
            )
        if name.startswith(RATE_OF):
            raise FormulaError("rateOf is not supported in initial values")
        if (value := model.values.get(name)) is None:
            raise FormulaError(f"{name} {'has no value' if self.has(name) else 'is unknown'}")
        if self._given is None and isinstance(value, float) and name not in self._symbols:
            return self.parameter(name, value)
        return self._number(value, self.first, f"the initial value of {name}")

    def overrides(self, name: str, value: sp.Expr) -> Values:
        """Of the parameters, for an experiment that starts one of the `varied` from this."""
        self.first(name)
        flag = sp.Symbol(f"{name} is set")
        return {sp.Symbol(self._slot(name)): value} | (
            {flag: sp.S.One} if flag in self.parameters else {}
        )

    def rate(self, name: str) -> sp.Expr:
        return self._once("rate", name, self._rate)

    def _rate(self, name: str) -> sp.Expr:
        model = self.model
        if name in model.rates:
            return self._number(model.rates[name], self.now, f"the rate rule for {name}")
        if name not in model.species:
            return sp.S.Zero
        species, place = model.species[name], f"the reactions of {name}"
        size = (
            self.now(species.compartment)
            if species.is_concentration and self._changes[name]
            else sp.S.One
        )
        factor = self._number(species.factor, self.now, place) / size
        terms = (
            self._number(count, self.now, place) * factor * self.now(reaction)
            for reaction, count in self._changes[name]
        )
        if not species.is_concentration:
            return sp.Add(*terms)
        return sp.Add(
            *terms, -self.states[name] * self._rate_of(self._size(name)) / self._size(name)
        )

    def _rate_of(self, value: sp.Expr) -> sp.Expr:
        """By the chain rule."""
        keys = formulas.used(value)
        moving = {name: x for name, x in self._symbols.items() if x in keys}
        if not moving and self.time not in keys:
            return sp.S.Zero
        jumps = sp.Piecewise, sp.floor, sp.ceiling, sp.sign, sp.Abs, sp.Min, sp.Max
        if value.has(*jumps) or not moving.keys() <= self.states.keys():
            raise FormulaError(
                "a compartment's size, or what rateOf takes, must be a smooth formula in the states"
            )
        return value.diff(self.time) + sp.Add(
            *(value.diff(x) * self.rate(name) for name, x in moving.items())
        )

    def statement(self) -> tuple[Values, Values, Values, list[Event]]:
        """The dynamics, the initial values, the algebraic equations and the events."""
        model = self.model
        if len(self._solved) != len(model.equations):
            raise InputError(
                f"{model.path} has {len(model.equations)} algebraic rules for "
                f"{len(self._solved)} quantities that nothing else determines."
            )
        try:
            dynamics = {x: self.rate(name) for name, x in self.states.items()}
            initial = {x: self.first(name) for name, x in self.states.items()}
        except FormulaError as error:
            raise InputError(f"{model.path}: {error}.") from None
        algebraic = {}
        for name, equation in zip(self._solved, model.equations, strict=True):
            algebraic[self._symbols[name]] = self._number(equation, self.now, "an algebraic rule")
            if model.values[name] is not None or name in model.initial:
                initial[self._symbols[name]] = self.first(name)
        if not dynamics:  # a problem needs some state
            dynamics = {sp.Dummy("unused"): sp.S.Zero}
            initial |= dynamics
        return dynamics, initial, algebraic, self._events(initial)

    def _events(self, initial: Values) -> list[Event]:
        """What takes place at the start goes into the `initial` values."""
        merged: list[tuple[ModelEvent, sp.Basic, Values]] = []
        for event in self.model.events:
            place = f"the event {event.name}"
            when = trees.as_condition(self._formula(event.trigger, self.now, place))
            when = when.replace(self._is_at_time, self._from_time)
            changes = {
                self._symbols[n]: self._number(v, self.now, place)
                for n, v in event.assignments.items()
            }
            same = [
                own
                for other, its, own in merged
                if its == when and other.fires_at_start == event.fires_at_start
            ]
            if same and event.uses_old_values:
                same[-1] |= changes
            elif changes:
                merged.append((event, when, changes))
        found, start = [], initial | {self.time: sp.S.Zero}
        for event, when, changes in merged:
            changes = self._diluted(changes)
            if event.fires_at_start:
                is_true, now = when.xreplace(start), initial | {self.time: sp.S.Zero}
                for x, value in changes.items():
                    initial[x] = sp.Piecewise((value.xreplace(now), is_true), (initial[x], True))
            try:
                found += [] if when in (sp.true, sp.false) else [Event(when=when, set=changes)]
            except InputError:
                raise InputError(
                    f"{self.model.path}, in the event {event.name}: a trigger must be made of "
                    "inequalities, or set the time equal to a constant."
                ) from None
        return found

    def _is_at_time(self, node: sp.Basic) -> bool:
        if not isinstance(node, sp.Eq):
            return False
        gap = node.lhs - node.rhs
        return formulas.used(gap).isdisjoint(self._symbols.values()) and gap.diff(self.time) in (
            1,
            -1,
        )

    def _from_time(self, equation: sp.Eq) -> sp.Rel:
        gap = equation.lhs - equation.rhs
        return gap * gap.diff(self.time) >= 0

    def _diluted(self, changes: Values) -> Values:
        """An event that changes a compartment's size keeps the amounts in it."""
        found = dict(changes)
        for name, x in self.states.items():
            species = self.model.species.get(name)
            if species and species.is_concentration and (size := self._size(name)).has(*changes):
                found[x] = changes.get(x, x) * size / size.xreplace(changes)
        return found
