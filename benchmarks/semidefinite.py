"""SDPLIB's problems through CVXPY, beside Clarabel. The times leave out CVXPY's compilation."""

import warnings
from functools import partial
from typing import Any

import cvxpy as cp

from fastvi.cvxpy import FastVI

from .harness import best_time, duration, header, row
from .scoreboard.public import sdpa_program, sdplib


def _measured(program: cp.Problem, solver: Any) -> tuple[str, float]:
    """Return the value or else the status, and the seconds."""
    data, chain, inverse = program.get_problem_data(solver, solver_opts={})
    solve = partial(chain.solve_via_data, program, data, solver_opts={})
    try:
        program.unpack_results(solve(), chain, inverse)
    except cp.SolverError:
        return "failed", best_time(solve, 0.5)
    answer = program.status.replace("_", ", ").replace("optimal", f"{program.value:.7g}")
    return answer, best_time(solve, 0.5)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    header("Problem", "Published", "fastvi", "Time", "Clarabel", "Its time", "That ÷ fastvi")
    for path, optimum in sdplib():
        program = sdpa_program(path)
        ours, seconds = _measured(program, FastVI())
        theirs, their_seconds = _measured(program, cp.CLARABEL)
        published = "infeasible" if "infeasible" in optimum else f"{float(optimum):.7g}"
        ratio = f"{their_seconds / seconds:.2g}"
        row(path.stem, published, ours, duration(seconds), theirs, duration(their_seconds), ratio)
