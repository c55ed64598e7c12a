"""The further runs that find steady states: before an experiment, and after its horizon."""

from collections.abc import Mapping, Sequence

import numpy as np
import sympy as sp

from symlmm.data.experiment import Experiment
from symlmm.data.measurement import Measurement
from symlmm.types import Variable

Overrides = dict[Variable, sp.Expr | float]


class Settling:
    """Those runs use the same formulas, in which the time is `offset` + `pace` × its usual value.

    before  the parameters of each distinct run to a starting state, in which the time stands still
    source  for each experiment, the number of that run, or else −1
    after   the experiments that are measured at infinity
    """

    def __init__(
        self, experiments: Sequence[Experiment], measurements: Sequence[Measurement]
    ) -> None:
        self.pace, self.offset = sp.Dummy("pace"), sp.Dummy("offset")
        self.before: list[Overrides] = []
        self.source = np.full(len(experiments) or 1, -1)
        for k, each in enumerate(experiments):
            if each.equilibrate is not None:
                if (own := each.equilibrate | {self.pace: 0.0}) not in self.before:
                    self.before.append(own)
                self.source[k] = self.before.index(own)
        groups = [each.measurements for each in experiments] or [tuple(measurements)]
        self.after = [
            k for k, group in enumerate(groups) if any(np.isinf(m.times).any() for m in group)
        ]

    def __bool__(self) -> bool:
        return bool(self.before or self.after)

    @property
    def defaults(self) -> Mapping[Variable, float]:
        return {self.pace: 1.0, self.offset: 0.0} if self else {}

    def overrides(self, of_experiments: list[Overrides], horizon: float) -> list[Overrides]:
        """For the experiments, and then for the runs before and after them."""
        own = of_experiments or [{}]
        return [*own, *self.before, *(own[k] | {self.offset: horizon} for k in self.after)]
