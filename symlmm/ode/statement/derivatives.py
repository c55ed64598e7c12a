"""Time derivatives inside formulas, as sympy.physics.mechanics writes them."""

from collections.abc import Collection, Mapping

import sympy as sp

from symlmm.errors import InputError
from symlmm.formulas import distinct_nodes, used
from symlmm.types import Variable


class KnownDerivatives:
    """Replaces q(t).diff(t) by the dynamics of q, unless it is a state of its own.

    The rates of the `controls` stay. The dynamics may hold `solved` rates, which have no formula.
    """

    def __init__(
        self,
        dynamics: Mapping[Variable, sp.Expr],
        time: Variable,
        controls: Collection[Variable],
        solved: Collection[Variable],
    ) -> None:
        self._dynamics, self._time, self._solved = dynamics, time, solved
        self.control_rates = {u.diff(time): u for u in controls if u.has(time)}

    def substituted(self, value: sp.Expr, name: str, open_: tuple[Variable, ...] = ()) -> sp.Expr:
        """`open_` holds the states whose dynamics are being filled in."""
        if not any(isinstance(node, sp.Derivative) for node in distinct_nodes(value)):
            return value
        if not all(used(node) == {node} for node in value.atoms(sp.Derivative)):
            value = value.doit(integrals=False)
        found = (key for key in used(value) if isinstance(key, sp.Derivative))
        return value.xreplace({key: self._of(key, name, open_) for key in found})

    def _of(self, key: sp.Derivative, name: str, open_: tuple[Variable, ...]) -> sp.Expr:
        if key in self._dynamics or key in self.control_rates:
            return key
        order = key.derivative_count
        lower = key.expr.diff(self._time, order - 1) if order > 1 else key.expr
        if set(key.variables) != {self._time} or key.expr not in self._dynamics:
            raise InputError(
                f"{name[0].upper()}{name[1:]} holds {key}, but only derivatives of states by "
                f"time are known, and the rates of controls. Make {key.expr} a state, and its "
                "derivative a control."
            )
        if lower in open_:
            raise InputError(
                f"The dynamics of {lower} depend on {key}, which they should give. Solve the "
                "equations for the derivatives first, with sympy.solve."
            )
        if lower in self._dynamics:
            return self.substituted(self._dynamics[lower], name, (*open_, lower))
        if not used(known := self._of(lower, name, open_)).isdisjoint(self._solved):
            raise InputError(
                f"{name[0].upper()}{name[1:]} holds {key}, but the mass matrix gives only {lower}."
            )
        return self.substituted(known.diff(self._time), name, open_)
