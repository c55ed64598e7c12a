"""One way for schemes, adjoints and models to show themselves in a terminal and in Jupyter."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

import sympy as sp

Shown: TypeAlias = sp.Basic | str | int | tuple[object, ...] | Mapping[sp.Expr, object]
Row: TypeAlias = tuple[str, Shown]


class _PrettyPrinter(Protocol):
    def text(self, text: str) -> None: ...


class Displayed:
    """Prints the labelled rows that a subclass lists, as text or as LaTeX."""

    def _rows(self) -> list[Row]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {_text(value)}" for label, value in rows)

    def latex(self) -> str:
        """The printed summary as a LaTeX array, for math mode."""
        lines = (rf"\text{{{label}}} & {_latex(value)}" for label, value in self._rows())
        return "\\begin{array}{ll}\n" + " \\\\\n".join(lines) + "\n\\end{array}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _repr_pretty_(self, printer: _PrettyPrinter, cycle: bool) -> None:
        printer.text(str(self))


def _text(value: Shown) -> str:
    if isinstance(value, sp.Equality):
        return f"{_text(value.lhs)} = {_text(value.rhs)}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else sp.sstr(value)


def _latex(value: Shown) -> str:
    if isinstance(value, str | bool):
        return rf"\text{{{_text(value)}}}".replace("°", r"}^\circ\text{")
    return sp.latex(value)
