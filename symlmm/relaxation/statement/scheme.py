"""The name of the relaxed scheme, which is no multistep scheme but stands where those do."""

import sympy as sp

from symlmm.schemes.display import Row
from symlmm.schemes.scheme import Scheme

NAME = "relaxed"


class Relaxed(Scheme):
    """One step of order 2. Where only a multistep scheme can serve, it is the trapezoidal rule."""

    def __init__(self) -> None:
        super().__init__((-1,), (sp.S.Half, sp.S.Half))

    def _rows(self) -> list[Row]:
        return [("scheme", NAME), ("order", self.order)]

    def __repr__(self) -> str:
        return repr(NAME)

    def __str__(self) -> str:
        return NAME

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Relaxed) or (isinstance(other, str) and other == NAME)

    def __hash__(self) -> int:
        return hash(NAME)
