"""What a minimization reports."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.optimize.verdict import Findings, Stop, judge
from symlmm.results import Result
from symlmm.types import Array, Numbers, Variable

Complaint: TypeAlias = Callable[[Array], str | None]  # about the steps in time, at a point
Simulation = TypeVar("Simulation", bound=Mapping[Variable, Numbers])


@dataclass(frozen=True, kw_only=True)
class Outcome:
    point: Array
    cost: float
    history: Array
    findings: Findings
    stop: Stop | None
    evaluations: int
    violation: float = 0.0  # in the user's units
    multipliers: Array = field(default_factory=lambda: np.empty(0))  # of the constraints' rows

    @property
    def verdict(self) -> tuple[bool, str]:
        return judge(self.findings, self.stop)

    @property
    def by_user(self) -> bool:
        """Whether Ctrl-C or the callback cut it short."""
        return self.stop is not None and self.stop.by_user

    def checked(self, complaint: Complaint) -> "Outcome":
        """With what may be said against the steps at its point, if that is a minimum."""
        if not self.verdict[0]:
            return self
        return replace(self, findings=replace(self.findings, unresolved=complaint(self.point)))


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
        self.success, self.message = outcome.verdict
        self.violation = outcome.violation
        self.iterations, self.evaluations = len(outcome.history) - 1, outcome.evaluations

    def __getitem__(self, key: Variable) -> Numbers:
        return self.run[key] if key not in self._values and key in self.run else self._values[key]

    def __repr__(self) -> str:
        return f"<Optimum: cost {self.cost:.8g} after {self.iterations} iterations. {self.message}>"
