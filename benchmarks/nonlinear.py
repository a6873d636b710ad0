"""Nonlinear models, from bare functions and from Pyomo, with default settings."""

import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyomo
from pyomo.mpec import Complementarity, complements

import fastvi as vi
import fastvi.pyomo

from .equilibria import EQUILIBRIA, Equilibrium, economy, elastic_transport
from .harness import duration, header, row
from .markets import fisher, spatial_price

RUNS = [(case, start) for case in (make() for make in EQUILIBRIA.values()) for start in case.starts]


def tally(title: str, runs: Iterable[tuple[Equilibrium, Any]], *, jac: bool) -> None:
    pairs = [(case, case.solve(start, case.jacobian if jac else None)) for case, start in runs]
    solved = sum(result.success for _, result in pairs)
    false = sum(
        r.certificate is not None or (r.success and c.residual(r.x) > 1e-6) for c, r in pairs
    )
    evaluations = np.median([result.nfev for _, result in pairs])
    row(title, f"{solved} of {len(pairs)} solved; median {evaluations:.0f} values of `F`", false)


def large_economy() -> None:
    case, calls = economy(150), []
    result = case.solve(case.starts[0], lambda x: calls.append(x) or case.jacobian(x))
    false = result.success and case.residual(result.x) > 1e-6
    row("`economy(150)`, 1,052 variables", f"{result.status} in {len(calls)} Jacobians", int(false))


def markets() -> None:
    for name, market in (
        ("spatial_price(50, congestion=0)", spatial_price(50, 0)),
        ("fisher(100)", fisher(100)),
    ):
        with np.errstate(all="ignore"):
            result = vi.solve(market.problem)
        false = result.success and market.error(result.x) > 1e-4
        row(f"`{name}`, without `jac`", f"{result.status} in {duration(result.time)}", int(false))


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
    for jac in (True, False):
        tally(f"Twelve models, every start, with{'' if jac else 'out'} `jac`", RUNS, jac=jac)
    for name, make in (
        ("economy(40)", lambda seed: economy(40, seed)),
        ("elastic_transport(10, 15)", lambda seed: elastic_transport(10, 15, seed)),
    ):
        tally(
            f"`{name}`, 20 seeds, without `jac`",
            ((c, c.starts[0]) for c in map(make, range(20))),
            jac=False,
        )
    large_economy()
    markets()
    through_pyomo()
    large_model()


if __name__ == "__main__":
    main()
