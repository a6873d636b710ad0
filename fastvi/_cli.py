"""The ``fastvi`` command."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from numba.core import event

from . import __version__, traffic
from ._files import array_format, load, replacing, require_writable, write_arrays
from ._methods import METHODS
from ._papers import EXPERIMENTS
from ._plots import plot_history, require_picture, save_picture
from ._result import Result
from ._solver import solve
from ._workloads import supply_chain

SOLVED, UNSOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}\n")


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("Compiling kernels. They are cached for next time.", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        return


@contextmanager
def _announcing_compilation(wanted: bool) -> Iterator[None]:
    notice = _CompileNotice()
    notice.said = not wanted
    with event.install_listener("numba:compile", notice):
        yield


def _demo(arguments: argparse.Namespace) -> int:
    problem, outcome = supply_chain(10_000), SOLVED
    print(f"A supply chain with {problem.size:,} variables and {problem.rows:,} rows\n")
    print(f"{'method':8}{'status':10}{'iterations':>10}{'time':>12}{'residual':>11}", flush=True)
    for method in (*METHODS, "auto"):
        solve(problem, method, maxiter=20)  # keeps compiling and loading out of the time
        result = solve(problem, method)
        figures = f"{result.nit:10}{1e3 * result.time:9.1f} ms{result.residual:11.1e}"
        print(f"{method:8}{result.status:10}{figures}", flush=True)
        outcome = outcome if result.success else UNSOLVED
    return outcome


def _report(result: Result) -> dict[str, Any]:
    names = "status", "success", "message", "method", "residual", "nit", "nfev", "time", "fun"
    report = {name: getattr(result, name) for name in (*names, "x", "multipliers", "certificate")}
    return {name: value for name, value in report.items() if value is not None}


def _as_json(result: Result) -> str:
    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps({name: plain(value) for name, value in _report(result).items()})


def _solve(arguments: argparse.Namespace) -> int:
    output, wants_json = arguments.output, str(arguments.output).lower().endswith(".json")
    if output:
        require_writable(output, [arguments.file])
        if not wants_json:
            array_format(output)
    if arguments.plot:
        require_picture(arguments.plot, [arguments.file])
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem = load(arguments.file)
    for warning in caught:
        print(f"fastvi: warning: {warning.message}", file=sys.stderr)
    result = solve(
        problem,
        arguments.method,
        tol=arguments.tol,
        time_limit=arguments.time_limit,
        verbose=sys.stderr.isatty(),
    )
    print(_as_json(result) if arguments.json else result)
    if wants_json:
        with replacing(output) as stream:
            stream.write(_as_json(result).encode() + b"\n")
    elif output:
        write_arrays(output, _report(result) | {"status": str(result.status)})
    if arguments.plot:
        save_picture(arguments.plot, lambda axes: plot_history(result, ax=axes))
    return SOLVED if result.success else UNSOLVED


def _traffic(arguments: argparse.Namespace) -> int:
    inputs = [path for path in (arguments.net, arguments.trips, arguments.nodes) if path]
    if bool(arguments.plot) != bool(arguments.nodes):
        raise ValueError("--plot and --nodes go together")
    if arguments.output:
        require_writable(arguments.output, inputs)
        if not arguments.output.lower().endswith((".csv", ".txt")):
            raise ValueError(f"{arguments.output}: the name must end in .csv or .txt")
    network = traffic.read_tntp(
        arguments.net,
        arguments.trips,
        toll_weight=arguments.toll_weight,
        distance_weight=arguments.distance_weight,
    )
    if arguments.plot:
        require_picture(arguments.plot, inputs)
        positions = traffic.read_nodes(arguments.nodes)
        if missing := {*network.tails.tolist(), *network.heads.tolist()} - positions.keys():
            raise ValueError(f"{arguments.nodes}: node {min(missing)} has no position")
    result = traffic.assign(
        network, gap=arguments.gap, time_limit=arguments.time_limit, verbose=sys.stderr.isatty()
    )
    print(result)
    if arguments.output:
        columns = network.tails, network.heads, result.flows, result.costs
        rows = zip(*(column.tolist() for column in columns), strict=True)
        lines = ["from,to,flow,cost", *(",".join(map(str, row)) for row in rows), ""]
        with replacing(arguments.output) as stream:
            stream.write("\n".join(lines).encode())
    if arguments.plot:
        save_picture(arguments.plot, lambda axes: traffic.plot_map(result, positions, ax=axes))
    return SOLVED if result.success else UNSOLVED


def _reproduce(arguments: argparse.Namespace) -> int:
    print("Iterations until each paper's own stopping rule is met.")
    for name in [arguments.paper] if arguments.paper else EXPERIMENTS:
        for k, row in enumerate(EXPERIMENTS[name](arguments.quick)):
            if not k:
                print(f"\n{name:40}{'published':>10}" + "".join(f"{v:>11}" for v in row.counts))
            counts = "".join(f"{'fails' if c is None else c:>11}" for c in row.counts.values())
            print(f"  {row.case:38}{row.published or '-':>10}{counts}", flush=True)
    return SOLVED


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="fastvi", description="Solve monotone variational inequalities.")
    parser.add_argument("--version", action="version", version=f"fastvi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    demo = commands.add_parser("demo", help="solve a problem of 10,000 variables by each method")
    demo.set_defaults(run=_demo)

    file = commands.add_parser("solve", help="solve the problem in an .npz or .mat file")
    file.set_defaults(run=_solve)
    file.add_argument("file", help="keys M (or P) and q; optionally A, l, u, lb, ub and r")
    file.add_argument("--method", default="auto", choices=["auto", *METHODS])
    file.add_argument("--tol", type=float, default=1e-6, help="the residual to reach (1e-6)")
    file.add_argument("--time-limit", type=float, metavar="SECONDS")
    file.add_argument("-o", "--output", metavar="OUT", help="write the result: .npz, .mat or .json")
    file.add_argument("--plot", metavar="FILE.png", help="draw the residual by iteration")
    file.add_argument("--json", action="store_true", help="print the result as JSON")

    roads = commands.add_parser("traffic", help="find the equilibrium of a TNTP road network")
    roads.set_defaults(run=_traffic)
    roads.add_argument("net", help="the links")
    roads.add_argument("trips", help="the demand")
    roads.add_argument("--gap", type=float, default=1e-8, help="the relative gap to reach (1e-8)")
    roads.add_argument("--toll-weight", type=float, default=0.0, help="cost of a unit of toll")
    roads.add_argument(
        "--distance-weight", type=float, default=0.0, help="cost of a unit of length"
    )
    roads.add_argument("--time-limit", type=float, metavar="SECONDS")
    roads.add_argument("-o", "--output", metavar="flows.csv", help="write link flows and costs")
    roads.add_argument("--nodes", metavar="FILE", help="node positions, for --plot")
    roads.add_argument("--plot", metavar="map.png", help="draw the links, coloured by congestion")

    reproduce = commands.add_parser("reproduce", help="rerun the experiments of the five papers")
    reproduce.set_defaults(run=_reproduce)
    reproduce.add_argument("paper", nargs="?", choices=list(EXPERIMENTS), help="just this one")
    reproduce.add_argument("--quick", action="store_true", help="leave out the large matrices")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 when solved, 1 when not, and 2 on bad input."""
    arguments = _parser().parse_args(argv)
    try:
        with _announcing_compilation(arguments.command == "demo" or sys.stderr.isatty()):
            return int(arguments.run(arguments))
    except BrokenPipeError:  # the reader, such as head, has seen enough
        sys.stderr.close()
        return UNSOLVED
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"fastvi: error: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
