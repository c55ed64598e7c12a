"""An ODE solver as stand-alone C."""

import os
from pathlib import Path

import numpy as np

from symlmm.codegen.export import write_files
from symlmm.codegen.render import Preset
from symlmm.ode.engine.derivation.source import generate
from symlmm.ode.engine.kernel import NAME
from symlmm.ode.engine.setup import Setup


def write(setup: Setup, folder: str | os.PathLike[str], name: str | None) -> list[Path]:
    problem, fields = setup.problem, setup.fields()
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    preset = Preset(
        tables={key: array.ravel() for key, array in arrays.items() if array.size},
        fields={
            key: value for key, value in fields.items() if key not in arrays and value is not None
        },
    )
    return write_files(
        folder,
        NAME,
        name,
        lambda prefix: generate(setup, prefix, preset)[0],
        problem=problem,
        controls=[np.clip(0.1, *problem.bounds.get(u, (0, 1))) for u in problem.controls],
    )
