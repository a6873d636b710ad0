"""The five methods side by side, a hard program, a warm solve, and small problems beside peers."""

import argparse
from functools import partial
from time import perf_counter

import daqp
import numpy as np
from quantecon.optimize import lcp_lemke

import fastvi as vi
from fastvi._workloads import cournot, dense_lcp, sparse_lcp, supply_chain, two_balls

from .harness import best_time, chosen, duration, header, row
from .markets import spatial_price
from .suite.cases import METHODS
from .suite.field import electricity

SEEDS = range(3)
FIVE = METHODS[1:]
PROBLEMS = {
    "sparse_lcp(3000)": lambda seed: sparse_lcp(3000, seed).problem(),
    "cournot(10000)": lambda seed: cournot(10_000, seed).problem(),
    "spatial_price()": lambda seed: spatial_price(seed=seed).problem,
    "supply_chain(10000)": partial(supply_chain, 10_000),
    "two_balls(10000)": lambda seed: two_balls(np.random.default_rng(seed).uniform(0, 2, 10_000)),
}


def _seconds(problem: vi.Problem, method: str) -> float:
    try:
        assert vi.solve(problem, method).success
    except ValueError:  # the method does not fit
        return np.nan
    return best_time(partial(vi.solve, problem, method), 0.5)


def five() -> None:
    header("Problem", "`adm`", *(f"`{method}` ÷ `adm`" for method in FIVE[1:]))
    for name, make in PROBLEMS.items():
        times = np.array([[_seconds(p, m) for m in FIVE] for p in map(make, SEEDS)])
        ratios = np.median(times[:, 1:] / times[:, :1], axis=0)
        cells = (f"{ratio:.1f}" if ratio > 0 else "" for ratio in ratios)
        row(f"`{name}`", duration(np.median(times[:, 0])), *cells)


def dispatch(seconds: float = 30) -> None:
    header(f"After {seconds:g} s, worst of three seeds", "Error in the cost", "Worst row, MW")
    for method in ("adm", "pdpcm"):
        errors = []
        for qp in (electricity(quadratic=True, seed=seed) for seed in SEEDS):
            result = qp.solve(method=method, time_limit=seconds)
            rows = qp.A @ result.x
            violation = np.abs(rows - np.clip(rows, qp.l, qp.u)).max()
            errors.append((abs(result.fun / qp.solve().fun - 1), violation))
        cost, violation = np.max(errors, axis=0)
        row(f"`{method}`", f"{cost:.2%}", f"{violation:.2g}")


def warm() -> None:
    work, times = cournot(10_000), []
    for seed in range(15):
        moved = work.q * (1 + 1e-3 * np.random.default_rng(seed).uniform(-1, 1, len(work.q)))
        began = perf_counter()
        solver = vi.Solver(work.problem())
        assert solver.solve().success
        middle = perf_counter()
        solver.update(q=moved)
        assert solver.solve().success
        times.append((middle - began, perf_counter() - middle))
    cold, again = np.median(times, axis=0)
    header("`cournot(10000)`", "Cold", "After `q` moves by 0.1%", "Ratio")
    row("By `auto`", duration(cold), duration(again), f"{again / cold:.2f}")


def small(count: int = 20_000) -> None:
    M, q = map(np.array, zip(*(dense_lcp(10, seed)[:2] for seed in range(count)), strict=True))
    rest = np.empty((0, 10)), np.full(10, 1e30), np.zeros(10)
    assert vi.solve_batch(M, q).success.all() and lcp_lemke(M[0], q[0]).success
    header("`dense_lcp(10)`", "fastvi", "DAQP", "Lemke")
    solvers = vi.solve_lcp, lambda M, q: daqp.solve(M, q, *rest, is_avi=True), lcp_lemke
    times = [[best_time(partial(s, M[k], q[k]), 0.1) for s in solvers] for k in range(9)]
    row("One, by `solve_lcp`", *(f"{1e6 * t:.1f} µs" for t in np.median(times, axis=0)))
    loops = (best_time(lambda s=s: list(map(s, M, q))) for s in solvers[1:])
    batch = best_time(partial(vi.solve_batch, M, q))
    row(f"{count:,}, by `solve_batch` or in a loop", *map(duration, (batch, *loops)))


PARTS = {part.__name__: part for part in (five, dispatch, warm, small)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}")
    for name in chosen(PARTS, parser.parse_args().parts):
        PARTS[name]()
