"""The names under which values travel."""

from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int_]
Mask: TypeAlias = NDArray[np.bool_]
ComplexArray: TypeAlias = NDArray[np.complex128]

Variable: TypeAlias = sp.Expr  # what can name a quantity: x, x[0] or x(t)
Formula: TypeAlias = sp.Expr | float
Relation: TypeAlias = sp.Rel

# What users give.
Function: TypeAlias = Callable[..., ArrayLike]  # of time or of space
Value: TypeAlias = ArrayLike | Function
Inputs: TypeAlias = Mapping[Variable, Value]
Bounds: TypeAlias = Mapping[Variable, tuple[float | None, float | None]]

# What they get: a field or a spline's coefficients, or a parameter.
Numbers: TypeAlias = Array | float

AdjointName: TypeAlias = Literal["discrete", "continuous"]
ADJOINTS: tuple[AdjointName, ...] = get_args(AdjointName)  # in the order of the kernels' constants
Method: TypeAlias = Literal["lbfgs", "bb", "slsqp", "newton", "least_squares", "gauss_newton"]
