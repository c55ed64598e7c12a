"""The symlmm command."""

import argparse
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

import symlmm
from symlmm import arguments, cache, doctor
from symlmm.codegen.export import is_name
from symlmm.ode.interface.solver import ControlSolver
from symlmm.paper import report
from symlmm.petab import report as fit_report
from symlmm.petab.check import check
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


def _fit(options: argparse.Namespace) -> int:
    study = symlmm.read_petab(options.problem)
    print(study, flush=True)
    fit_report.prepare(options.out, study, options.force)
    best = study.fit(
        starts=options.starts, seed=options.seed, only_random=options.only_random, progress=True
    )
    is_cut = len(best.starts) < options.starts or best.starts[-1].message.startswith("Interrupted")
    near = sum(start.cost < best.cost + 0.1 for start in best.starts)
    note = f"{near} of {len(best.starts)} starts ended within 0.1 of the best cost."
    note += f" It was interrupted; {options.starts} were asked for." * is_cut
    _draw_to_files()
    fit_report.write(options.out, study, best, note)
    print(f"Cost {best.cost:.7g}. {best.message}\n{note}")
    print(f"The tables and fit.html are in {options.out}")
    return 130 if is_cut else 0


def _check(options: argparse.Namespace) -> int:
    return int(not check(options.folder, options.gradients))


def _cache(options: argparse.Namespace) -> None:
    if options.clear:
        cache.clear()
    print(doctor.cache_use())
    if options.clear and cache.sizes():
        print("What is left is in use by running programs.")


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

    fit = commands.add_parser("fit", help="fit a PEtab problem, and write tables and a page")
    fit.add_argument("problem", type=Path, metavar="FILE.yaml")
    fit.add_argument("--starts", type=int, default=1, help="the first is from the nominal values")
    fit.add_argument("--only-random", action="store_true", help="draw the first one too")
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--out", type=Path, default=Path("fit"), metavar="DIR", help="default: fit")
    fit.add_argument("--force", action="store_true", help="replace the results of an earlier fit")
    fit.set_defaults(run=_fit)

    compare = commands.add_parser("check-petab", help="compare with a folder's known results")
    compare.add_argument("folder", type=Path, metavar="DIR")
    compare.add_argument("--gradients", action="store_true", help="also with finite differences")
    compare.set_defaults(run=_check)

    kernels = commands.add_parser("cache", help="show where compiled kernels are kept")
    kernels.add_argument("--clear", action="store_true", help="delete those that are not in use")
    kernels.set_defaults(run=_cache)

    health = commands.add_parser("doctor", help="check the compiler, threads and cache")
    health.set_defaults(run=_doctor)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return options.run(options) or 0
    except (symlmm.SymlmmError, OSError) as error:
        print(f"symlmm: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
