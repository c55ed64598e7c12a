"""What a minimization reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.results import Result
from symlmm.types import Array, Numbers, Variable

Simulation = TypeVar("Simulation", bound=Mapping[Variable, Numbers])


@dataclass(frozen=True, kw_only=True)
class Outcome:
    point: Array
    cost: float
    history: Array
    success: bool
    message: str
    evaluations: int
    by_user: bool = False  # whether Ctrl-C or the callback cut it short
    violation: float = 0.0
    multipliers: Array = field(default_factory=lambda: np.empty(0))  # of the constraints' rows


class Iterate(Result[Numbers]):
    """What a callback is given: `iteration`, `cost`, `violation`, and the controls by symbol."""

    def __init__(
        self, values: BySymbol[Numbers], iteration: int, cost: float, violation: float
    ) -> None:
        super().__init__(values)
        self.iteration, self.cost, self.violation = iteration, cost, violation


Callback: TypeAlias = Callable[[Iterate], bool | None]  # True stops the descent


class Optimum(Result[Numbers], Generic[Simulation]):
    """The best point found, by symbol; it serves as the inputs of another call.

    cost       its cost
    run        the simulation from it
    success    whether it passed the test for a local minimum, which is made at this very point
    message    why it stopped
    violation  by how much the worst constraint is missed
    history    the cost at the start and after each of the `iterations`
    """

    def __init__(self, outcome: Outcome, values: BySymbol[Numbers], run: Simulation) -> None:
        super().__init__(values)
        self.cost, self.history, self.run = outcome.cost, outcome.history, run
        self.success, self.message = outcome.success, outcome.message
        self.violation = outcome.violation
        self.iterations, self.evaluations = len(outcome.history) - 1, outcome.evaluations

    def __getitem__(self, key: Variable) -> Numbers:
        return self.run[key] if key not in self._values and key in self.run else self._values[key]

    def __repr__(self) -> str:
        return f"<Optimum: cost {self.cost:.8g} after {self.iterations} iterations. {self.message}>"
