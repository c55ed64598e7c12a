"""A stated problem, and the ways to solve it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

from numpy.typing import ArrayLike

from symlmm.errors import InputError
from symlmm.native import machine
from symlmm.ode.engine.mesh import DEFAULT_MAX_STEPS, ControlChoice
from symlmm.ode.engine.setup import Setup
from symlmm.ode.engine.watch import weights
from symlmm.ode.interface import indirect, settings
from symlmm.ode.interface.results import ControlOptimum
from symlmm.ode.interface.solver import ControlSolver
from symlmm.ode.interface.solving import newton
from symlmm.ode.statement.problem import StatedProblem
from symlmm.optimize.options import Options
from symlmm.optimize.outcome import Callback
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme
from symlmm.types import Inputs, Variable


class ControlProblem(StatedProblem):
    """Minimize ∫ running_cost dt + terminal_cost + the misfit to measurements.

    dynamics              {state: its derivative}, in the states, controls, parameters and time
    initial               {state: its value at the start}, a number or an expression in parameters.
                          None leaves it free, under the key `at(state, 0)`
    horizon               a number or an expression in parameters; or a pair (start, end)
    time                  the symbol for time, if anything depends on it
    controls              the symbols of the functions of time that may be chosen
    parameters            {symbol: default value}
    free                  the parameters that `optimize` may change
    bounds                {control, parameter or state: (lower, upper)}; None leaves a side open
    terminal_constraints  equations, sympy.Eq(x, 0), and inequalities that hold at the horizon
    path_constraints      inequalities, v <= 2, and equations that hold at all times
    measurements          `Measurement`s to fit
    events                `Event`s, at which states jump
    experiments           `Experiment`s: several runs with other parameters, whose costs add up
    mass_matrix           M in M y' = dynamics, with a row and a column for each state
    algebraic             {variable: a formula that is 0}, of index 1; `initial` may hold guesses
    priors                {free parameter: its `Prior`}
    log_scale             free parameters that are positive, and are searched by their logarithms

    Terminal costs and constraints may hold `at` and `integral`. A control that is written u(t) has
    the rate u.diff(t).
    """

    def compile(
        self,
        scheme: Scheme | str = "bdf4",
        *,
        steps: int | None = None,
        times: ArrayLike | None = None,
        rtol: float | None = None,
        atol: float | Mapping[Variable, float] | None = None,
        max_steps: int = DEFAULT_MAX_STEPS,
        controls: ControlChoice = None,
        history: Inputs | None = None,
        adjoint_history: Inputs | None = None,
        threads: int | None = None,
    ) -> ControlSolver:
        """Generate and compile the forward and adjoint sweeps, on one of three kinds of grid.

        With no grid given, BDF runs with error control at rtol=1e-8, and reports at 400 equal
        steps. Another scheme takes those steps, and is checked against such a run.

        scheme           "bdf" without a number chooses its order as it goes, with rtol=1e-8
        steps            this many equal steps; for any zero-stable scheme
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
        chooses_order = isinstance(scheme, str) and scheme.lower() == "bdf"
        if chooses_order and steps is not None:
            raise InputError("'bdf' chooses its own steps. With steps=, name an order, as 'bdf4'.")
        if chooses_order and rtol is None:
            rtol = 1e-8
        checked = as_scheme("bdf6" if chooses_order else scheme)
        checked.require_convergent()
        mesh = settings.read_mesh(
            self,
            checked,
            steps=steps,
            times=times,
            rtol=rtol,
            atol=atol,
            max_steps=max_steps,
            controls=controls,
            has_history=history is not None or adjoint_history is not None,
        )
        mesh = replace(mesh, chooses_order=chooses_order)
        before, after = settings.read_histories(self, checked, mesh, history, adjoint_history)
        weights.warn_of_unstable_nodes(checked, mesh)
        weights.warn_of_nodal_weights(checked, mesh, history is not None)
        setup = Setup(
            problem=self, scheme=checked, mesh=mesh, history=before, adjoint_history=after
        )
        return ControlSolver(setup, threads)

    def solve(
        self,
        guess: Inputs | None = None,
        *,
        tolerance: float = 1e-4,
        iterations: int = 3000,
        callback: Callback | None = None,
        progress: bool | None = None,
        threads: int | None = None,
    ) -> ControlOptimum:
        """Find a local minimum, on a mesh that is refined until the result can be trusted.

        guess      numbers or functions of time for any controls and states, and any parameters
        tolerance  for the cost's relative error, and for the constraints between the knots

        The controls are piecewise linear. `best.error` estimates the cost's relative error, and
        `best.solver` has the last mesh. The other arguments are those of `optimize`.
        """
        if not (self.controls or self.free):
            raise InputError("There is nothing to optimize: declare controls, or free parameters.")
        options = Options(
            method="newton",
            iterations=iterations,
            tolerance=tolerance,
            callback=callback,
            progress=progress,
        )
        if not 1e-9 <= options.tolerance <= 0.1:
            raise InputError(f"tolerance must lie between 1e-9 and 0.1, not {tolerance}.")
        best, setup = self._shooting.solve(guess, options, machine.thread_count(threads))
        best._solver = partial(ControlSolver, setup, threads)
        return best

    @cached_property
    def _shooting(self) -> newton.Shooting:
        return newton.Shooting(self)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_shooting"}

    def solve_optimality_system(
        self, scheme: Scheme | str = "bdf4", guess: Inputs | None = None, *, steps: int = 400
    ) -> ControlOptimum:
        """Optimize, then discretize: state forwards, costate backwards, H_u = 0 at each node.

        `best[u]` holds the control at the nodes `best.run.t`. The search starts from the direct
        solution. It is not for path constraints, measurements, or controls that enter H linearly.
        """
        indirect.require_solvable(self)
        return indirect.solve(self.compile(scheme, steps=steps), guess)
