"""Nonlinear models written in Pyomo, with default settings."""

import shutil
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyomo
from pyomo.mpec import Complementarity, complements

import fastvi as vi
import fastvi.pyomo

from .equilibria import EQUILIBRIA
from .harness import duration, header, row

RUNS = [(case, start) for case in (make() for make in EQUILIBRIA.values()) for start in case.starts]


def through_pyomo() -> None:
    command = shutil.which("fastvi", path=Path(sys.executable).parent)
    solvers = {
        "in the same process": pyomo.SolverFactory("fastvi"),
        "in PATH's place": pyomo.SolverFactory("path", executable=command),
    }
    for route, solver in solvers.items():
        solved = same = false = 0
        for case, start in RUNS:
            success = pyomo.check_optimal_termination(solver.solve(model := case.in_pyomo(start)))
            x = np.array([variable.value for variable in model.x.values()])
            solved, false = solved + success, false + (success and case.residual(x) > 1e-6)
            same += np.allclose(x, case.solve(start, case.jacobian).x, rtol=1e-4, atol=1e-4)
        row(
            f"The twelve in Pyomo, {route}",
            f"{solved} of {len(RUNS)} solved; {same} at the same point",
            false,
        )


def large_model(side: int = 317) -> None:
    """A membrane over a wavy obstacle, with an exponential source."""
    began, model, h, line = perf_counter(), pyomo.ConcreteModel(), 1 / (side + 1), range(side)
    floor = 0.3 * np.outer(*[np.sin(9 * h * np.arange(side))] * 2)
    model.u = pyomo.Var(line, line, initialize=0)

    def condition(_: Any, i: int, j: int) -> Any:
        around = ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1))
        bend = 4 * model.u[i, j] - sum(model.u[a, b] for a, b in around if a in line and b in line)
        return complements(
            model.u[i, j] >= float(floor[i, j]), bend / h**2 + pyomo.exp(model.u[i, j]) >= 6
        )

    model.conditions = Complementarity(line, line, rule=condition)
    pyomo.TransformationFactory("mpec.nl").apply_to(model)
    with tempfile.TemporaryDirectory() as folder:
        model.write(path := f"{folder}/large.nl")
        written = perf_counter()
        del model.conditions
        problem = vi.load(path)
    read, result = perf_counter(), vi.solve(problem)
    times = f"read in {duration(read - written)} and {result.status} in {duration(result.time)}"
    false = result.success and problem.residual(result.x) > 1e-6
    row(
        f"A Pyomo model of {side**2:,} variables",
        f"{times}; Pyomo took {duration(written - began)}",
        int(false),
    )


def main() -> None:
    assert fastvi.pyomo.FastVI
    header("Problems", "Outcome", "False statuses")
    through_pyomo()
    large_model()


if __name__ == "__main__":
    main()
