"""What a relaxation solver returns."""

from typing import Any

from symlmm.arguments import Array, BySymbol
from symlmm.errors import UnknownKeyError
from symlmm.optimize.outcome import Optimum, Outcome
from symlmm.relaxation import figures
from symlmm.relaxation.grid import Grid
from symlmm.results import Result


class _NotRecorded(BySymbol):
    def __missing__(self, key: Any) -> Any:
        raise UnknownKeyError("This run has no snapshots; ask for them with snapshots=.")


class Run(Result):
    """`run[u]` is a conserved variable or a population where the sweep ends.

    If snapshots were asked for, `run.snapshots[u][k]` is the same at the time `run.t[k]`.
    """

    def __init__(
        self,
        values: BySymbol,
        grid: Grid,
        shown: Any,
        t: Array,
        snapshots: BySymbol | None,
        is_adjoint: bool,
    ) -> None:
        super().__init__(values)
        self.grid, self.t, self.snapshots = grid, t, snapshots or _NotRecorded()
        self._shown, self._is_adjoint = shown, is_adjoint

    def plot(self) -> Any:
        """A matplotlib figure of the conserved variables, over space and time if recorded."""
        return figures.run(self, self._shown, self._is_adjoint)


class Gradient(Result):
    """`grad.cost`, and `grad[key]`, its derivative by each entry of an input or by a parameter."""

    def __init__(self, values: BySymbol, cost: float) -> None:
        self._values, self.cost = values, cost


class RelaxationOptimum(Optimum):
    run: Run

    def __init__(
        self, outcome: Outcome, values: BySymbol, run: Run, guess: BySymbol, target: BySymbol
    ) -> None:
        super().__init__(outcome, values, run)
        self._guess, self._target = guess, target

    def plot(self) -> Any:
        """A matplotlib figure of the controls, the final state beside its target, and the cost."""
        return figures.optimum(self, self._guess, self._target, self.run._shown)
