"""Writes the ``.sol`` file that AMPL, Pyomo and JuMP read back."""

from pathlib import Path

from ..._driver.result import Result, Status
from ..writing import replacing
from .reader import NlFile

# AMPL's ranges: solved, infeasible, a limit, failed. Pyomo loads no point after a failure.
_CODES = {
    Status.solved: 0,
    Status.infeasible: 200,
    Status.no_solution: 201,
    Status.max_iterations: 400,
    Status.time_limit: 401,
    Status.stopped: 402,
    Status.stalled: 403,
    Status.diverged: 404,
}
_FAILED = 500


def write_sol(path: Path, file: NlFile, result: Result, message: str) -> None:
    count = int(file.options[0]) if file.options and file.options[0].isdigit() else 0
    options, tolerance = file.options[1 : 1 + count], list[str]()
    if options[1:2] == ["3"]:  # announces a tolerance, which comes back after the sizes
        tolerance = file.options[1 + count : 2 + count]
    sizes = len(file.kinds), 0, len(result.x), len(result.x)
    head = message, "", "Options", len(options) + 2 * len(tolerance), *options, *sizes, *tolerance
    lines = *head, *result.x.tolist(), f"objno 0 {_CODES.get(result.status, _FAILED)}", ""
    with replacing(path) as stream:
        stream.write("\n".join(map(str, lines)).encode())
