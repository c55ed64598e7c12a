"""How long a descent goes on, and who is told of it."""

from dataclasses import dataclass

from symlmm import arguments
from symlmm.errors import InputError
from symlmm.optimize.outcome import Callback
from symlmm.types import Method


@dataclass(kw_only=True)
class Options:
    """The arguments that both kinds of `optimize` share, checked."""

    method: Method
    iterations: int
    tolerance: float
    callback: Callback | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.iterations = arguments.integer(self.iterations, "iterations", 0, 10**9)
        self.tolerance = arguments.positive(self.tolerance, "tolerance")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function of one argument, not {self.callback!r}.")
