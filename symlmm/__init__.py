"""From SymPy to compiled multistep solvers with exact gradients.

The names below are the public interface; the modules behind them are not.
"""

from symlmm.adjoint.derivation import derive_adjoint
from symlmm.errors import CompilerError, InputError, IntegrationError, SymlmmError, SymlmmWarning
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
    "Grid",
    "Inflow",
    "InputError",
    "IntegrationError",
    "RelaxationModel",
    "Scheme",
    "SymlmmError",
    "SymlmmWarning",
    "adams_bashforth",
    "adams_moulton",
    "bdf",
    "broadwell",
    "derive_adjoint",
    "derive_scheme",
    "jin_xin",
    "milne_simpson",
    "nystrom",
    "ssp2",
]
