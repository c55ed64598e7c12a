"""The orders that a scheme really shows on a user's problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from symlmm import arguments, drawing
from symlmm.adjoint.derivation import derive_adjoint
from symlmm.data.spline import Spline
from symlmm.errors import InputError
from symlmm.ode.interface.problem import ControlProblem
from symlmm.schemes.scheme import Scheme
from symlmm.types import Array, Inputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class ConvergenceStudy:
    """Dicts keyed by "state", "cost", "gradient", "costate" and "multipliers".

    errors     at each of `steps`, the largest difference from the run with twice as many
    orders     the slope between the last two errors above round-off; NaN if there are fewer
    predicted  the order that SymPy derives
    """

    steps: tuple[int, ...]
    errors: dict[str, Array]
    orders: dict[str, float]
    predicted: dict[str, int]

    def __str__(self) -> str:
        rows = [("steps", list(self.errors))]
        rows += [
            (str(n), [f"{e[k]:.2e}" for e in self.errors.values()])
            for k, n in enumerate(self.steps)
        ]
        rows.append(("order", [f"{order:.2f}" for order in self.orders.values()]))
        rows.append(("predicted", [str(order) for order in self.predicted.values()]))
        return "\n".join(
            f"{label:>9}" + "".join(f"{cell:>13}" for cell in cells) for label, cells in rows
        )

    def plot(self) -> "Figure":
        """A matplotlib figure of the errors against the steps."""
        figure, ((axes,),) = drawing.panels(1, 1)
        figure.set_size_inches(6, 4.5)
        for name, errors in self.errors.items():
            if errors.any():
                label = f"{name}: order {self.orders[name]:.2f}, predicted {self.predicted[name]}"
                axes.loglog(self.steps, errors, marker="o", label=label)
        axes.set_xticks(self.steps, map(str, self.steps))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="steps", ylabel="change on doubling the steps")
        axes.legend(fontsize="small")
        return figure


def convergence_study(
    problem: ControlProblem,
    scheme: Scheme | str,
    inputs: Inputs | None = None,
    *,
    steps: Sequence[int] = (40, 80, 160, 320),
    controls: Spline | None = None,
) -> ConvergenceStudy:
    """Compare each run with the one that has twice the steps, so no exact solution is needed.

    The costate and the multipliers are compared over the middle third of the horizon, clear of
    their end layers. For the same reason, controls are by default a single quintic.
    """
    if not isinstance(problem, ControlProblem):
        raise InputError(f"problem must be a symlmm.ControlProblem, not {type(problem).__name__}.")
    counts = tuple(
        arguments.integer(n, "steps", 3, 10**6) for n in arguments.sequence(steps, "steps")
    )
    if len(counts) < 2 or any(a >= b for a, b in pairwise(counts)):
        raise InputError(f"steps must be two or more increasing numbers, not {counts}.")
    spline = Spline(intervals=1, degree=5) if controls is None else controls
    if not isinstance(spline, Spline) or any(n % spline.intervals for n in counts):
        raise InputError("controls must be a symlmm.Spline whose intervals divide all the steps.")
    adjoint, results = derive_adjoint(scheme), {}
    for count in {*counts, *(2 * n for n in counts)}:
        solver = problem.compile(scheme, steps=count, controls=spline)
        results[count] = solver.simulate(inputs), solver.gradient(inputs)

    def quantities(count: int, finer: int) -> dict[str, Array]:
        run, gradient = results[count * finer]
        middle = finer * np.arange(count // 3, 2 * count // 3 + 1)
        return {
            "state": np.array([run[x][::finer] for x in problem.states]),
            "cost": np.array(run.cost),
            "gradient": np.hstack([0.0, *(gradient[key] for key in gradient)]),
            "costate": np.array([gradient.costate[x][middle] for x in problem.states]),
            "multipliers": np.array([gradient.multipliers[x][middle] for x in problem.states]),
        }

    pairs = [(quantities(n, 1), quantities(n, 2)) for n in counts]
    errors, orders = {}, {}
    for name, finest in pairs[-1][1].items():
        errors[name] = np.array([abs(coarse[name] - fine[name]).max() for coarse, fine in pairs])
        clear = np.flatnonzero(errors[name] > _ROUND_OFF * abs(finest).max())[-2:]
        logs = np.log(np.take(counts, clear)), np.log(errors[name][clear])
        orders[name] = float(-np.polyfit(*logs, 1)[0]) if len(clear) == 2 else np.nan
    predicted = dict.fromkeys(errors, adjoint.scheme.order)
    predicted |= {"costate": adjoint.costate_order, "multipliers": adjoint.multiplier_order}
    return ConvergenceStudy(steps=counts, errors=errors, orders=orders, predicted=predicted)
