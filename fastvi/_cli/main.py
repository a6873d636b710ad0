"""The arguments of the ``fastvi`` command, and how it reports errors."""

import argparse
import io
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._files.ampl.protocol import is_solver_call
from .._solver.choices import NAMES
from .._workloads.papers import EXPERIMENTS
from .commands import (
    BAD_INPUT,
    INTERRUPTED,
    UNSOLVED,
    run_ampl,
    run_demo,
    run_reproduce,
    run_solve,
)
from .compiling import run_compile
from .roads import run_traffic


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fastvi",
        description="Solve monotone variational inequalities.",
        epilog="As a solver for AMPL, Pyomo or JuMP: fastvi STUB -AMPL [NAME=VALUE ...]. "
        "fastvi -= lists those options.",
    )
    parser.add_argument("-v", "--version", action="version", version=f"fastvi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="solve a problem of 10,000 variables by each method")
    demo.set_defaults(run=run_demo)

    file = commands.add_parser("solve", help="solve the problem in an .npz, .mat or .nl file")
    file.set_defaults(run=run_solve)
    file.add_argument(
        "file", help="a model, or the keys M (or P), q, and any of A, l, u, lb, ub, r"
    )
    file.add_argument("--method", default="auto", choices=NAMES)
    file.add_argument(
        "--tol", type=float, help="the residual to reach (1e-6, adapted to the units)"
    )
    file.add_argument("--rtol", type=float, help="the residual to reach, relative to its terms")
    file.add_argument("--time-limit", type=float, metavar="SECONDS")
    file.add_argument("-o", "--output", metavar="OUT", help="write the result: .npz, .mat or .json")
    file.add_argument("--plot", metavar="FILE.png", help="draw the residual by iteration")
    file.add_argument("--json", action="store_true", help="print the result as JSON")
    file.add_argument("--verbose", action="store_true", help="print a table of the iterations")

    roads = commands.add_parser("traffic", help="find the equilibrium of a TNTP road network")
    roads.set_defaults(run=run_traffic)
    roads.add_argument("net", help="the links")
    roads.add_argument("trips", nargs="+", help="the demand: a file for each class of vehicle")
    roads.add_argument(
        "--pce", type=float, nargs="+", help="cars that each class's vehicle counts as (1)"
    )
    roads.add_argument("--gap", type=float, default=1e-8, help="the relative gap to reach (1e-8)")
    roads.add_argument(
        "--toll-weight", type=float, help="cost of a unit of toll (the header's, or 0)"
    )
    roads.add_argument(
        "--distance-weight", type=float, help="cost of a unit of length (the header's, or 0)"
    )
    roads.add_argument("--time-limit", type=float, metavar="SECONDS")
    roads.add_argument("-o", "--output", metavar="flows.csv", help="write link flows and costs")
    roads.add_argument("--od-costs", metavar="costs.csv", help="write each pair's least cost")
    roads.add_argument(
        "--select-link",
        nargs=3,
        metavar=("FROM", "TO", "trips.csv"),
        help="write each pair's trips through this link",
    )
    roads.add_argument("--nodes", metavar="FILE", help="node positions, for --plot")
    roads.add_argument("--plot", metavar="map.png", help="draw the links, coloured by congestion")
    # Released abbreviations, which later flags would make ambiguous.
    roads.add_argument("--o", dest="output", help=argparse.SUPPRESS)
    roads.add_argument("--p", dest="plot", help=argparse.SUPPRESS)

    reproduce = commands.add_parser("reproduce", help="rerun the experiments of the five papers")
    reproduce.set_defaults(run=run_reproduce)
    reproduce.add_argument("paper", nargs="?", choices=list(EXPERIMENTS), help="just this one")
    reproduce.add_argument("--quick", action="store_true", help="leave out the large matrices")

    ahead = commands.add_parser("compile", help="compile every kernel now, so that no solve waits")
    ahead.set_defaults(run=run_compile)
    parser.set_defaults(commands=tuple(commands.choices))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when solved, 1 when not, and 2 on bad input."""
    words = sys.argv[1:] if argv is None else list(argv)
    parser = _parser()
    if is_solver_call(words, parser.get_default("commands")):
        arguments = argparse.Namespace(command="ampl", run=run_ampl, words=words)
    else:
        arguments = parser.parse_args(words)
    for stream in (sys.stdout, sys.stderr):  # a model's names, and paths, may not be ASCII
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return int(arguments.run(arguments))
    except BrokenPipeError:  # the reader, such as head, has seen enough
        sys.stderr.close()
        return UNSOLVED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        text = " ".join(str(error).split()) or type(error).__name__
        print(f"fastvi: error: {text}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
