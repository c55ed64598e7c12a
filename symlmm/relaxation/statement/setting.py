"""What a law may depend on besides its state: parameters, space, time, fields and controls."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef

from symlmm import arguments, formulas
from symlmm.codegen import expressions
from symlmm.errors import InputError
from symlmm.types import Formula, Variable

_ADVICE = "Declare it in parameters=, fields= or controls=, or as space= or time=."


class Setting:
    """`space` and `time` are dummies where the user has named none."""

    def __init__(
        self,
        dimension: int,
        parameters: Mapping[Variable, float],
        space: sp.Symbol | Sequence[sp.Symbol] | None,
        time: sp.Symbol | None,
        fields: Sequence[Variable],
        controls: Sequence[Variable],
    ) -> None:
        self.parameters = tuple(parameters)
        if space is None:
            space = [sp.Dummy(name) for name in "xy"[:dimension]]
        self.space = _symbols([space] if isinstance(space, sp.Symbol) else space, "space")
        if len(self.space) != dimension:
            raise InputError(
                f"space names {len(self.space)} coordinate(s), but the flux has {dimension}. "
                "A plane needs space=(x, y) and a pair of fluxes for each variable."
            )
        (self.time,) = _symbols([sp.Dummy("t") if time is None else time], "time")
        self.fields = formulas.variables(fields, "fields")
        self.controls = formulas.variables(controls, "controls")
        for key in (*self.fields, *self.controls):
            self._check_arguments(key)
        self.spread = tuple(q for q in self.controls if not set(q.args).isdisjoint(self.space))

    def _check_arguments(self, key: Variable) -> None:
        if isinstance(key, sp.Derivative):
            raise InputError(f"Declare {key.expr} itself; formulas may then use {key}.")
        given = set(key.args) if isinstance(key, AppliedUndef) else set()
        if key in self.fields and not given <= set(self.space):
            raise InputError(
                f"The field {key} must be a function of the symbols in space=. "
                "What changes in time belongs in controls=, or in a symlmm.Table."
            )
        if key in self.controls and given and given not in ({self.time}, {self.time, *self.space}):
            raise InputError(
                f"The control {key} must be a function of the symbol in time=, alone or with all "
                "those in space=. What does not change in time belongs in fields=."
            )

    @property
    def declared(self) -> tuple[Variable, ...]:
        named = (key for key in (*self.space, self.time) if not key.is_Dummy)
        return (*self.parameters, *named, *self.fields, *self.controls)

    def derivatives(self, values: Iterable[sp.Basic]) -> list[Variable]:
        """Those of fields by space, and of controls by time, that these formulas hold."""
        found = sorted(sp.Tuple(*values).atoms(sp.Derivative), key=str)
        for key in found:
            if key.expr in self.controls and set(key.variables) != {self.time}:
                raise InputError(f"A control has derivatives by time only, so {key} is not known.")
        return [key for key in found if key.expr in (*self.fields, *self.controls)]

    def checked(
        self,
        value: Formula,
        name: str,
        others: Collection[Variable],
        advice: str = _ADVICE,
        with_controls: bool = True,
    ) -> sp.Expr:
        """A formula in these `others` and in all that is declared here."""
        result = formulas.expression(value, name)
        if not with_controls and (held := [q for q in self.controls if result.has(q)]):
            raise InputError(f"{name} cannot hold the control {held[0]}; running_cost can.")
        for slope in sorted(result.atoms(sp.Derivative), key=str):
            if slope.expr.is_Symbol:  # evaluated, as other derivatives may be, it would be 0
                raise InputError(
                    f"{name} cannot hold {slope}. Only a field such as b(x) or a control such as "
                    "q(t) has derivatives; those of conserved variables belong in the flux."
                )
        known = (*others, *self.declared, *self.derivatives([result]))
        return expressions.checked(result, name, known, advice)


def underived(key: Variable) -> Variable:
    return key.expr if isinstance(key, sp.Derivative) else key


def _symbols(given: Sequence[sp.Symbol], name: str) -> tuple[sp.Symbol, ...]:
    found = formulas.variables(given, name)
    if not all(key.is_Symbol for key in found):
        raise InputError(f"{name} takes plain symbols, not {arguments.listing(found)}.")
    return found
