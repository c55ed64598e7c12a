"""What a relaxation solver returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from symlmm.arguments import BySymbol
from symlmm.errors import UnknownKeyError
from symlmm.optimize.outcome import Optimum, Outcome
from symlmm.relaxation.interface import figures
from symlmm.relaxation.statement.grid import Grid
from symlmm.results import Result
from symlmm.types import Array, Numbers, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _NotRecorded(BySymbol[Array]):
    def __missing__(self, key: Variable) -> Array:
        raise UnknownKeyError("This run has no snapshots; ask for them with snapshots=.")


class RelaxationRun(Result[Numbers]):
    """`run[u]` is a conserved variable or a population where the sweep ends.

    If snapshots were asked for, `run.snapshots[u][k]` is the same at the time `run.t[k]`.
    """

    def __init__(
        self,
        values: BySymbol[Numbers],
        *,
        grid: Grid,
        t: Array,
        snapshots: BySymbol[Array] | None,
        shown: Sequence[Variable],
        is_adjoint: bool = False,
    ) -> None:
        super().__init__(values)
        self.grid, self.t, self.snapshots = grid, t, snapshots or _NotRecorded()
        self._shown, self._is_adjoint = shown, is_adjoint

    def plot(self) -> "Figure":
        """A matplotlib figure of the conserved variables, over space and time if recorded."""
        last = {key: self[key] for key in self._shown}
        return figures.run(self.grid, last, self.t, self.snapshots, self._is_adjoint)


class RelaxationGradient(Result[Numbers]):
    """`grad.cost`, and `grad[key]`, its derivative by each entry of an input or by a parameter."""

    def __init__(self, values: BySymbol[Numbers], cost: float) -> None:
        self._values, self.cost = values, cost


class RelaxationOptimum(Optimum[RelaxationRun]):
    def __init__(
        self,
        outcome: Outcome,
        values: BySymbol[Numbers],
        *,
        run: RelaxationRun,
        guess: BySymbol[Array],
        target: BySymbol[Array],
    ) -> None:
        super().__init__(outcome, values, run)
        self._guess, self._target = guess, target

    def plot(self) -> "Figure":
        """A matplotlib figure of the controls, the final state beside its target, and the cost."""
        final = {key: self.run[key] for key in self.run._shown}
        return figures.optimum(self.run.grid, self, self._guess, final, self._target, self.history)
