"""The arguments of the ``fastvi`` command, and how it reports errors."""

import argparse
import io
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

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

_EPILOG = """\
Run 'fastvi COMMAND --help' for the options of a command.

fastvi is also a solver for AMPL, Pyomo and JuMP, which call it like this:
  fastvi STUB -AMPL [NAME=VALUE ...]   solve STUB.nl and write STUB.sol
  fastvi -=                            list the NAME=VALUE options
  fastvi -?                            list the flags of this form

The exit code is 0 if solved, 1 if not, 2 for bad input and 130 after Ctrl-C.
As an AMPL solver it exits with 0 once it has an answer, solved or not."""
_TIME_LIMIT_HELP = "stop after this many seconds (default: no limit)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Report a wrong argument in one line, without the usage text."""
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}\n")


def _add_demo(commands: Any) -> None:
    parser = commands.add_parser(
        "demo",
        help="compare the methods on a built-in problem",
        description="Solve a supply chain problem of 10,000 variables by each of the five "
        "first-order methods and by the automatic choice, and print a table of the results.",
    )
    parser.set_defaults(run=run_demo)


def _add_solve(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve the problem in an .npz, .mat or .nl file",
        description="Solve the problem in a file, and print the result.",
        epilog="An .npz or .mat file holds the arrays M and q of the operator M x + q, or P and q "
        "of a convex quadratic program. It may add bounds lb <= x <= ub, constraints "
        "l <= A x <= u, and the objective's constant r. A file with only M and q is a linear "
        "complementarity problem, with x >= 0.",
    )
    parser.set_defaults(run=run_solve)
    parser.add_argument(
        "file",
        metavar="FILE",
        help="NumPy (.npz) or MATLAB (.mat) arrays, or a complementarity model (.nl) from AMPL, "
        "Pyomo or JuMP",
    )
    parser.add_argument(
        "--method",
        default="auto",
        choices=NAMES,
        metavar="METHOD",
        help=f"one of {', '.join(NAMES)} (default: auto, which chooses from the problem)",
    )
    parser.add_argument(
        "--tol",
        type=float,
        help="absolute tolerance on the natural residual (default: 1e-6, adapted to the scale "
        "of the problem)",
    )
    parser.add_argument(
        "--rtol",
        type=float,
        help="tolerance on the relative residual, which does not depend on the units; given "
        "alone, it replaces the absolute tolerance",
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=_TIME_LIMIT_HELP)
    parser.add_argument(
        "-o",
        "--output",
        metavar="OUT",
        help="write the solution and its status to an .npz, .mat or .json file",
    )
    parser.add_argument(
        "--plot",
        metavar="IMAGE",
        help="plot the residual by iteration in a .png, .svg or .pdf file (needs Matplotlib)",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--verbose", action="store_true", help="print a table of the iterations")


def _add_traffic(commands: Any) -> None:
    parser = commands.add_parser(
        "traffic",
        help="find the user equilibrium of a road network in TNTP files",
        description="Find the user equilibrium of a road network: the link flows at which no "
        "traveller has a cheaper route. It prints a summary; add -o to keep the flows.",
        epilog="Example: fastvi traffic net.tntp trips.tntp --gap 1e-6 -o flows.csv",
    )
    parser.set_defaults(run=run_traffic)
    parser.add_argument("net", metavar="NET", help="the TNTP network file, which lists the links")
    parser.add_argument(
        "trips",
        metavar="TRIPS",
        nargs="+",
        help="the TNTP trips file, with the origin-destination (OD) demand; for several vehicle "
        "classes, give one file for each",
    )
    parser.add_argument(
        "--pce",
        type=float,
        nargs="+",
        help="passenger car equivalents: how many cars one vehicle counts as, with a value for "
        "each trips file (default: 1)",
    )
    parser.add_argument(
        "--gap", type=float, default=1e-8, help="the relative gap to reach (default: 1e-8)"
    )
    parser.add_argument(
        "--toll-weight",
        type=float,
        metavar="WEIGHT",
        help="the cost of one unit of toll, in units of travel time, for every class (default: "
        "<TOLL FACTOR> in the trips file or else the network file, or 0)",
    )
    parser.add_argument(
        "--distance-weight",
        type=float,
        metavar="WEIGHT",
        help="the same for one unit of length (default: <DISTANCE FACTOR>, or 0)",
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=_TIME_LIMIT_HELP)
    parser.add_argument(
        "-o",
        "--output",
        metavar="CSV",
        help="write each link's flow and cost to this file, with the flow of each class if there "
        "are several",
    )
    parser.add_argument(
        "--od-costs", metavar="CSV", help="write each OD pair's trips and least cost to this file"
    )
    parser.add_argument(
        "--select-link",
        nargs=3,
        metavar=("FROM", "TO", "CSV"),
        help="write how many trips of each OD pair use the link from node FROM to node TO",
    )
    parser.add_argument(
        "--nodes", metavar="FILE", help="the TNTP node file, with the coordinates for --plot"
    )
    parser.add_argument(
        "--plot",
        metavar="IMAGE",
        help="draw a map of flow over capacity in a .png, .svg or .pdf file (needs --nodes and "
        "Matplotlib)",
    )
    # These abbreviations of released flags must keep working, though newer flags share the letter.
    parser.add_argument("--o", dest="output", help=argparse.SUPPRESS)
    parser.add_argument("--p", dest="plot", help=argparse.SUPPRESS)


def _add_reproduce(commands: Any) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="rerun the published experiments of the five methods",
        description="Each of the five first-order methods comes from a paper. Rerun the "
        "experiments of those papers, and print the iteration counts beside the published ones.",
    )
    parser.set_defaults(run=run_reproduce)
    parser.add_argument(
        "paper",
        nargs="?",
        choices=list(EXPERIMENTS),
        metavar="METHOD",
        help=f"one of {', '.join(EXPERIMENTS)} (default: all five)",
    )
    parser.add_argument("--quick", action="store_true", help="skip the cases with large matrices")


def _add_compile(commands: Any) -> None:
    parser = commands.add_parser(
        "compile",
        help="compile all numerical code now, so that no later solve waits for it",
        description="fastvi compiles its numerical code on first use, and caches it on disk. This "
        "command compiles all of it now, on all cores, which can take some minutes. It is "
        "optional. Set NUMBA_CACHE_DIR to choose the folder of the cache.",
    )
    parser.set_defaults(run=run_compile)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fastvi",
        description="Solve monotone variational inequalities, such as complementarity problems,\n"
        "convex quadratic programs and traffic equilibria.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("-v", "--version", action="version", version=f"fastvi {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    _add_demo(commands)
    _add_solve(commands)
    _add_traffic(commands)
    _add_reproduce(commands)
    _add_compile(commands)
    parser.set_defaults(commands=tuple(commands.choices))
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0 if solved, 1 if not, and 2 for bad input."""
    words = sys.argv[1:] if argv is None else list(argv)
    parser = _parser()
    if is_solver_call(words, parser.get_default("commands")):
        arguments = argparse.Namespace(run=run_ampl, words=words)
    else:
        arguments = parser.parse_args(words)
    for stream in (sys.stdout, sys.stderr):  # a model's names, and paths, may not be ASCII
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        return int(arguments.run(arguments))
    except BrokenPipeError:  # the output went to a program, such as head, that has closed it
        sys.stderr.close()
        return UNSOLVED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        text = " ".join(str(error).split()) or type(error).__name__
        print(f"fastvi: error: {text}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
