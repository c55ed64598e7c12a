"""The gradient that loops ask for: that of the misfit to a target, by the initial state.

On a small grid the general way spends a quarter of the call in Python. This one never explains.
At anything out of the ordinary it declines, and leaves the call to the general way.
"""

import math

from symlmm.relaxation.engine.costs.final import sum_of_squares
from symlmm.relaxation.engine.kernel import Form
from symlmm.relaxation.engine.runner import Runner
from symlmm.types import Array

_FORM = Form.VARIABLES


class Shortcut:
    def __init__(self, runner: Runner) -> None:
        self._sweeps, self._screening = runner.sweeps, runner.screening
        model, self._volume = runner.sweeps.run.model, runner.sweeps.run.grid.cell_volume
        self._parameters = model.parameters
        self.applies = not (
            runner.sweeps.team.size > 1 or model.fields or model.controls or runner.screening.jumps
        )

    def gradient(self, initial: Array, target: Array) -> tuple[float, Array, Array] | None:
        """The cost, and its derivatives by fields and parameters. The arrays may hold NaN."""
        parameters = [*self._parameters.values()]
        if not self._screening.is_harmless(initial, parameters):
            return None
        with self._sweeps.borrow(True) as session:
            final = session.forward(_FORM, initial, parameters)
            if final is None or (
                self._sweeps.kernel.checks and (session.fault() or session.fault(False))
            ):
                return None
            total = sum_of_squares(misfit := final - target) / 2
            found = session.backward("discrete", _FORM, self._volume, misfit)
        if found is None or not math.isfinite(total):
            return None
        self._screening.warn_of_shocks(final, parameters)
        return self._volume * total, *found
