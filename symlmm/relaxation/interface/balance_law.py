"""A balance law, stated without a word of relaxation."""

from collections.abc import Mapping, Sequence

import sympy as sp

from symlmm.data.spline import Spline
from symlmm.native.team import Communicator
from symlmm.relaxation.interface.model import RelaxationModel
from symlmm.relaxation.interface.solver import RelaxationSolver
from symlmm.relaxation.statement.flux import Flux, lattice, read_flux, read_speed
from symlmm.relaxation.statement.grid import Grid
from symlmm.schemes.display import Row
from symlmm.schemes.families import as_scheme
from symlmm.schemes.scheme import Scheme
from symlmm.types import Formula, Variable

_MOVING = sp.Rational(9, 10)  # the share of the state in populations that move
# Waves may be this much faster than `speed`, as where a shock overshoots. Any faster, and a
# population's share turns negative, which the undamped trapezoidal rule amplifies.
_HEADROOM = sp.Rational(9, 8)
_ROUND_OFF = 1 + sp.Rational(1, 10**6)  # all that a linear law needs, whose waves keep their speed


class BalanceLaw(RelaxationModel):
    """The law  u_t + ∇·F(u, x, t) = S(u, x, t).

    flux        {u: F}, or {u: (F, G)} in a plane
    speed       a bound on the fastest wave. A tight one is faster and sharper
    parameters  {symbol: default value}; a solver's inputs may override them
    positive    formulas that must stay positive, such as a depth or a pressure. The limiter watches
                them, a run checks them, and a variable among them may be given as exactly 0
    source      {u: S}, for the variables that have one. It may be stiff
    space       the symbol x, or (x, y); and `time`, the symbol t
    fields      inputs with a value in each cell, such as a bed b(x). Formulas may use b.diff(x)
    controls    inputs that are splines in time: q(t), or q(x, t) with one for each cell
    steady      {u: formula}, a steady state that runs are to keep to round-off

    >>> u = sp.Symbol("u")
    >>> BalanceLaw({u: u**2 / 2}, speed=1).flux
    {u: u**2/2}
    """

    def __init__(
        self,
        flux: Flux,
        speed: Formula,
        parameters: Mapping[Variable, float] | None = None,
        *,
        positive: Sequence[Formula] = (),
        source: Mapping[Variable, Formula] | None = None,
        space: sp.Symbol | Sequence[sp.Symbol] | None = None,
        time: sp.Symbol | None = None,
        fields: Sequence[Variable] = (),
        controls: Sequence[Variable] = (),
        steady: Mapping[Variable, Formula] | None = None,
    ) -> None:
        self.speed, self._flux = read_speed(speed), read_flux(flux)
        dimension = len(next(iter(self._flux.values())))
        weight = _MOVING / (2 * dimension)
        is_linear = not any(
            f.diff(u).has(*self._flux)
            for row in self._flux.values()
            for f in row
            for u in self._flux
        )
        headroom = _ROUND_OFF if is_linear else _HEADROOM
        system = lattice(self._flux, [headroom * self.speed / (2 * weight)] * dimension, weight)
        super().__init__(
            list(self._flux),
            system.velocities,
            system.moments,
            system.equilibrium,
            parameters,
            positive=positive,
            source=source,
            space=space,
            time=time,
            fields=fields,
            controls=controls,
            steady=steady,
        )
        self.slowness = tuple(sp.Dummy() for _ in range(dimension))
        stretched = lattice(self._flux, [1 / slowness for slowness in self.slowness], weight)
        self.stretched_equilibrium = tuple(stretched.equilibrium)
        still = lattice(
            {u: [sp.S.Zero] * dimension for u in self._flux}, [self.speed] * dimension, weight
        )
        self.shares = sp.Matrix(still.equilibrium).jacobian(self.conserved)

    @property
    def flux(self) -> dict[Variable, sp.Expr | tuple[sp.Expr, ...]]:
        return {u: row[0] if len(row) == 1 else tuple(row) for u, row in self._flux.items()}

    def compile(
        self,
        scheme: Scheme | str = "trapezoidal",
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

        limiter       on by default, for the trapezoidal rule. Without it, smooth solutions are
                      several times cheaper, but shocks ring and their gradients are wrong
        steps         by default the fewest that `speed` allows
        threads       by default all cores, for jobs large enough to gain; results do not change
        memory_limit  in bytes, by default half the machine's; less memory costs recomputation
        comm          an mpi4py communicator, over which the first axis is split
        controls      a `Spline` in time for all controls, by default a cubic one
        scheme and epsilon are those of `RelaxationModel.compile`.
        """
        return super().compile(
            scheme,
            grid=grid,
            horizon=horizon,
            epsilon=epsilon,
            steps=steps,
            threads=threads,
            memory_limit=memory_limit,
            comm=comm,
            limiter=not as_scheme(scheme).has_bdf_form if limiter is None else limiter,
            controls=controls,
        )

    def _rows(self) -> list[Row]:
        rows: list[Row] = [
            ("flux", sp.Eq(sp.Function("F")(u), f, evaluate=False)) for u, f in self.flux.items()
        ]
        optional = {"speed": self.speed, "parameters": self.parameters}
        return rows + [(k, value) for k, value in optional.items() if value] + self._further_rows()

    def __repr__(self) -> str:
        return f"BalanceLaw({self.flux}, speed={self.speed})"
