"""An optimal control problem, as the user states it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom

from symlmm import arguments
from symlmm.arguments import Inputs
from symlmm.codegen import expressions
from symlmm.errors import InputError
from symlmm.ode.controls import Spline
from symlmm.ode.measurement import Measurement
from symlmm.schemes.display import Displayed
from symlmm.schemes.scheme import Scheme

if TYPE_CHECKING:
    from symlmm.ode.results import ControlOptimum
    from symlmm.ode.solver import ControlSolver

MAX_STATES = 1000


class ControlProblem(Displayed):
    """Minimize ∫ running_cost dt + terminal_cost + the misfit to measurements.

    dynamics              {state: its derivative}, in the states, controls, parameters and time
    initial               {state: its value at time 0}, a number or an expression in parameters
    horizon               a number or an expression in parameters
    time                  the symbol for time, if anything depends on it
    controls              the symbols of the functions of time that may be chosen
    parameters            {symbol: default value}
    free                  the parameters that `optimize` may change
    bounds                {control or parameter: (lower, upper)}; None leaves a side open
    terminal_constraints  equations, sympy.Eq(x, 0), and inequalities that hold at the horizon
    path_constraints      inequalities, v <= 2, that hold at every node
    measurements          `Measurement`s to fit
    """

    def __init__(
        self,
        dynamics: Inputs,
        initial: Inputs,
        horizon: Any,
        *,
        time: sp.Symbol | None = None,
        controls: Sequence[sp.Expr] = (),
        parameters: Inputs | None = None,
        free: Sequence[sp.Expr] = (),
        bounds: Inputs | None = None,
        running_cost: Any = 0,
        terminal_cost: Any = 0,
        terminal_constraints: Sequence[Any] = (),
        path_constraints: Sequence[Any] = (),
        measurements: Sequence[Measurement] = (),
    ) -> None:
        self.states = expressions.variables(
            arguments.keyed(dynamics, "dynamics").keys(), "The states"
        )
        arguments.integer(len(self.states), "The number of states", 1, MAX_STATES)
        self.controls = expressions.variables(controls, "controls")
        self.time = _time(time, (*self.states, *self.controls))
        defaults = expressions.parameters(parameters)
        self.free = tuple(
            arguments.keyed(dict.fromkeys(expressions.variables(free, "free")), "free", defaults)
        )
        self.parameters = {key: defaults[key] for key in (*self.free, *defaults)}  # free ones first
        declared = (*self.states, *self.controls, *self.parameters, self.time)
        arguments.distinct(declared)
        self._known = dict.fromkeys(declared)

        self.dynamics = {x: self._checked(dynamics[x], f"the dynamics of {x}") for x in self.states}
        arguments.keyed(initial, "initial", self.dynamics)
        if missing := [x for x in self.states if x not in initial]:
            raise InputError(f"initial lacks a value for {arguments.listing(missing)}.")
        self.initial = {
            x: self._constant(initial[x], f"the initial value of {x}") for x in self.states
        }
        self.horizon = self._constant(horizon, "the horizon")
        if self.horizon.is_number:
            arguments.positive(self.horizon, "horizon")
        self.running_cost = self._checked(running_cost, "running_cost")
        self.terminal_cost = self._checked(terminal_cost, "terminal_cost")
        bounds = arguments.keyed({} if bounds is None else bounds, "bounds")
        if states := [key for key in bounds if key in self.dynamics]:
            raise InputError(f"{states[0]} is a state; limit it with path_constraints, not bounds.")
        arguments.keyed(bounds, "bounds", (*self.controls, *self.parameters))
        self.bounds = {
            key: arguments.interval(bounds[key], f"The bounds of {key}") for key in bounds
        }
        self.terminal_constraints = self._relations(terminal_constraints, "terminal_constraints")
        self.path_constraints = self._relations(path_constraints, "path_constraints")
        if any(relation.is_Equality for relation in self.path_constraints):
            raise InputError(
                "path_constraints takes inequalities; use an equation to remove a variable."
            )
        self.measurements = self._measurements(measurements)

    def _checked(self, value: Any, name: str) -> sp.Expr:
        advice = "Declare it in parameters= or controls=, or as time=."
        return expressions.checked(value, name, self._known, advice)

    def _constant(self, value: Any, name: str) -> sp.Expr:
        result = expressions.checked(value, name, self.parameters)
        if result.is_number:
            arguments.number(result, name[0].upper() + name[1:])
        return result

    def _relations(self, given: Any, name: str) -> tuple[Any, ...]:
        relations = arguments.sequence(given, name)
        for relation in relations:
            if not getattr(relation, "is_Relational", False) or relation.rel_op == "!=":
                hint = "List each on its own."
                if isinstance(relation, bool | BooleanAtom):
                    hint = "Python decides x == 0 at once, as SymPy does x >= 0 for a positive x."
                raise InputError(
                    f"{name} takes relations such as sympy.Eq(x, 0) or x <= 1, not {relation!r}. "
                    + hint
                )
            self._checked(relation.lhs - relation.rhs, name)
        return relations

    def _measurements(self, given: Any) -> tuple[Measurement, ...]:
        given = [given] if isinstance(given, Measurement) else given
        measurements = arguments.sequence(given, "measurements")
        for series in measurements:
            if not isinstance(series, Measurement):
                raise InputError(
                    f"measurements must be symlmm.Measurement objects, not {series!r:.60}."
                )
            self._checked(series.expression, "a measured expression")
            if not self.horizon.is_number:
                raise InputError(
                    "Measurements need a horizon that is a number, since their times are."
                )
            name = f"The times of the measurements of {series.expression}"
            arguments.times(series.times, name, float(self.horizon))
        return measurements

    def compile(
        self,
        scheme: Scheme | str = "bdf4",
        *,
        steps: int | None = None,
        times: Any = None,
        rtol: float | None = None,
        atol: Any = None,
        max_steps: int = 200_000,
        controls: Spline | str | None = None,
        history: Mapping[sp.Expr, Any] | None = None,
        adjoint_history: Mapping[sp.Expr, Any] | None = None,
        threads: int | None = None,
    ) -> "ControlSolver":
        """Generate and compile the forward and adjoint sweeps, on one of three kinds of grid.

        steps            this many equal steps, 400 if no grid is given; for any zero-stable scheme
        times            these nodes, from 0 to the horizon; for BDF
        rtol, atol       nodes chosen in each run, at most `max_steps`, to keep each step's error
                         within atol + rtol |y|; for BDF. `atol` may be a dict by state, and is
                         rtol/1000 by default. Any `times` given as well become nodes
        controls         a `Spline`, by default a cubic one; or "nodal" for one value a node
        history          {state: function of t}, used before time 0 in place of the usual start
        adjoint_history  {state: function of t}, the costate past the horizon, in place of the
                         terminal condition
        threads          for batched calls; by default all cores
        """
        from symlmm.ode.mesh import Settings
        from symlmm.ode.solver import ControlSolver

        grid = (steps, times, rtol, atol, max_steps)
        return ControlSolver(
            self, Settings(scheme, *grid, controls, history, adjoint_history, threads)
        )

    def solve_optimality_system(
        self, scheme: Scheme | str = "bdf4", guess: Inputs | None = None, *, steps: int = 400
    ) -> "ControlOptimum":
        """Optimize, then discretize: state forwards, costate backwards, H_u = 0 at each node.

        `best[u]` holds the control at the nodes `best.run.t`. The search starts from the direct
        solution. It is not for path constraints, measurements, or controls that enter H linearly.
        """
        from symlmm.ode.indirect import solve

        return solve(self, scheme, guess, steps)

    def _rows(self) -> list[tuple[str, Any]]:
        rows = [
            ("dynamics", sp.Eq(sp.Function("rate")(x), f, evaluate=False))
            for x, f in self.dynamics.items()
        ]
        rows += [("initial", sp.Eq(x, value, evaluate=False)) for x, value in self.initial.items()]
        rows.append(("horizon", self.horizon))
        optional = {
            "controls": self.controls,
            "parameters": self.parameters,
            "free": self.free,
            "bounds": self.bounds,
            "running cost": self.running_cost,
            "terminal cost": self.terminal_cost,
            "at the horizon": self.terminal_constraints,
            "at all times": self.path_constraints,
            "measured": tuple(series.expression for series in self.measurements),
        }
        return rows + [(label, value) for label, value in optional.items() if value]

    def __repr__(self) -> str:
        return f"<ControlProblem in {arguments.listing(self.states)} up to t = {self.horizon}>"


def _time(given: Any, variables: Sequence[sp.Expr]) -> sp.Expr:
    """States written as y(t) say what the time is."""
    if given is not None:
        return expressions.variables([given], "time")[0]
    found = {key.args for key in variables if isinstance(key, AppliedUndef)}
    if len(found) == 1 and len(only := found.pop()) == 1 and only[0].is_Symbol:
        return only[0]
    return sp.Dummy("time")
