"""The paper's three solvers, as `make generated` exports them."""

import sys
from pathlib import Path

import symlmm
from symlmm.paper import control, tables


def solvers() -> dict[str, symlmm.ControlSolver | symlmm.RelaxationSolver]:
    pieces = symlmm.Spline(intervals=2, degree=0)
    return {
        "riccati": tables.riccati().compile("bdf4", steps=64, controls=pieces),
        "burgers": control.burgers_solver(),
        "broadwell": control.broadwell_solver("classical"),
    }


def export(folder: Path) -> None:
    for name, solver in solvers().items():
        solver.export(folder / name, name)


if __name__ == "__main__":
    export(Path(sys.argv[1]))
