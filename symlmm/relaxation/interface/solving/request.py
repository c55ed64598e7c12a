"""The arguments of `optimize`."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from symlmm.data.measurement import listed
from symlmm.optimize.outcome import Callback
from symlmm.relaxation.interface.objective import StatedCost
from symlmm.relaxation.statement.limit import Limit
from symlmm.types import AdjointName, Bounds, Inputs, Method, Variable


@dataclass(frozen=True, kw_only=True)
class Request:
    """As the user gave them, so that another grid can be asked the same."""

    inputs: Inputs
    cost: StatedCost
    limits: Sequence[Limit] | Limit
    controls: Sequence[Variable] | None
    bounds: Bounds | None
    method: Method | None
    iterations: int
    tolerance: float
    tv_filter: bool
    adjoint: AdjointName
    callback: Callback | None
    progress: bool | None
    starts: int
    seed: int

    def kept(self) -> "Request":
        """For later, when the user may have changed its arrays and lists."""
        cost = self.cost
        own = replace(
            cost,
            target=cost.target and _copied(cost.target),
            measurements=None if cost.measurements is None else listed(cost.measurements),
            roughness=cost.roughness and dict(cost.roughness),
            experiments=tuple(cost.experiments),
        )
        return replace(
            self,
            inputs=_copied(self.inputs),
            cost=own,
            limits=copy(self.limits),
            controls=copy(self.controls),
            bounds=self.bounds and dict(self.bounds),
        )


def _copied(inputs: Inputs) -> Inputs:
    return {key: np.copy(v) if isinstance(v, np.ndarray) else v for key, v in inputs.items()}
