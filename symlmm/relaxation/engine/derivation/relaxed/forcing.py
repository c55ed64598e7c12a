"""The parts of formulas that depend on time alone.

A step takes their mean and not a sample, so that a pulse counts in full however short it is.
"""

from collections.abc import Iterator, Sequence, Set

import sympy as sp

from symlmm.codegen import functions
from symlmm.relaxation.engine.derivation.lowered import separated

NODES = 3  # of Gauss's rule, on each piece of a step


class Forcing:
    """`timed` are the time and the controls in time alone, and `constants` the parameters."""

    def __init__(self, timed: Sequence[sp.Symbol], constants: Set[sp.Symbol]) -> None:
        self.timed, self._constants = timed, constants
        self.formulas: dict[sp.Expr, sp.Symbol] = {}

    @property
    def symbols(self) -> list[sp.Symbol]:
        return list(self.formulas.values())

    @property
    def moved(self) -> list[sp.Symbol]:
        """Those that depend on an input."""
        return [s for f, s in self.formulas.items() if f.free_symbols != {self.timed[0]}]

    def averaged(self, value: sp.Expr) -> sp.Expr:
        if value.free_symbols.isdisjoint(self.timed):
            return value
        value = value.replace(self._is_mixed_switch, self._by_cases)
        value = value.replace(lambda node: isinstance(node, functions.Exp), self._factored)
        return separated(value, set(self.timed), self._constants, self._symbol)

    def _symbol(self, formula: sp.Expr) -> sp.Symbol:
        return self.formulas.setdefault(formula, sp.Symbol(f"p[FORCING + {len(self.formulas)}]"))

    def _is_timed(self, value: sp.Basic) -> bool:
        symbols = value.free_symbols - self._constants
        return bool(symbols) and symbols <= set(self.timed)

    def _is_mixed_switch(self, node: sp.Basic) -> bool:
        is_mixed = isinstance(node, functions.Branches) and not self._is_timed(node)
        return is_mixed and any(map(self._is_timed, node.atoms(sp.Rel)))

    def _by_cases(self, node: sp.Expr) -> sp.Expr:
        """A sum, in whose terms the conditions on the time are factors of their own."""
        terms = []
        for condition, value in self._cases(node, sp.true):
            for term in sp.Add.make_args(value):
                own, rest = sp.sift(sp.Mul.make_args(term), self._is_timed, binary=True)
                gate = functions.Branches(sp.Piecewise((sp.Mul(*own), condition), (0, True)))
                terms.append(functions.Gated(gate, sp.Mul(*rest)))
        return sp.Add(*terms)

    def _cases(self, value: sp.Expr, condition: sp.Basic) -> Iterator[tuple[sp.Basic, sp.Expr]]:
        pairs = value.args[0].args if isinstance(value, functions.Branches) else ()
        relations = (r for pair in pairs for r in sp.ordered(pair.cond.atoms(sp.Rel)))
        relation = next(filter(self._is_timed, relations), None)
        if relation is None:
            yield condition, value
            return
        for holds, own in ((sp.true, relation), (sp.false, ~relation)):
            yield from self._cases(value.xreplace({relation: holds}), condition & own)

    def _factored(self, node: functions.Exp) -> sp.Expr:
        """A bell in time, apart from the rest. Other factors might overflow on their own."""

        def is_bell(term: sp.Expr) -> bool:
            number, rest = term.as_coeff_Mul()
            powers = (factor.as_base_exp()[1] for factor in sp.Mul.make_args(rest))
            return self._is_timed(term) and number < 0 and all(p.is_even for p in powers)

        bells, rest = sp.sift(sp.Add.make_args(node.args[0]), is_bell, binary=True)
        if not bells or self._is_timed(node):
            return node
        return functions.Exp(sp.Add(*bells)) * functions.Exp(sp.Add(*rest))
