"""An optimum that, if it is a fit's, has error bars."""

from collections.abc import Callable
from functools import cached_property

from symlmm.arguments import BySymbol
from symlmm.errors import InputError
from symlmm.optimize.fitting.estimates import Estimates
from symlmm.optimize.fitting.profile import Profile
from symlmm.optimize.outcome import Optimum, Outcome, Simulation
from symlmm.optimize.starts import Start
from symlmm.types import Array, Numbers, Variable


class FittedOptimum(Optimum[Simulation]):
    """`starts` holds the outcome of each start, in their order."""

    _why_no_estimates: str

    def __init__(self, outcome: Outcome, values: BySymbol[Numbers], run: Simulation) -> None:
        super().__init__(outcome, values, run)
        self.starts: list[Start] = []
        self._outcome = outcome
        self._estimator: Callable[[], Estimates] | None = None

    @cached_property
    def _estimates(self) -> Estimates:
        if self._estimator is None:
            raise InputError(self._why_no_estimates)
        return self._estimator()

    @property
    def _has_estimates(self) -> bool:
        return self._estimator is not None or "_estimates" in vars(self)

    @property
    def stderr(self) -> BySymbol[Numbers]:
        """By unknown: infinite if the data cannot identify it, and NaN on a bound."""
        return self._estimates.stderr

    @property
    def covariance(self) -> Array:
        """In the order of the unknowns. Without any `sigma`, it is scaled by the residuals."""
        return self._estimates.uncertainty.covariance.copy()

    def profile(self, parameter: Variable, level: float = 0.95) -> Profile:
        """Fit the others for many values of this parameter. Its interval needs no linear model."""
        return self._estimates.profile(parameter, level)

    def summary(self) -> str:
        """A table of the estimates with their errors."""
        return f"{self._estimates.table({})}\nCost {self.cost:.7g}. {self.message}"

    def __getstate__(self) -> dict[str, object]:
        """The kernels stay behind, so what needs them is worked out first."""
        kept = {"_estimates": self._estimates} if self._estimator else {}
        return vars(self) | kept | {"_estimator": None}
