"""From SymPy to compiled multistep solvers with exact gradients.

The names below are the public interface; the modules behind them are not.
"""

from symlmm import interop
from symlmm.adjoint.derivation import Adjoint, derive_adjoint
from symlmm.convergence import ConvergenceStudy, convergence_study
from symlmm.data.experiment import Experiment
from symlmm.data.measurement import Measurement
from symlmm.data.prior import Prior
from symlmm.data.spline import Spline
from symlmm.data.table import Table
from symlmm.errors import CompilerError, InputError, IntegrationError, SymlmmError, SymlmmWarning
from symlmm.ode.interface.problem import ControlProblem
from symlmm.ode.interface.results import (
    ControlGradient,
    ControlOptimum,
    ControlRun,
    ControlSensitivities,
)
from symlmm.ode.interface.solver import ControlSolver
from symlmm.ode.statement.events import Event
from symlmm.ode.statement.functionals import at, integral
from symlmm.optimize.fitting.profile import Profile
from symlmm.optimize.outcome import Iterate
from symlmm.optimize.starts import Start
from symlmm.optimize.taylor import GradientCheck
from symlmm.petab.study import Evaluation, Study, StudyOptimum, read_petab, read_sbml
from symlmm.plot import plot_stability
from symlmm.relaxation.engine.watch.stability import Stability
from symlmm.relaxation.interface.balance_law import BalanceLaw
from symlmm.relaxation.interface.catalog import broadwell, jin_xin
from symlmm.relaxation.interface.model import RelaxationModel
from symlmm.relaxation.interface.results import (
    RelaxationGradient,
    RelaxationOptimum,
    RelaxationRun,
    RelaxationSensitivities,
)
from symlmm.relaxation.interface.shallow_water import shallow_water
from symlmm.relaxation.interface.solver import RelaxationSolver
from symlmm.relaxation.statement.grid import Grid, Inflow
from symlmm.relaxation.statement.limit import Limit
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
    "Adjoint",
    "BalanceLaw",
    "CompilerError",
    "ControlGradient",
    "ControlOptimum",
    "ControlProblem",
    "ControlRun",
    "ControlSensitivities",
    "ControlSolver",
    "ConvergenceStudy",
    "Evaluation",
    "Event",
    "Experiment",
    "GradientCheck",
    "Grid",
    "Inflow",
    "InputError",
    "IntegrationError",
    "Iterate",
    "Limit",
    "Measurement",
    "Prior",
    "Profile",
    "RelaxationGradient",
    "RelaxationModel",
    "RelaxationOptimum",
    "RelaxationRun",
    "RelaxationSensitivities",
    "RelaxationSolver",
    "Scheme",
    "Spline",
    "Stability",
    "Start",
    "Study",
    "StudyOptimum",
    "SymlmmError",
    "SymlmmWarning",
    "Table",
    "adams_bashforth",
    "adams_moulton",
    "at",
    "bdf",
    "broadwell",
    "convergence_study",
    "derive_adjoint",
    "derive_scheme",
    "integral",
    "interop",
    "jin_xin",
    "milne_simpson",
    "nystrom",
    "plot_stability",
    "read_petab",
    "read_sbml",
    "shallow_water",
    "ssp2",
]
