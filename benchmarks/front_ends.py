"""Populations, cone programs through CVXPY, and a control loop: medians over three seeds."""

import argparse
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import piqp
import scipy.sparse as sp

import fastvi as vi
from fastvi.cvxpy import FastVI

from .harness import best_time, chosen, duration, header, row
from .suite.field import BoundedQP, eye, mpc

Runs = dict[str, Callable[[], float]]  # each returns its seconds; fastvi's is the first


def _timed(call: Callable[[], Any]) -> Callable[[], float]:
    return partial(best_time, call, 0.2)


def charging(seed: int, cars: int = 1000) -> Runs:
    """Cars charge overnight, at a price that rises with the total load, behind ten feeders."""
    rng, hour = np.random.default_rng(seed), np.arange(24)
    at_home = (hour >= rng.integers(3, 10, (cars, 1))) & (hour < rng.integers(17, 22, (cars, 1)))
    top = at_home * rng.choice([3.7, 7.4, 11.0], (cars, 1))
    need = np.minimum(rng.uniform(5, 40, cars), 0.7 * top.sum(axis=1))
    base, wear = 1.2 + 0.8 * np.cos(2 * np.pi * (hour - 6) / 24), rng.uniform(1e-3, 4e-3, (cars, 1))
    feeders = eye(10)[:, np.arange(cars) % 10]
    room = np.outer(feeders @ need / 10.5, 1.2 - 0.2 * base / base.mean()).ravel()
    shared = sp.kron(feeders, eye(24), format="csr"), None, room
    energy = sp.kron(eye(cars), np.ones((1, 24)), format="csr"), need, need

    def gradient(X: np.ndarray) -> np.ndarray:
        return 0.08 + 0.06 * (base + X.sum(axis=0) / cars) + (wear + 0.06 / cars) * X

    def population() -> None:
        own = np.ones(24), need, need
        assert vi.solve_game(
            vi.Population(cars, vi.Box(0, top), gradient, constraints=own), shared
        ).success

    def one_callable() -> None:
        box = vi.Box(0, top.ravel())
        problem = vi.Problem(lambda x: gradient(x.reshape(-1, 24)).ravel(), box, [energy, shared])
        assert vi.solve(problem).success

    return {"": _timed(population), "one callable": _timed(one_callable)}


def _through_cvxpy(problem: cp.Problem, peer: str, **accuracy: float) -> Runs:
    """The solvers' share of the time, without CVXPY's compilation. The optima must agree."""
    optima = []

    def run(solver: Any, **options: float) -> float:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
        solve = partial(chain.solve_via_data, problem, data, solver_opts=options)
        problem.unpack_results(solve(), chain, inverse)
        optima.append(problem.value)
        assert problem.status == cp.OPTIMAL and np.ptp(optima) <= 1e-4 * abs(optima[0])
        return best_time(solve, 0.2)

    return {"": partial(run, FastVI()), peer: partial(run, peer, **accuracy)}


def portfolio(seed: int, n: int = 2000) -> Runs:
    """The most return at 12% volatility, long only and capped, under 30 factors."""
    rng, w = np.random.default_rng(seed), cp.Variable(n)
    loadings = np.c_[0.15 * rng.normal(1, 0.3, n), 0.04 * rng.standard_normal((n, 29))]
    risks = sp.vstack([sp.csr_array(loadings.T), sp.diags_array(rng.uniform(0.15, 0.5, n))])
    returns = 0.02 + 0.4 * loadings[:, 0] + 0.02 * rng.standard_normal(n)
    constraints = [cp.norm(risks @ w) <= 0.12, cp.sum(w) == 1, w >= 0, w <= 0.02]
    return _through_cvxpy(cp.Problem(cp.Maximize(returns @ w), constraints), cp.CLARABEL)


def max_cut(seed: int, n: int = 100) -> Runs:
    edges = np.triu(np.random.default_rng(seed).random((n, n)) < 0.1, 1) * 1.0
    laplacian = np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.trace(laplacian @ X) / 4), [cp.diag(X) == 1])
    return _through_cvxpy(problem, cp.SCS, eps_abs=1e-6, eps_rel=0.0)


def control(seed: int) -> Runs:
    loop, state = mpc(seed=seed), SimpleNamespace()

    def updated(qp: BoundedQP, last: Any) -> vi.Result:
        if last is None:
            state.solver = vi.Solver(qp.problem())
        else:
            state.solver.update(lb=qp.l, ub=qp.u, A=qp.A)
        return state.solver.solve()

    def peer(qp: BoundedQP, last: Any) -> Any:
        if last is None:
            state.peer = piqp.SparseSolver()
            state.peer.settings.eps_abs = 1e-6
            state.peer.setup(qp.P, qp.q, qp.A.tocsc(), qp.l, x_l=qp.lb, x_u=qp.ub)
        else:
            state.peer.update(A=qp.A.tocsc(), b=qp.l)
        assert state.peer.solve() == piqp.PIQP_SOLVED
        return state.peer.result

    assert all(qp.is_solved_by(r.x, r.multipliers) for qp, r in loop(updated))
    steps = {"": updated, "cold solves": lambda qp, _: qp.solve(), "PIQP's `update`": peer}
    return {name: _timed(partial(loop, step)) for name, step in steps.items()}


def _in_turns(runs: Runs) -> dict[str, float]:
    """So that a drift in the machine's speed hits all."""
    rounds = [[run() for run in runs.values()] for _ in range(3)]
    return dict(zip(runs, np.min(rounds, axis=0), strict=True))


CASES = {
    "population": ("1,000 cars as a `Population`", charging),
    "portfolio": ("A portfolio of 2,000 through CVXPY", portfolio),
    "max_cut": ("Max-cut on 100 nodes through CVXPY", max_cut),
    "update": ("`mpc()` through `update`", control),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    header("Problem", "fastvi", "Against", "Its time", "That ÷ fastvi")
    for title, make in map(CASES.get, chosen(CASES, parser.parse_args().cases)):
        seeds = [_in_turns(make(seed)) for seed in range(3)]
        times = {name: np.median([each[name] for each in seeds]) for name in seeds[0]}
        ours = times.pop("")
        for name, seconds in times.items():
            row(title, duration(ours), name, duration(seconds), f"{seconds / ours:.2g}")
