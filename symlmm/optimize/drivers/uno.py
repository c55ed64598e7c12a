"""A sparse program with exact second derivatives, solved by Uno's interior-point method."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Literal, ParamSpec, Protocol, TypeAlias, TypeVar

import numpy as np

from symlmm.errors import IntegrationError, SymlmmError
from symlmm.native.calls import KeptHandler, interrupts_passed_to
from symlmm.types import Array, Indices

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Reason: TypeAlias = Literal["stationary", "infeasible", "unbounded", "stopped", "stuck"]


def is_installed() -> bool:
    try:
        import unopy  # noqa: F401
    except ImportError:
        return False
    return True


def require(what: str) -> None:
    if not is_installed():
        raise SymlmmError(
            f"{what} needs the solver Uno, whose package unopy is not installed. It has no wheel "
            "for some platforms, such as macOS before 15; pip install 'symlmm[uno]' builds it from "
            "source. Without it, use compile() and optimize(), which then takes SLSQP."
        )


def _reason(solution: Enum, status: Enum) -> Reason:
    import unopy

    ends = unopy.SolutionStatus
    reasons: dict[Enum, Reason] = {
        ends.FEASIBLE_KKT_POINT: "stationary",
        ends.FEASIBLE_SMALL_STEP: "stationary",  # the judge looks at the point anyway
        ends.INFEASIBLE_STATIONARY_POINT: "infeasible",
        ends.UNBOUNDED_OBJECTIVE: "unbounded",
        ends.DIVERGING_ITERATE: "unbounded",
    }
    is_stopped = status == unopy.OptimizationStatus.USER_TERMINATION
    return reasons.get(solution, "stopped" if is_stopped else "stuck")


class Shape(Protocol):
    """Of a sparse program."""

    limits: Array  # the lower and the upper one of each variable, as two rows
    row_limits: Array
    jacobian_pattern: tuple[Indices, Indices]
    hessian_pattern: tuple[Indices, Indices]  # of the lower triangle


class Functions(Protocol):
    """Its Lagrangian is cost + multipliers · rows. Any call may raise an IntegrationError.

    A point may lie a little outside the limits, and have further entries.
    """

    def cost(self, point: Array) -> float: ...
    def fill(
        self,
        what: int,
        point: Array,
        result: Array,
        weight: float = 0.0,
        multipliers: Array | None = None,
    ) -> None:
        """With the rows, the gradient, the Jacobian or the Hessian, for `what` from 1 to 4."""


@dataclass(frozen=True, kw_only=True)
class Ending:
    point: Array
    multipliers: Array
    bound_multipliers: Array  # positive at an upper bound
    reason: Reason
    failure: IntegrationError | None  # of the last trial point that had one


class _Calls:
    """Uno takes any exception for a point that cannot be evaluated, and tries a shorter step."""

    def __init__(self) -> None:
        self.failure: IntegrationError | None = None
        self.error: BaseException | None = None
        self.handler = KeptHandler()

    def keep(self, error: BaseException) -> None:
        self.error = self.error or error

    def guarded(self, function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        def call(*given: Arguments.args, **named: Arguments.kwargs) -> Value:
            try:
                self.handler.reclaim()
                return function(*given, **named)
            except IntegrationError as error:
                self.failure = error
            except BaseException as error:
                self.keep(error)
            raise ArithmeticError

        return call


def solve(
    program: Shape,
    functions: Functions,
    start: tuple[Array, Array | None],
    accept: Callable[[Array], bool],
    tolerances: tuple[float, float],
    barrier: float,
) -> Ending:
    """`accept` is told of each iterate, and stops the run by returning True.

    `start` holds a point and perhaps its multipliers. `barrier` is the first barrier parameter:
    a small one keeps a warm start near its point. The `tolerances` are those of the rows and of
    the gradient.
    """
    import unopy

    calls, size, (lower, upper) = _Calls(), len(start[0]), program.limits

    def inside(point: Array) -> Array:
        """Uno relaxes the bounds a little, and appends its slacks."""
        return np.minimum(np.maximum(point[:size], lower), upper)

    fill_rows, fill_gradient, fill_jacobian = (
        calls.guarded(partial(functions.fill, what)) for what in (1, 2, 3)
    )

    def fill_hessian(point: Array, weight: float, duals: Array, out: Array) -> None:
        functions.fill(4, point, out, weight, duals)

    def is_over(point: Array, *rest: Array | float) -> bool:
        try:
            return accept(point[:size].copy()) or calls.error is not None
        except BaseException as error:
            calls.keep(error)
        return True

    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, size, *program.limits.tolist(), unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(unopy.MINIMIZE, calls.guarded(functions.cost), fill_gradient)
    rows, columns = (part.tolist() for part in program.jacobian_pattern)
    low, high = program.row_limits.tolist()
    model.set_constraints(
        len(low),
        fill_rows,
        low,
        high,
        len(rows),
        rows,
        columns,
        fill_jacobian,
    )
    rows, columns = (part.tolist() for part in program.hessian_pattern)
    model.set_lagrangian_hessian(
        len(rows), unopy.LOWER_TRIANGLE, rows, columns, calls.guarded(fill_hessian)
    )
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(start[0].tolist())
    if start[1] is not None:
        model.set_initial_dual_iterate(start[1].tolist())
    solver = unopy.UnoSolver()
    solver.set_preset("ipopt")
    push = min(max(barrier * 10, 1e-4), 1e-2)
    options = {
        "logger": "SILENT",
        "max_iterations": 10**9,
        "primal_tolerance": tolerances[0],
        "dual_tolerance": tolerances[1],
        "use_function_scaling": False,
        "bound_relaxation_factor": tolerances[0] / 10,
        "barrier_initial_parameter": barrier,
        "barrier_default_multiplier": min(max(barrier * 100, 1e-3), 1.0),
        "barrier_push_variable_to_interior_k1": push,
        "barrier_push_variable_to_interior_k2": push,
    }
    if start[1] is not None:  # or Uno would estimate the multipliers afresh
        options["least_square_multiplier_max_norm"] = 0.0
    for name, value in options.items():
        solver.set_option(name, value)
    solver.set_termination_callback(is_over)
    # Uno sets a handler of its own as it starts, under which a second Ctrl-C kills Python.
    with interrupts_passed_to(calls.keep), calls.handler:
        result = solver.optimize(model)
    if calls.error:
        raise calls.error
    status = result.optimization_status
    if status == unopy.OptimizationStatus.USER_INTERRUPTION:  # its own handler saw Ctrl-C
        raise KeyboardInterrupt
    bounds = np.add(result.lower_bound_dual_solution, result.upper_bound_dual_solution)
    return Ending(
        point=inside(np.array(result.primal_solution)),
        multipliers=np.array(result.constraint_dual_solution)[: len(low)],
        bound_multipliers=bounds[:size],
        reason=_reason(result.solution_status, status),
        failure=calls.failure,
    )
