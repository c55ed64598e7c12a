"""Where formulas switch in time: each such place becomes a mode, which the kernel holds fixed
between the times at which it changes."""

from collections.abc import Collection
from dataclasses import dataclass

import sympy as sp

from symlmm.codegen import functions
from symlmm.codegen.expressions import derivative
from symlmm.data.table import Confined, Handle, Lookup

TIME = sp.Symbol("s")  # as a fraction of the horizon

_KINKS = (functions.Larger, functions.Smaller, functions.Magnitude)
_STEEP = (functions.Exp, functions.Softplus, sp.tanh, sp.cosh, sp.erf, sp.erfc, sp.atan)


@dataclass(frozen=True)
class Switch:
    level: sp.Expr  # in time, the parameters and the modes of earlier switches
    counts: bool  # whether the mode is the level's floor, and not its sign
    edges: Handle | None = None  # or else the number of these, of a table, that lie below it


class Switches:
    """Collects those of lowered formulas. Modes follow the `parameters` in the kernel's p.

    The `marked` lookups need none.
    """

    def __init__(
        self, parameters: Collection[sp.Symbol], tables: int, marked: Collection[Lookup]
    ) -> None:
        self._tables, self._marked = tables, marked
        self.modes: dict[Switch, sp.Symbol] = {}
        self._first_mode, self._known = len(parameters) + bool(tables), {TIME, *parameters}

    def replaced(self, node: sp.Basic) -> sp.Basic:
        """The formula in modes, which is smooth in time."""
        if not node.args or not node.has(TIME):
            return node
        parts = [self.replaced(part) for part in node.args]
        if isinstance(node, _KINKS) and node.has(Handle):
            return node.func(*parts)  # a noisy table would switch all the time
        if isinstance(node, Lookup):
            if node not in self._marked and self._is_timed(parts[1]):
                edges = Handle(parts[0].table, parts[0].number + self._tables)
                parts[1] = Confined(edges, parts[1], self._mode(parts[1], False, edges))
        elif isinstance(node, sp.Rel | functions.Larger | functions.Smaller):
            if self._is_timed(gap := parts[0] - parts[1]):
                return self._compared(node, parts, self._sign(gap))
        elif isinstance(node, functions.Remainder):
            if self._is_timed(turns := parts[0] / parts[1]):
                return parts[0] - parts[1] * self._mode(turns, counts=True)
        elif isinstance(node, functions.Jump | functions.Magnitude) and self._is_timed(parts[0]):
            if isinstance(node, functions.Floor | functions.Ceiling):
                side = 1 if isinstance(node, functions.Floor) else -1
                return side * self._mode(side * parts[0], counts=True)
            sign = self._sign(parts[0])
            return (
                sign * parts[0]
                if isinstance(node, functions.Magnitude)
                else node.func(sign, *parts[1:])
            )
        return node.func(*parts)

    def mark_pulses(self, formula: sp.Expr) -> None:
        """Add the middles of smooth steps and pulses, which error control could step over."""
        for node in sp.ordered(formula.atoms(sp.Pow, *_STEEP)):
            inner, is_mild = node.args[0], node.is_Pow and not node.exp.is_negative
            if is_mild or inner.has(Handle) or not self._is_timed(inner):
                continue
            slope = derivative(inner, TIME)
            if slope.has(TIME) or not node.is_Pow:
                whole = sp.factor_terms(slope if slope.has(TIME) else inner)
                _, level = whole.as_independent(TIME, as_Add=False)
                if level.as_base_exp()[0] != TIME:  # which is 0 only at the start
                    self._sign(level)

    def _is_timed(self, level: sp.Expr) -> bool:
        if not (level.has(TIME) and level.free_symbols <= self._known):
            return False
        return not level.has(Lookup) or derivative(level, TIME) != 0

    def _mode(self, level: sp.Expr, counts: bool, edges: Handle | None = None) -> sp.Symbol:
        unused = sp.Symbol(f"p[{self._first_mode + len(self.modes)}]")
        self._known.add(mode := self.modes.setdefault(Switch(level, counts, edges), unused))
        return mode

    def _sign(self, level: sp.Expr) -> sp.Expr:
        side = -1 if level.could_extract_minus_sign() else 1
        return side * self._mode(side * level, counts=False)

    @staticmethod
    def _compared(node: sp.Basic, parts: list[sp.Expr], sign: sp.Expr) -> sp.Basic:
        if isinstance(node, sp.Rel):
            return node.func(sign, 0)
        larger, smaller = parts if isinstance(node, functions.Larger) else parts[::-1]
        return functions.Branches(sp.Piecewise((larger, sign > 0), (smaller, True)))
