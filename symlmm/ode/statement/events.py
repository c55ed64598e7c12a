"""Jumps of the state, at given times or when it meets a condition."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Formula, Relation, Variable


def _times(given: Sequence[Formula] | ArrayLike) -> Iterator[sp.Expr]:
    """Formulas stay as they are, and all else is checked as a measurement's times are."""
    name = "An event's time"
    if isinstance(given, sp.Expr) and not given.is_Matrix:
        if given.is_number:
            arguments.number(given, name)
        yield given
    elif isinstance(given, list | tuple | sp.MatrixBase | sp.Tuple | sp.NDimArray):
        for entry in given:
            yield from _times(entry)
    elif getattr(given, "dtype", None) == np.dtype(object) and not np.ma.is_masked(given):
        yield from _times(np.ravel(np.asarray(given)).tolist())
    else:
        yield from map(
            sp.Float, arguments.finite(arguments.reals(given, name), name).ravel().tolist()
        )


def _level(when: sp.Basic) -> sp.Expr:
    """Above 0 where the condition holds."""
    if isinstance(when, sp.And | sp.Or):
        join = sp.Min if isinstance(when, sp.And) else sp.Max
        return join(*map(_level, when.args), evaluate=False)
    if not isinstance(when, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        raise InputError(
            f"An event's when must be an inequality such as h <= 0, or several that & and | join; "
            f"not {when!r:.60}. For both directions of a crossing, give two events."
        )
    return when.gts - when.lts


class Event:
    """The states in `set` jump to formulas in the state just before.

    times  at which that happens: numbers, or formulas in the parameters. Those outside the horizon
           never come
    when   or else an inequality, such as h <= 0: it happens each time that this turns true

    At an event's time, results and measurements see the state after it. Events at the same time
    take place in the order of their list.
    """

    def __init__(
        self,
        times: Sequence[Formula] | ArrayLike | None = None,
        set: Mapping[Variable, Formula] | None = None,
        *,
        when: Relation | None = None,
    ) -> None:
        if (times is None) == (when is None) or isinstance(times, sp.Rel | sp.And | sp.Or):
            raise InputError(
                "An event needs either times or a condition: Event([1, 2], set=…) or "
                "Event(when=h <= 0, set=…)."
            )
        self.times, self.when = () if times is None else tuple(_times(times)), when
        self._level = None if when is None else _level(when)
        self.set = {
            x: formulas.expression(value, f"The event's value of {x}")
            for x, value in arguments.keyed({} if set is None else set, "An event's set").items()
        }
        if not self.set:
            raise InputError("An event must set a state, as in set={gut: gut + dose}.")

    def __repr__(self) -> str:
        cause = f"at {len(self.times)} times" if self.when is None else f"when {self.when}"
        return f"<Event {self.set} {cause}>"


class Reading(Event):
    """Copies a formula into the state that stands for its value at that time."""
