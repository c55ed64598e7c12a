"""The symlmm command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import symlmm
from symlmm.paper import report


def _paper(options: argparse.Namespace) -> None:
    _draw_to_files()
    report.run(options.names, options.out)


def _draw_to_files() -> None:
    import matplotlib

    matplotlib.use("agg")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="symlmm", description=symlmm.__doc__.splitlines()[0])
    parser.add_argument("--version", action="version", version=f"symlmm {symlmm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")

    paper = commands.add_parser("paper", help="run the paper's experiments")
    paper.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of: {', '.join(report.EXPERIMENTS)}"
    )
    paper.add_argument(
        "--out", type=Path, default=Path("results"), metavar="DIR", help="default: results"
    )
    paper.set_defaults(run=_paper)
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
