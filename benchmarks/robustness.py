"""How many public problems the default settings solve, beside four QP solvers."""

import argparse
import csv
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from scipy.io import loadmat

import fastvi as vi
from fastvi._workloads import cournot
from tests.classics import MONOTONE

from .harness import data_folder, duration, header, isolated, row
from .peers import ACCURACIES, QP, QP_SOLVERS, Answer

LIMIT = 5.0


def _index(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


def _read_qp(path: Path) -> tuple[QP, float]:
    arrays = loadmat(path)
    q, l, u, r = (arrays[key].astype(float).ravel() for key in "qlur")
    l, u = np.where(l < -9e19, -np.inf, l), np.where(u > 9e19, np.inf, u)
    return QP(arrays["P"].astype(float), q, arrays["A"].astype(float), l, u), r[0]


def _judged(qp: QP, constant: float, optimum: float, answer: Answer) -> tuple[bool, bool]:
    """Whether the residual is within 1e-6, and whether the objective is within 1e-4 too."""
    x, multipliers = (np.asarray(part, float) for part in answer)
    Ax, Px = qp.A @ x, qp.P @ x
    entries = np.r_[Px + qp.q - qp.A.T @ multipliers, np.clip(multipliers, Ax - qp.u, Ax - qp.l)]
    error = abs(x @ Px / 2 + qp.q @ x + constant - optimum)
    small = bool(np.abs(entries).max() <= 1e-6)
    return small, small and error <= 1e-4 * max(1, abs(optimum))


def _peer_attempts(solver: str, case: tuple[QP, float, float], report: Callable[..., None]) -> None:
    solve = QP_SOLVERS[solver](case[0])
    for accuracy in ACCURACIES:  # each has the whole time limit
        report(good := _judged(*case, solve(accuracy))[1])
        if good:
            return


def quadratic_programs(data: Path, peers: list[str]) -> None:
    solved, false, slowest = Counter[str](), 0, 0.0
    cases = _index(data / "qp/optimal_values.csv")
    for entry in cases:
        qp, constant = _read_qp(data / f"qp/{entry['name']}.mat")
        case = qp, constant, float(entry["optimal_value"])
        for solver in peers:
            solved[solver] += bool(isolated(partial(_peer_attempts, solver, case), LIMIT))
    for entry in cases:  # after the peers, whose forks must not inherit our threads
        qp, constant = _read_qp(path := data / f"qp/{entry['name']}.mat")
        vi.solve(vi.load(path), time_limit=LIMIT)  # compiles
        result = vi.solve(vi.load(path), time_limit=LIMIT)
        answer = result.x, result.multipliers
        small, good = _judged(qp, constant, float(entry["optimal_value"]), answer)
        solved["fastvi"] += good and result.time <= LIMIT
        false += (result.success and not small) or result.certificate is not None
        slowest = max(slowest, result.time)
    counts = ", ".join(f"{name} {count}" for name, count in solved.most_common())
    row(f"{len(cases)} quadratic programs", f"{counts}; slowest {duration(slowest)}", false)


def complementarity_problems(data: Path) -> None:
    outcomes, false = {"yes": Counter[str](), "no": Counter[str]()}, 0
    for entry in _index(data / "lcp/index.csv"):
        arrays = np.load(path := data / f"lcp/{entry['name']}.npz")
        result = vi.solve(vi.load(path), tol=1e-9)
        outcomes[entry["monotone"]][str(result.status)] += 1
        residual = np.abs(np.minimum(result.x, arrays["M"] @ result.x + arrays["q"])).max()
        unsolvable = entry["name"] == "Pang_isolated_sol_perturbed"
        false += result.success and residual > 1e-9
        false += result.certificate is not None and not unsolvable
    for key, kind in (("yes", "monotone"), ("no", "other")):
        counts = ", ".join(f"{count} {status}" for status, count in outcomes[key].most_common())
        row(f"{outcomes[key].total()} {kind} LCPs, `tol=1e-9`", counts, false)


def friction(data: Path) -> None:
    paths, solved, false = sorted((data / "friction").glob("*.npz")), 0, 0
    for path in paths:
        M, q, mu = (np.load(path)[key] for key in ("M", "q", "mu"))
        cones = vi.Product(*(vi.SecondOrderCone(3, slope) for slope in mu))
        result = vi.solve(vi.Problem(vi.Affine(M, q), cones))
        small = np.abs(result.x - cones.project(result.x - M @ result.x - q)).max() <= 1e-6
        solved += result.success
        false += (result.success and not small) or result.certificate is not None
    row(f"{len(paths)} frictional contact problems", f"{solved} solved", false)


def classics() -> None:
    results = [(vi.solve(vi.Problem(*case[:3])), case[3]) for case in MONOTONE.values()]
    false = sum(r.success and np.abs(r.x - x).max() > 1e-3 for r, x in results)
    solved = sum(result.success for result, _ in results)
    row(f"{len(results)} published problems, as callables", f"{solved} solved", false)


def repeated_solve() -> None:
    work, times = cournot(10_000), list[Any]()
    for seed in range(15):
        moved = work.q * (1 + 1e-3 * np.random.default_rng(seed).uniform(-1, 1, len(work.q)))
        began = perf_counter()
        solver = vi.Solver(work.problem())
        cold, middle = solver.solve(), perf_counter()
        solver.update(q=moved)
        warm = solver.solve()
        assert cold.success and warm.success
        times.append((middle - began, perf_counter() - middle))
    cold_time, warm_time = np.median(times, axis=0)
    figures = (
        f"{duration(warm_time)} against {duration(cold_time)} cold: {warm_time / cold_time:.2f}"
    )
    row("`cournot(10000)` after `q` moves by 0.1%", figures, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="they take ten minutes")
    peers, data = [] if parser.parse_args().no_peers else list(QP_SOLVERS), data_folder()
    header("Problems", "Outcome", "False statuses")
    quadratic_programs(data, peers)
    complementarity_problems(data)
    friction(data)
    classics()
    repeated_solve()


if __name__ == "__main__":
    main()
