"""What a flow must keep to at all times."""

import sympy as sp
from numpy.typing import ArrayLike

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.types import Relation

_FAR = sp.Float(1e30)


class Limit:
    """An inequality in the state, such as `h <= 3`, that must hold at every step.

    It holds `at` a place, as a gauge reads it, or else in every cell. It may also hold fields,
    parameters, the coordinates and the time. Where its bound is infinite, nothing is asked.
    """

    def __init__(self, relation: Relation, *, at: ArrayLike | None = None) -> None:
        if not isinstance(relation, sp.Le | sp.Lt | sp.Ge | sp.Gt):
            raise InputError(
                f"A Limit takes one inequality, such as h <= 3, not {relation!r:.60}. SymPy "
                "decides h >= 0 at once if h is declared positive."
            )
        self.relation = relation
        self._excess = (relation.lts - relation.gts).xreplace({sp.oo: _FAR, -sp.oo: -_FAR})
        self.at = None if at is None else arguments.vector(at, f"The place of the limit {relation}")

    def __repr__(self) -> str:
        return f"<Limit {self.relation} {'everywhere' if self.at is None else f'at {self.at}'}>"
