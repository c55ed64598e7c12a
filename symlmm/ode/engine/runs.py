"""A problem is the sum of its runs, one for each experiment or just one, and of its priors."""

from collections.abc import Sequence
from types import TracebackType

import numpy as np

from symlmm.errors import IntegrationError
from symlmm.ode.engine.session import Session
from symlmm.ode.engine.sweeps import Sweeps
from symlmm.types import AdjointName, Array


def start_of(sweeps: Sweeps, number: int, inputs: Array) -> Array | None:
    """The steady state from which this experiment starts, if it does."""
    settling = sweeps.setup.problem.settling
    if (source := settling.source[number]) < 0:
        return None
    with sweeps.settling[source].borrow() as session:
        session.forward(sweeps.conditions.applied(inputs)[len(sweeps.each) + source], True)
        return sweeps.setup.inherited[number] * session.final_state()


def start_tangents(sweeps: Sweeps, number: int, inputs: Array) -> Array | None:
    """That state's derivatives by the parameters, which are 0 for those that `equilibrate` sets."""
    settling = sweeps.setup.problem.settling
    if (source := settling.source[number]) < 0:
        return None
    row, every = len(sweeps.each) + source, np.arange(len(inputs))
    with sweeps.settling[source].borrow() as session:
        session.forward(sweeps.conditions.applied(inputs)[row], True)
        session.tangents(every)
        found = session.sensitivities(np.ones(1))[: len(sweeps.setup.problem.states), 0]
    return np.ascontiguousarray(found * (sweeps.conditions.sources[row] == every))


class Runs:
    """Holds a session for each, until a `with` block on it ends.

    The derivatives are by the first `wanted` inputs.
    """

    def __init__(self, sweeps: Sweeps, wanted: int, each: Sequence[Sweeps] = ()) -> None:
        self.each, self._conditions, self._wanted = each or sweeps.each, sweeps.conditions, wanted
        self._setup = sweeps.setup
        self._priors = sweeps.priors
        self._settling = sweeps.setup.problem.settling
        self.sessions = [own.borrow() for own in self.each]
        self._all = self.sessions + [own.borrow() for own in sweeps.settling]
        self._moved = self._conditions.moved_by(wanted)
        self._unwanted = [int(np.append(row[::-1], True).argmax()) for row in self._moved]
        first_after = len(self.each) + len(self._settling.before)
        self._before = range(len(self.each), first_after)
        self._after = dict(enumerate(self._settling.after, first_after))

    @classmethod
    def frozen(
        cls, sweeps: Sweeps, inputs: Array, wanted: int, with_constraints: bool = False
    ) -> "Runs":
        """On the grids that these inputs get. A steady state does not depend on its grid."""
        pairs = enumerate(zip(sweeps.each, sweeps.conditions.applied(inputs), strict=False))
        each = [
            own.frozen(at, with_constraints, start_of(sweeps, k, inputs)) for k, (own, at) in pairs
        ]
        return cls(sweeps, wanted, each)

    def __enter__(self) -> "Runs":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        for session in self._all:
            session.__exit__(kind, error, trace)

    def forward(self, inputs: Array, controls_gradient: bool = False) -> float:
        self.inputs, self.cost, rows = inputs, 0.0, self._conditions.applied(inputs)
        for k in self._before:
            self._all[k].forward(rows[k], True)
        for k, (session, source) in enumerate(
            zip(self.sessions, self._settling.source, strict=True)
        ):
            start = None
            if source >= 0:
                start = self._setup.inherited[k] * self._all[self._before[source]].final_state()
            self.cost += session.forward(rows[k], controls_gradient, start)
        for k, source in self._after.items():
            self.cost += self._all[k].forward(rows[k], True, self.sessions[source].final_state())
        if self._priors:
            costs = self._priors.costs(inputs[self._setup.control_count :])
            if not np.isfinite(costs).all():
                key = self._priors.keys[np.isfinite(costs).argmin()]
                raise IntegrationError(f"The prior of {key} rules out its value.")
            self.cost += float(costs.sum())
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
        shape = len(self._all), len(self._setup.problem.states)
        by_ends = np.zeros(shape)
        by_ends[: len(self.each)] = 0 if finals is None else finals

        def sweep(k: int, weight: float, own: Array | None = None) -> Array:
            """Returns the derivatives by its start."""
            final = by_ends[k] if by_ends[k].any() else None
            if not (weight or final is not None or own is None or own.any()):
                return np.zeros(shape[1])
            self._by_runs[k] = self._all[k].backward(adjoint, weight, final, own, self._unwanted[k])
            return self._all[k].by_start()

        for k, source in self._after.items():
            by_ends[source] += sweep(k, cost)
        for k, source in enumerate(self._settling.source):
            by_start = sweep(k, cost, None if samples is None else samples[k])
            if source >= 0:
                by_ends[self._before[source]] += np.nan_to_num(self._setup.inherited[k]) * by_start
        for k in self._before:
            sweep(k, 0.0)
        found = self._conditions.pulled_back(self._by_runs, self.inputs, self._wanted)
        if self._priors and self._wanted:
            first = self._setup.control_count
            found[first + self._priors.places] += cost * self._priors.slopes(self.inputs[first:])
        return self._finite(found)

    def fitted(self) -> list[Array]:
        """For each measurement, the model's values at its times."""
        found, later = [], {source: self._all[k] for k, source in self._after.items()}
        for k, session in enumerate(self.sessions):
            early, late = (iter(own.samples()) for own in (session, later.get(k, session)))
            for series in session.setup.measurements:
                found.append(
                    np.array([next(late if end else early) for end in np.isinf(series.times)])
                )
        return found

    @property
    def watched(self) -> list[Session]:
        """All sessions, with those that settle."""
        return self._all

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
