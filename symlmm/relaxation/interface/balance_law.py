"""A balance law, and the way to its solver."""

from symlmm.data.spline import Spline
from symlmm.native.team import Communicator
from symlmm.relaxation.interface.model import RelaxationModel
from symlmm.relaxation.interface.settings import Settings
from symlmm.relaxation.interface.solver import RelaxationSolver
from symlmm.relaxation.statement.grid import Grid
from symlmm.relaxation.statement.law import StatedLaw
from symlmm.schemes.scheme import Scheme


class BalanceLaw(StatedLaw, RelaxationModel):
    """The law  u_t + ∇·F(u, x, t) = S(u, x, t) + ∇·(D ∇c).

    flux         {u: F}, or {u: (F, G)} in a plane
    speed        a bound on the fastest wave. A tight one is faster and sharper
    parameters   {symbol: default value}; a solver's inputs may override them
    positive     formulas that must stay positive, such as a depth or a pressure. The limiter
                 watches them, a run checks them, and a variable among them may be given as 0
    source       {u: S}, for the variables that have one. It may be stiff, and may hold point
                 sources such as q * DiracDelta(x - place)
    space        the symbol x, or (x, y); and `time`, the symbol t
    fields       inputs with a value in each cell, such as a bed b(x). Formulas may use b.diff(x)
    controls     inputs that are splines in time: q(t), or q(x, t) with one for each cell
    steady       {u: formula}, a steady state that runs are to keep to round-off
    diffusion    {u: (D, c)}, or {u: D} where c is u itself
    diffusivity  a bound on D ∂c/∂u, needless where that is a number

    >>> import sympy as sp
    >>> u = sp.Symbol("u")
    >>> BalanceLaw({u: u**2 / 2}, speed=1).flux
    {u: u**2/2}
    """

    def compile(
        self,
        scheme: Scheme | str | None = None,
        *,
        grid: Grid,
        horizon: float,
        epsilon: float = 0.0,
        steps: int | None = None,
        threads: int | None = None,
        memory_limit: float | None = None,
        comm: Communicator | None = None,
        limiter: bool | None = None,
        controls: Spline | None = None,
    ) -> RelaxationSolver:
        """Generate and compile the forward and adjoint sweeps.

        scheme        by default "relaxed". "trapezoidal" or BDF1–6 run a relaxation system instead,
                      and so does an `epsilon` above 0; see `RelaxationModel.compile`
        limiter       on by default, except for BDF. Without it, smooth solutions are several
                      times cheaper, but shocks ring and their gradients are wrong
        steps         by default the fewest that `speed` and `diffusivity` allow
        threads       by default all cores, for jobs large enough to gain; results do not change
        memory_limit  in bytes, by default half the machine's; less memory costs recomputation
        comm          an mpi4py communicator, over which the first axis is split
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
