"""The symlmm command."""

import argparse
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

import symlmm
from symlmm import arguments, doctor
from symlmm.codegen.export import is_name
from symlmm.ode.interface.solver import ControlSolver
from symlmm.paper import report
from symlmm.relaxation.interface.solver import RelaxationSolver


def _draw_to_files() -> None:
    import matplotlib

    matplotlib.use("agg")


def _scheme(options: argparse.Namespace) -> None:
    adjoint = symlmm.derive_adjoint(options.name)
    parts = (adjoint.scheme, adjoint)
    print(*(f"\\[\n{part.latex()}\n\\]" if options.latex else part for part in parts), sep="\n\n")
    if options.plot:
        _draw_to_files()
        figure = symlmm.plot_stability(adjoint.scheme)
        formats = figure.canvas.get_supported_filetypes()
        arguments.choice(options.plot.suffix[1:].lower(), "The ending of --plot", formats)
        figure.savefig(options.plot, dpi=150)


def _paper(options: argparse.Namespace) -> None:
    _draw_to_files()
    report.run(options.names, options.out)


def _export(options: argparse.Namespace) -> None:
    file, _, variable = options.solver.rpartition(":")
    if not file or not Path(file).is_file():
        raise symlmm.InputError(
            f"Expected FILE.py:NAME with a file that exists, not {options.solver!r}."
        )
    sys.path.insert(0, str(Path(file).resolve().parent))  # as `python FILE.py` would
    sys.argv = [file]
    found = runpy.run_path(file)
    solvers = [
        key for key, value in found.items() if isinstance(value, ControlSolver | RelaxationSolver)
    ]
    if variable not in solvers:
        raise symlmm.InputError(
            f"{file} has no solver named {variable!r}; its solvers are: "
            f"{arguments.listing(solvers)}. A solver is what compile() returns."
        )
    name = options.name or (variable if is_name(variable) and variable != "solver" else None)
    print(*found[variable].export(options.out, name), sep="\n")


def _doctor(options: argparse.Namespace) -> None:
    print(f"{'symlmm':<14}{symlmm.__version__}")
    for label, finding in doctor.findings():
        print(f"{label:<14}{finding}", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="symlmm", description="From SymPy to compiled multistep solvers."
    )
    parser.add_argument("--version", action="version", version=f"symlmm {symlmm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    scheme = commands.add_parser("scheme", help="show a scheme, its stability and its adjoints")
    scheme.add_argument("name", help="such as bdf3, ab2, am4, nystrom2, ms2 or ssp3")
    scheme.add_argument("--latex", action="store_true", help="print LaTeX")
    scheme.add_argument("--plot", type=Path, metavar="FILE", help="draw the stability region")
    scheme.set_defaults(run=_scheme)

    paper = commands.add_parser("paper", help="run the paper's experiments")
    paper.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of: {', '.join(report.EXPERIMENTS)}"
    )
    paper.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )
    paper.set_defaults(run=_paper)

    export = commands.add_parser("export", help="write a solver as stand-alone C")
    export.add_argument("solver", metavar="FILE.py:NAME", help="a file to run, and a solver in it")
    export.add_argument("--out", type=Path, required=True, metavar="DIR")
    export.add_argument("--name", help="the prefix of the files and the C names")
    export.set_defaults(run=_export)

    check = commands.add_parser("doctor", help="check the compiler, threads and cache")
    check.set_defaults(run=_doctor)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        options.run(options)
    except (symlmm.SymlmmError, OSError) as error:
        print(f"symlmm: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
