"""A relaxation solver as stand-alone C."""

import os
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np

from symlmm.codegen.export import write_files
from symlmm.relaxation.derivation import generate
from symlmm.relaxation.evaluation import Evaluator
from symlmm.relaxation.sweeps import NAME, problem_fields, schedule_fields


def write(evaluator: Evaluator, folder: str | os.PathLike[str], name: str | None) -> list[Path]:
    sweeps, run = evaluator.sweeps, evaluator.sweeps.run
    layout = replace(sweeps.layout(with_adjoint=True), threads=1)
    preset = {"fields": problem_fields(run, layout, sweeps.slab), "schedules": schedule_fields(run)}
    return write_files(
        folder,
        NAME,
        name,
        lambda prefix: generate(run.model, run.scheme, run.grid.sides, prefix, preset),
        model=run.model,
        state=_calm_state(evaluator),
    )


def _calm_state(evaluator: Evaluator) -> tuple[float, ...]:
    """A constant state for the example to disturb, at which the model is stable if one is found."""
    model = evaluator.sweeps.run.model
    parameters = list(model.parameters.values())
    states = list(islice(product((0.5, 0.1, 1.0, 0.01), repeat=len(model.conserved)), 64))
    for state in states:
        found = evaluator.analysis.analyse(np.outer(state, (0.9, 1.1)), parameters, modes=4)
        if found is not None and found.subcharacteristic:
            return state
    return states[0]
