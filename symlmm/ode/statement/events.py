"""What happens to a system from outside: jumps of its state."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments, formulas
from symlmm.errors import InputError
from symlmm.types import Formula, Variable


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


class Event:
    """At each of the `times`, the states in `set` jump to formulas in the state just before.

    The times are numbers, or formulas in the parameters. Those outside the horizon never come. At
    an event's time, results and measurements see the state after it. Events at the same time take
    place in the order of their list.
    """

    def __init__(
        self, times: Sequence[Formula] | ArrayLike, set: Mapping[Variable, Formula]
    ) -> None:
        self.times = tuple(_times(times))
        self.set = {
            x: formulas.expression(value, f"The event's value of {x}")
            for x, value in arguments.keyed(set, "An event's set").items()
        }
        if not self.set:
            raise InputError("An event must set a state, as in set={gut: gut + dose}.")

    def __repr__(self) -> str:
        return f"<Event {self.set} at {len(self.times)} times>"
