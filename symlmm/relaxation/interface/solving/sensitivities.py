"""How the readings of gauges change with the parameters and the controls."""

from collections.abc import Sequence

import numpy as np

from symlmm.arguments import BySymbol
from symlmm.data.experiment import Experiment
from symlmm.errors import InputError
from symlmm.native.machine import readable_size
from symlmm.relaxation.engine.costs.observed import Observed
from symlmm.relaxation.engine.inversion.linearization import Linearization
from symlmm.relaxation.interface.backend import Backend
from symlmm.relaxation.interface.readings import GaugeArray
from symlmm.relaxation.interface.results import RelaxationSensitivities
from symlmm.relaxation.interface.solving.unknowns import Unknowns
from symlmm.relaxation.statement.scheme import Relaxed
from symlmm.types import Array, Inputs, Variable


def sensitivities(
    backend: Backend,
    inputs: Inputs,
    gauges: GaugeArray,
    keys: Sequence[Variable] | None,
    experiment: Experiment | None,
) -> RelaxationSensitivities:
    model, run = backend.model, backend.run
    if not isinstance(run.scheme, Relaxed):
        raise InputError("sensitivities need a BalanceLaw's scheme 'relaxed'; name no other.")
    if not isinstance(experiment, Experiment | None):
        raise InputError(f"experiment must be a symlmm.Experiment, not {experiment!r:.60}.")
    study, checked = backend.plain_study(inputs, [experiment] if experiment else [])
    if keys is None:
        keys = [*model.parameters, *(q for q in model.controls if q not in model.setting.spread)]
    if not len(keys):
        raise InputError("The law has no parameters or controls; list other inputs in controls=.")
    unknowns = Unknowns(model, backend.team, checked, keys, None)
    if unknowns.has_fields and backend.team.size > 1:
        raise InputError("Sensitivities by a field cannot be combined with comm=.")
    count, points = len(unknowns.start), np.arange(np.prod(gauges.layout))
    if (size := 8 * count * len(points) * len(model.conserved)) > study.runners.room:
        raise InputError(
            "These sensitivities need a memory_limit of "
            f"{readable_size(size / study.runners.share)}. Read at fewer times, with gauge_times=."
        )
    observed = Observed(run, model.conserved, *gauges.points, backend.limit)
    kinds = [{u: points} for u in model.conserved]
    slopes = Linearization(study, checked, [observed], [kinds]).changes(count, unknowns.unit_change)
    values = BySymbol[BySymbol[Array]]()
    for u, rows in zip(model.conserved, slopes, strict=True):
        parts = np.split(rows, np.cumsum(unknowns.sizes)[:-1], axis=1)
        values[u] = BySymbol(
            (key, part.reshape(*gauges.layout, *like.shape))
            for (key, like), part in zip(unknowns.guess.items(), parts, strict=True)
        )
    return RelaxationSensitivities(values, gauges)
