"""From SymPy to compiled multistep solvers with exact gradients.

The names below are the public interface; the modules behind them are not.
"""

from symlmm import interop
from symlmm.adjoint.derivation import derive_adjoint
from symlmm.convergence import convergence_study
from symlmm.errors import CompilerError, InputError, IntegrationError, SymlmmError, SymlmmWarning
from symlmm.ode.controls import Spline
from symlmm.ode.measurement import Measurement
from symlmm.ode.problem import ControlProblem
from symlmm.plot import plot_stability
from symlmm.relaxation.catalog import broadwell, jin_xin
from symlmm.relaxation.grid import Grid, Inflow
from symlmm.relaxation.model import RelaxationModel
from symlmm.schemes.families import (
    adams_bashforth,
    adams_moulton,
    bdf,
    derive_scheme,
    milne_simpson,
    nystrom,
    ssp2,
)
from symlmm.schemes.scheme import Scheme

__version__ = "0.1.0"

__all__ = [
    "CompilerError",
    "ControlProblem",
    "Grid",
    "Inflow",
    "InputError",
    "IntegrationError",
    "Measurement",
    "RelaxationModel",
    "Scheme",
    "Spline",
    "SymlmmError",
    "SymlmmWarning",
    "adams_bashforth",
    "adams_moulton",
    "bdf",
    "broadwell",
    "convergence_study",
    "derive_adjoint",
    "derive_scheme",
    "interop",
    "jin_xin",
    "milne_simpson",
    "nystrom",
    "plot_stability",
    "ssp2",
]
