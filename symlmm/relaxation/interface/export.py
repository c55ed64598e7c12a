"""A relaxation solver as stand-alone C."""

import os
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np

from symlmm.codegen.export import write_files
from symlmm.codegen.render import Preset
from symlmm.relaxation.engine.derivation.derived import KernelSpec
from symlmm.relaxation.engine.derivation.source import generate
from symlmm.relaxation.engine.kernel import NAME
from symlmm.relaxation.engine.run_data import constant_arrays
from symlmm.relaxation.engine.runner import Runner
from symlmm.relaxation.engine.schedules.structs import problem_fields, schedule_fields


def write(
    runner: Runner, spec: KernelSpec, folder: str | os.PathLike[str], name: str | None
) -> list[Path]:
    sweeps, run = runner.sweeps, runner.sweeps.run
    layout = replace(sweeps.layout(with_adjoint=True), threads=1)
    used_data = sweeps.kernel.used_data
    fields, arrays = problem_fields(run, layout, sweeps.slab), constant_arrays(run, used_data)
    if sweeps.cuts and len(cuts := sweeps.cuts(list(run.model.parameters.values()))):
        fields["cut_count"], arrays["cuts"] = len(cuts), cuts
    preset = Preset(fields=fields, tables=schedule_fields(run), arrays=arrays)
    return write_files(
        folder,
        NAME,
        name,
        lambda prefix: generate(spec, prefix, preset).code,
        model=run.model,
        used_data=used_data,
        has_running_cost=sweeps.kernel.has_running_cost,
        state=_calm_state(runner),
    )


def _calm_state(runner: Runner) -> tuple[float, ...]:
    """A constant state for the example to disturb, at which the model is stable if one is found."""
    model = runner.sweeps.run.model
    parameters = list(model.parameters.values())
    states = list(islice(product((0.5, 0.1, 1.0, 0.01), repeat=len(model.conserved)), 64))
    for state in states if model.is_uniform else ():
        found = runner.screening.analysis.analyse(np.outer(state, (0.9, 1.1)), parameters, modes=4)
        if found is not None and found.subcharacteristic:
            return state
    return states[0]
