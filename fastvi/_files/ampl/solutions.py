"""Writes the ``.sol`` file that AMPL, Pyomo and JuMP read back."""

import textwrap
from pathlib import Path

import numpy as np

from ..._driver.result import Result, Status
from ..writing import replacing
from .header import Header

# AMPL's ranges are 0 for solved, 200 for infeasible, 400 for a limit and 500 for a failure.
_CODES = {
    Status.solved: 0,
    Status.infeasible: 200,
    Status.no_solution: 201,
    Status.max_iterations: 400,
    Status.time_limit: 401,
    Status.stopped: 402,
    Status.not_finite: 500,
    Status.stalled: 501,
    Status.diverged: 502,
    Status.failed: 503,
}
_OPTION_COUNTS = range(3, 10)  # AMPL's library refuses a block of any other length
_OPTIONS_PER_TOLERANCE = 2  # a tolerance adds this much to the count of options
_LONGEST_LINE = 500  # the library reads a message in pieces, and an empty piece would end it


def write_sol(path: Path, header: Header, result: Result, message: str) -> None:
    """Write the answer as text, which readers accept even if the model was binary."""
    plain = message.encode("ascii", "backslashreplace").decode()
    lines: list[object] = [
        piece for line in plain.splitlines() for piece in textwrap.wrap(line, _LONGEST_LINE)
    ]
    lines.append("")
    tolerance = [] if header.tolerance is None else [header.tolerance]
    count = len(header.options) + _OPTIONS_PER_TOLERANCE * len(tolerance)
    if count in _OPTION_COUNTS:
        sizes = header.rows, 0, header.variables, header.variables
        lines += ["Options", count, *header.options, *sizes, *tolerance]
    else:
        lines += [0] * header.rows  # without the block, a reader expects a dual for each row
    lines += np.nan_to_num(result.x).tolist()  # AMPL's library refuses nan and inf
    lines += [f"objno 0 {_CODES[result.status]}", ""]
    with replacing(path) as stream:
        stream.write("\n".join(map(str, lines)).encode())
