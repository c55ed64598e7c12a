"""All parts of a cost but the running one, which is compiled into the sweeps."""

from dataclasses import dataclass

from symlmm.relaxation.engine.costs.final import FinalCost
from symlmm.relaxation.engine.costs.measured import Measured
from symlmm.relaxation.engine.costs.roughness import Roughness


@dataclass(slots=True, kw_only=True)
class Objective:
    final: FinalCost
    measured: Measured | None
    roughness: Roughness | None
