"""A stated model, and the way to its solver."""

from symlmm.data.spline import Spline
from symlmm.native.team import Communicator
from symlmm.relaxation.interface.settings import Settings
from symlmm.relaxation.interface.solver import RelaxationSolver
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.model import StatedModel
from symlmm.schemes.scheme import Scheme


class RelaxationModel(StatedModel):
    """The system  ∂t f_j + v_j·∇f_j = (E_j(u) − f_j)/ε  with  u = Q f  and  Q E(u) = u.

    conserved    the symbols u
    velocities   the v_j: numbers, or pairs in two dimensions
    moments      the constant matrix Q, one row a conserved variable
    equilibrium  the E_j, in the conserved variables and the parameters
    parameters   {symbol: default value}; a solver's inputs may override them

    The keywords are those of `BalanceLaw`. The populations share a source evenly.

    `populations` holds a symbol for each f_j, `initial[u]` the symbol by which a cost refers to u
    at time 0, and `flux[u]` the flux of the conservation law that is left as ε → 0.

    >>> import sympy as sp
    >>> u = sp.Symbol("u")
    >>> RelaxationModel([u], [1, -1], [[1, 1]], [3 * u / 4, u / 4]).flux
    {u: u/2}
    """

    def compile(
        self,
        scheme: Scheme | str = "bdf2",
        *,
        grid: Grid,
        horizon: float,
        epsilon: float,
        steps: int | None = None,
        threads: int | None = None,
        memory_limit: float | None = None,
        comm: Communicator | None = None,
        limiter: bool = False,
        controls: Spline | None = None,
    ) -> RelaxationSolver:
        """Generate and compile the forward and adjoint sweeps.

        scheme        "trapezoidal", or BDF1–6. Above BDF2, keep ε near Δt or larger.
        steps         by default the step moves each population by whole cells, which is fastest
        threads       by default all cores, for jobs large enough to gain; results do not change
        memory_limit  in bytes, by default half the machine's; less memory costs recomputation
        comm          an mpi4py communicator, over which the first axis is split
        limiter       damps the trapezoidal rule at shocks, so that gradients through them converge
        controls      a `Spline` in time for all controls, by default a cubic one
        """
        settings = Settings(
            scheme=scheme,
            grid=grid,
            horizon=horizon,
            epsilon=epsilon,
            steps=steps,
            threads=threads,
            memory_limit=memory_limit,
            comm=comm,
            limiter=limiter,
            controls=controls,
        )
        return RelaxationSolver(self, settings)
