"""Users' own problems beside the usual tool for each: medians over seeds, with set-up."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import fastvi as vi

from .harness import best_time, chosen, duration, header, row
from .peers import QP, clarabel_solve, with_piqp
from .scoreboard.public import maros_meszaros
from .suite.field import BoundedQP, Denoising, MatrixGame, electricity, eye, mpc

LIMIT = 15.0  # seconds for the simplex method
Entry = tuple[Callable[[], Any], Callable[[Any], bool]]  # a solve, and the check of its answer


def _piqp(qp: BoundedQP) -> Callable[[], Any]:
    n = len(qp.q)
    P = sp.csc_array((n, n)) if qp.P is None else qp.P
    solve = with_piqp(
        QP(P, qp.q, sp.vstack([qp.A, eye(n)]), np.r_[qp.l, qp.lb], np.r_[qp.u, qp.ub])
    )

    def run() -> Any:
        x, multipliers = solve(1e-6)
        return SimpleNamespace(x=x, multipliers=multipliers[:-n])

    return run


def _highs(qp: BoundedQP) -> Callable[[], Any]:
    equal, bounds = qp.l == qp.u, np.c_[qp.lb, qp.ub]
    rows = (
        sp.vstack([qp.A[~equal], -qp.A[~equal]]),
        np.r_[qp.u[~equal], -qp.l[~equal]],
        qp.A[equal],
        qp.l[equal],
    )

    def run() -> Any:
        answer = linprog(qp.q, *rows, bounds, options={"time_limit": LIMIT})
        if not answer.success:
            return None
        multipliers = np.empty(len(equal))
        multipliers[equal] = answer.eqlin.marginals
        multipliers[~equal] = np.subtract(*np.split(answer.ineqlin.marginals, 2))
        return SimpleNamespace(x=answer.x, multipliers=multipliers)

    return run


def dispatch(seed: int, **shape: Any) -> dict[str, Entry]:
    qp = electricity(seed=seed, **shape)
    solves = {"fastvi": qp.solve, "PIQP": _piqp(qp)} | (
        {"HiGHS": _highs(qp)} if qp.P is None else {}
    )
    return {
        name: (solve, lambda r: qp.is_solved_by(r.x, r.multipliers))
        for name, solve in solves.items()
    }


def control(seed: int) -> dict[str, Entry]:
    """PIQP's form of each step is made beforehand, along the same trajectory."""
    loop = mpc(seed=seed)
    steps = [(qp, _piqp(qp)) for qp, _ in loop(lambda qp, _: qp.solve())]

    def check(answers: list[tuple[BoundedQP, Any]]) -> bool:
        return all(qp.is_solved_by(r.x, r.multipliers) for qp, r in answers)

    return {
        "fastvi": (lambda: loop(lambda qp, last: qp.solve(x0=last)), check),
        "PIQP": (lambda: [(qp, solve()) for qp, solve in steps], check),
    }


def game(seed: int) -> dict[str, Entry]:
    case = MatrixGame(seed=seed)
    n = len(case.payoff)
    rows = np.c_[case.payoff.T, -np.ones(n)], np.zeros(n), [np.r_[np.ones(n), 0]], [1]

    def highs() -> Any:
        answer = linprog(
            np.r_[np.zeros(n), 1], *rows, [(0, None)] * n + [(None, None)], method="highs-ipm"
        )
        return np.r_[answer.x[:n], -answer.ineqlin.marginals]

    return {
        "fastvi": (lambda: case.solve().x, case.is_solved_by),
        "HiGHS": (highs, case.is_solved_by),
    }


def image(seed: int) -> dict[str, Entry]:
    """Clarabel gets the primal, with a cone and a bound on the gradient for each pixel."""
    case = Denoising(seed=seed)
    n = len(case.image)
    order = np.c_[np.arange(n), n + np.arange(2 * n).reshape(-1, 2)].ravel()
    A = sp.csc_matrix(-sp.block_array([[None, eye(n)], [case.D, None]], format="csr")[order])
    P = sp.csc_matrix(sp.diags_array(np.repeat([1.0, 0], n)))
    q = np.r_[-case.image, [case.weight] * n]

    def peer() -> Any:
        answer = clarabel_solve(P, q, A, np.zeros(3 * n), [clarabel.SecondOrderConeT(3)] * n, 1e-6)
        return np.r_[answer.x[:n], -np.reshape(answer.z, (-1, 3))[:, 1:].ravel()]

    return {
        "fastvi": (lambda: case.solve().x, case.is_solved_by),
        "Clarabel": (peer, case.is_solved_by),
    }


FAMILIES = {
    "electricity(hours=168)": partial(dispatch, hours=168),
    "electricity(quadratic=True)": partial(dispatch, quadratic=True),
    "mpc()": control,
    "MatrixGame(1000)": game,
    "Denoising(128)": image,
}


def _seconds(solve: Callable[[], Any], check: Callable[[Any], bool]) -> float:
    began = perf_counter()
    answer, seconds = solve(), perf_counter() - began
    if answer is None or not check(answer):
        return math.inf
    return seconds if seconds > 1.5 else min(seconds, best_time(solve, 0.01))


def public_programs() -> None:
    """The geometric mean of times shifted by 1 ms. PIQP is held to its own test at 1e-6."""
    times, solved = [], 0
    for _, program in maros_meszaros():
        qp = QP(program.P, program.q, *program.rows)
        solves = partial(vi.solve_qp, *qp), partial(with_piqp(qp), 1e-6)
        solved += program.is_solved_by(vi.solve_qp(*qp))
        times.append([best_time(solve, 0.02) for solve in solves])
    means = np.exp(np.log(np.add(times, 1e-3)).mean(axis=0)) - 1e-3
    row(
        f"{len(times)} Maros-Mészáros QPs",
        f"{duration(means[0])}, {solved} solved",
        f"PIQP {duration(means[1])}",
        f"{means[1] / means[0]:.2g}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"some of qp, {', '.join(FAMILIES)}")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for warm_up in (electricity(hours=48), MatrixGame(400), Denoising(64)):  # compiles
        warm_up.solve()
    header("Problem", "fastvi", "Peers", "Fastest peer ÷ fastvi")
    if chosen(["qp"], options.families):
        public_programs()
    for name in chosen(FAMILIES, options.families):
        runs = [
            {s: _seconds(*entry) for s, entry in FAMILIES[name](seed).items()}
            for seed in range(options.seeds)
        ]
        peers = {solver: np.median([run[solver] for run in runs]) for solver in runs[0]}
        ours = peers.pop("fastvi")
        cells = ", ".join(
            f"{s} {duration(t) if t < math.inf else 'has no answer'}" for s, t in peers.items()
        )
        row(f"`{name}`", duration(ours), cells, f"{min(peers.values()) / ours:.2g}")


if __name__ == "__main__":
    main()
