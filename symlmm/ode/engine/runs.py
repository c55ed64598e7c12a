"""A problem is the sum of its runs: one for each experiment, or just one."""

from collections.abc import Sequence
from types import TracebackType

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import AdjointName, Array


class Runs:
    """Holds a session for each, until a `with` block on it ends.

    The derivatives are by the first `wanted` inputs.
    """

    def __init__(self, sweeps: Sweeps, wanted: int, each: Sequence[Sweeps] = ()) -> None:
        self.each, self._conditions, self._wanted = each or sweeps.each, sweeps.conditions, wanted
        self.sessions = [own.borrow() for own in self.each]
        self._moved = self._conditions.moved_by(wanted)
        self._unwanted = [int(np.append(row[::-1], True).argmax()) for row in self._moved]

    @classmethod
    def frozen(
        cls, sweeps: Sweeps, inputs: Array, wanted: int, with_constraints: bool = False
    ) -> "Runs":
        """On the grids that these inputs get."""
        pairs = zip(sweeps.each, sweeps.conditions.applied(inputs), strict=True)
        return cls(sweeps, wanted, [own.frozen(at, with_constraints) for own, at in pairs])

    def __enter__(self) -> "Runs":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        for session in self.sessions:
            session.__exit__(kind, error, trace)

    def forward(self, inputs: Array, controls_gradient: bool = False) -> float:
        self.inputs, self.cost = inputs, 0.0
        for session, own in zip(self.sessions, self._conditions.applied(inputs), strict=True):
            self.cost += session.forward(own, controls_gradient)
        return self.cost

    def backward(
        self,
        adjoint: AdjointName = "discrete",
        cost: float = 1.0,
        finals: Array | None = None,
        samples: Sequence[Array] | None = None,
    ) -> Array:
        """As a session's, with weights for each run."""
        self._by_runs = np.zeros(self._moved.shape)
        for k, session in enumerate(self.sessions):
            final, own = (None if given is None else given[k] for given in (finals, samples))
            if cost or final is not None or own is None or own.any():
                self._by_runs[k] = session.backward(adjoint, cost, final, own, self._unwanted[k])
        return self._finite(self._conditions.pulled_back(self._by_runs, self.inputs, self._wanted))

    def hessian(self) -> Array:
        conditions, given = self._conditions, (self.inputs, self._wanted)
        if self.sessions[0].setup.experiment is None:
            return self.sessions[0].hessian(np.arange(self._wanted))
        self.backward()
        found = conditions.curvature(self._by_runs, *given)
        for k, (session, moved) in enumerate(zip(self.sessions, self._moved, strict=True)):
            if moved.any():
                slopes = conditions.jacobian(k, *given)[moved]
                found += slopes.T @ session.hessian(np.flatnonzero(moved)) @ slopes
        return self._finite(found)

    @staticmethod
    def _finite(derivatives: Array) -> Array:
        if not np.isfinite(derivatives).all():
            raise IntegrationError("An experiment's formula has no finite derivative here.")
        return derivatives
