"""All parts of one run's cost but the running one, which is compiled into the sweeps."""

from collections.abc import Callable
from dataclasses import dataclass, field

from symlmm.relaxation.engine.costs.density import Sum
from symlmm.relaxation.engine.costs.final import FinalCost
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.types import Array


@dataclass(slots=True, kw_only=True)
class Objective:
    """`of_readings` is the cost of what is `observed`, from the readings and the parameters."""

    final: FinalCost = field(
        default_factory=lambda: FinalCost(target=None, tracked=[], density=None)
    )
    observed: Observed | None = None
    of_readings: Callable[[Array, list[float]], Sum] | None = None
