"""The commands ``demo``, ``solve`` and ``reproduce``, and the AMPL solver."""

import argparse
import json
import math
import sys
import warnings
from typing import Any

from .. import __version__
from .._driver.result import Result
from .._files.ampl.protocol import run_solver
from .._files.archives import write_arrays
from .._files.plots import plot_history, require_picture, save_picture
from .._files.problems import load
from .._files.writing import replacing, require_writable
from .._methods import METHODS
from .._solver.solver import solve
from .._workloads.families import supply_chain
from .._workloads.papers import EXPERIMENTS

# The exit codes, which each ``run_`` function returns.
SOLVED = 0
UNSOLVED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# The fields of a result that ``fastvi solve`` writes.
_REPORTED = (
    "status success message method residual nit nfev time fun relative_residual x multipliers "
    "certificate"
)


def run_demo(arguments: argparse.Namespace) -> int:
    problem = supply_chain(10_000)
    exit_code = SOLVED
    print(f"A supply chain with {problem.size:,} variables and {problem.rows:,} rows\n")
    print(f"{'method':8}{'status':10}{'iterations':>10}{'time':>12}{'residual':>11}", flush=True)
    for method in (*METHODS, "auto"):
        solve(problem, method, maxiter=20)  # keeps compiling and loading out of the time
        result = solve(problem, method)
        figures = f"{result.nit:10}{1e3 * result.time:9.1f} ms{result.residual:11.1e}"
        print(f"{method:8}{result.status:10}{figures}", flush=True)
        if not result.success:
            exit_code = UNSOLVED
    return exit_code


def _report(result: Result) -> dict[str, Any]:
    report = {name: getattr(result, name) for name in _REPORTED.split()}
    return {name: value for name, value in report.items() if value is not None}


def _as_json(result: Result, names: list[str] | None) -> str:
    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, float) and not math.isfinite(value):
            return None  # JSON has no NaN or infinity
        return value

    report = {name: plain(value) for name, value in _report(result).items()}
    return json.dumps(report | ({"names": names} if names else {}))


def run_solve(arguments: argparse.Namespace) -> int:
    output = arguments.output
    if output:
        require_writable(output, [arguments.file])
        if not output.lower().endswith((".npz", ".mat", ".json")):
            raise ValueError(f"{output}: the name must end in .npz, .mat or .json")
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
        rtol=arguments.rtol,
        time_limit=arguments.time_limit,
        verbose=2 if arguments.verbose else sys.stderr.isatty(),
    )
    names = getattr(problem, "names", None)  # only an .nl model has them
    print(_as_json(result, names) if arguments.json else result)
    if output and output.lower().endswith(".json"):
        with replacing(output) as stream:
            stream.write(_as_json(result, names).encode() + b"\n")
    elif output:
        write_arrays(output, _report(result) | {"status": str(result.status)})
    if arguments.plot:
        save_picture(arguments.plot, lambda axes: plot_history(result, ax=axes))
    return SOLVED if result.success else UNSOLVED


def run_ampl(arguments: argparse.Namespace) -> int:
    """Act as an AMPL solver. Any answer exits with 0, since the answer holds its own status."""
    if text := run_solver(arguments.words, __version__):
        print(text)
    return SOLVED


def run_reproduce(arguments: argparse.Namespace) -> int:
    print("Iterations until each paper's own stopping rule is met.")
    names = [arguments.paper] if arguments.paper else list(EXPERIMENTS)
    for name in names:
        for k, row in enumerate(EXPERIMENTS[name](arguments.quick)):
            if k == 0:
                headings = "".join(f"{variant:>11}" for variant in row.counts)
                print(f"\n{name:40}{'published':>10}{headings}")
            counts = "".join(f"{'fails' if c is None else c:>11}" for c in row.counts.values())
            print(f"  {row.case:38}{row.published or '-':>10}{counts}", flush=True)
    return SOLVED
