"""Small instances of our own families."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import fastvi as vi
from fastvi._workloads import WORKLOADS, Workload
from tests.classics import MONOTONE

from ..markets import fisher, spatial_price
from ..suite.field import Denoising, MatrixGame, electricity, mpc
from .cases import VALUE, Case, solves_affine

_SIZES = 10, 100, 1000, 10_000
_MOST_DENSE = 1000
_METHODS = "adm", "ppdm", "pdpcm", "lqp", "padm"
_METHODS_SIZE = 1000


def _workload(name: str, work: Workload, method: str = "auto") -> Case:
    bounds = 0 if work.lower is None else work.lower, np.inf if work.upper is None else work.upper
    rows = None if work.A is None else (work.A, -np.inf, work.capacity)
    check = partial(solves_affine, work.M, work.q, bounds, rows)
    return Case(name, lambda **options: vi.solve(work.problem(), method, **options), check)


def workloads(seed: int) -> Iterator[Case]:
    for name, make in WORKLOADS.items():
        for n in _SIZES:
            if name != "dense_lcp" or n <= _MOST_DENSE:
                yield _workload(f"{name}({n})", make(n, seed))


def named_methods(seed: int) -> Iterator[Case]:
    for name in ("sparse_lcp", "cournot"):
        work = WORKLOADS[name](_METHODS_SIZE, seed)
        for method in _METHODS:
            yield _workload(f"{name}({_METHODS_SIZE}) by {method}", work, method)


def _program(name: str, qp: Any) -> Case:
    return Case(name, qp.solve, lambda result: qp.is_solved_by(result.x, result.multipliers))


def _saddle_point(name: str, source: Any) -> Case:
    return Case(name, source.solve, lambda result: source.is_solved_by(result.x))


def _market(name: str, market: Any) -> Case:
    solve = partial(vi.solve, market.problem)
    return Case(name, solve, lambda result: market.error(result.x) <= VALUE)


def _classic(name: str, F: Any, domain: Any, rows: Any, x: Any) -> Case:
    solve = partial(vi.solve, vi.Problem(F, domain, rows))
    return Case(name, solve, lambda result: np.abs(result.x - x).max() <= 1e-3)


def users_problems(seed: int) -> Iterator[Case]:
    yield _program("electricity(30)", electricity(30, seed=seed))
    yield _program("electricity(30, quadratic=True)", electricity(30, quadratic=True, seed=seed))
    steps = mpc(steps=3, seed=seed)(lambda qp, _: qp.solve())
    for k, (qp, _) in enumerate(steps):
        yield _program(f"mpc(), step {k}", qp)
    yield _saddle_point("MatrixGame(200)", MatrixGame(200, seed))
    yield _saddle_point("Denoising(48)", Denoising(48, seed=seed))
    yield _market("spatial_price(30)", spatial_price(30, seed=seed))
    yield _market("spatial_price(30, congestion=0)", spatial_price(30, 0, seed))
    yield _market("fisher(40)", fisher(40, seed))
    for name, classic in MONOTONE.items():
        yield _classic(name, *classic)
