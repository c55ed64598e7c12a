"""Numbers that depend on a whole run. Each becomes one more state, which holds it at the end."""

from collections.abc import Iterable
from typing import ClassVar

import sympy as sp
from sympy.printing.printer import Printer

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Formula


class Functional(sp.Symbol):
    """A symbol that stands for something of its `operands`, of which the first is a formula."""

    __slots__ = ("operands",)
    operands: tuple[sp.Expr, ...]
    call: ClassVar[str]  # that makes it

    def __new__(cls, *operands: sp.Expr) -> "Functional":
        texts = (f"{float(x):.15g}" if x.is_Float else formulas.brief(x) for x in operands)
        name = f"{cls.call}({', '.join(texts)})"
        symbol: Functional = sp.Symbol.__xnew__(cls, name, real=True)
        symbol.operands = operands
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[sp.Expr, ...], dict[str, bool]]:
        return self.operands, {}

    def _hashable_content(self) -> tuple[str | sp.Expr, ...]:
        return self.name, *self.operands

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr:
        changed = [operand.subs(old, new) for operand in self.operands]
        return at(*changed) if isinstance(self, At) else integral(*changed)

    def _latex(self, printer: Printer) -> str:
        operands = ", ".join(map(printer._print, self.operands))
        return rf"\operatorname{{{self.call}}}\left({operands}\right)"


class At(Functional):
    __slots__ = ()
    call = "at"


class Accumulated(Functional):
    __slots__ = ()
    call = "integral"


def at(formula: Formula, time: Formula) -> sp.Expr:
    """A formula's value at a time, for terminal costs and terminal constraints.

    The time is a number within the horizon, or a formula in the parameters. For a state whose
    initial value is None, `at(x, 0)` is also the key of that value in inputs and results.

    >>> x = sp.Symbol("x")
    >>> sp.Eq(x, at(x, 0))
    Eq(x, at(x, 0))
    """
    when = formulas.expression(time, "The time of at()")
    if when.is_number:
        when = sp.Float(arguments.number(when, "The time of at()"))
    return At(formulas.expression(formula, "The formula of at()"), when)


def integral(formula: Formula) -> sp.Expr:
    """A formula's integral over the horizon, for terminal costs and terminal constraints.

    >>> integral(sp.Symbol("u") ** 2) <= 3
    integral(u**2) <= 3
    """
    return Accumulated(formulas.expression(formula, "The formula of integral()"))


def functionals_in(values: Iterable[sp.Basic]) -> list[Functional]:
    found = (key for key in formulas.used(sp.Tuple(*values)) if isinstance(key, Functional))
    return sorted(found, key=str)


def refuse_functionals(value: sp.Basic, name: str, allowed: Iterable[sp.Basic]) -> None:
    if others := [key for key in functionals_in([value]) if key not in allowed]:
        raise InputError(
            f"{name[0].upper()}{name[1:]} holds {others[0]}, but at() and integral() serve only in "
            "terminal costs and terminal constraints, and not within each other. Elsewhere, use a "
            "free parameter, and set it equal to that by a terminal constraint."
        )
