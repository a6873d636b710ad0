"""Seeded families of test problems, for the demo, the tests and the benchmarks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

from .._problem.blocks import Block
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Ball, Box, NonNegative


class Workload(NamedTuple):
    """Plain data for ``M x + q`` on ``lower <= x <= upper`` with ``A x <= capacity``."""

    M: Any
    q: Vector
    lower: Vector | None = None  # None is the orthant
    upper: Vector | None = None
    A: Any = None
    capacity: Vector | None = None

    def problem(self) -> Problem:
        domain = NonNegative(len(self.q)) if self.lower is None else Box(self.lower, self.upper)
        rows = None if self.A is None else (self.A, None, self.capacity)
        return Problem(Affine(self.M, self.q), domain, rows)


def sparse_lcp(n: int, seed: int = 0) -> Workload:
    """A Gram matrix plus a skew one, with no pattern for a factorisation to use."""
    rng = np.random.default_rng(seed)

    def three_a_row() -> Any:
        columns = rng.integers(0, n, 3 * n)
        return sp.coo_array((rng.standard_normal(3 * n), (np.arange(3 * n) // 3, columns)), (n, n))

    factor, skew = three_a_row().tocsr(), three_a_row().tocsr()
    M = factor.T @ factor + skew - skew.T + sp.diags_array(np.full(n, 0.01))
    return Workload(M.tocsr(), rng.standard_normal(n))


def dense_lcp(n: int, seed: int = 0) -> Workload:
    """The family of Harker and Pang."""
    rng = np.random.default_rng(seed)
    factor = rng.uniform(-5, 5, (n, n))
    skew = np.triu(rng.uniform(-5, 5, (n, n)), 1)
    M = factor.T @ factor + skew - skew.T
    M[np.diag_indices(n)] += rng.uniform(0, 0.3, n)
    return Workload(M, rng.uniform(-500, 500, n))


def obstacle(n: int, seed: int = 0) -> Workload:
    """Convection and diffusion over a wavy obstacle, on the square grid nearest to n points."""
    side = round(n**0.5)
    h = 1 / (side + 1)

    def upwind(speed: float) -> Any:
        bands = [-1 - speed * h, 2 + speed * h, -1.0]
        return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(side, side))

    across, down = np.random.default_rng(seed).uniform(2.5, 3.5, 2)
    angles = np.pi * h * np.arange(1, side + 1)
    floor = np.outer(np.sin(down * angles), np.sin(across * angles)).reshape(-1)
    return Workload(sp.csr_array(sp.kronsum(upwind(10), upwind(5))), np.full(side**2, h**2), floor)


def cournot(n: int, seed: int = 0) -> Workload:
    """Firms that each sell in ten markets, under firm and market capacities."""
    rng, count = np.random.default_rng(seed), max(n // 10, 2)
    market = rng.permutation(n) % count
    by_firm, by_market = (
        sp.coo_array((np.ones(n), (group, np.arange(n))), (count, n)).tocsr()
        for group in (np.arange(n) % count, market)
    )
    slopes = rng.uniform(1, 3, count)[market] * rng.uniform(0.8, 1.2, n)
    own = sp.diags_array(slopes + rng.uniform(1, 8, n))
    M = (sp.diags_array(slopes) @ by_market.T @ by_market + own).tocsr()
    q = rng.uniform(5, 60, n) - rng.uniform(100, 300, count)[market]
    A = sp.vstack([by_firm, by_market], format="csr")
    return Workload(M, q, np.zeros(n), np.full(n, 15.0), A, rng.uniform(30, 80, 2 * count))


def two_balls(c: Vector) -> Problem:
    """Sun and Liu's example: minimise ``c·x`` with ``x + y = b``, each in a ball."""
    n = len(c)
    reach = 10.0 * n**0.5
    x = Block(Affine(0.0, c), Ball(n, 0.5 * reach), 1.0)
    return Problem.from_blocks([x, Block(Affine(0.0, 0.0), Ball(n, 0.6 * reach), 1.0)], 10.0)


def supply_chain(n: int, seed: int = 0) -> Problem:
    """Two blocks on orthants, so all five methods fit: sparse producers ship what buyers take."""
    half = max(n // 2, 1)
    rng, producers = np.random.default_rng(seed), sparse_lcp(half, seed)
    supply = Affine(0.2 * producers.M + sp.eye_array(half), producers.q)
    demand = Affine(rng.uniform(0.5, 2, half), -rng.uniform(0, 3, half))
    blocks = Block(supply, NonNegative(half), 1.0), Block(demand, NonNegative(half), -1.0)
    return Problem.from_blocks(blocks, 0.0)


WORKLOADS: dict[str, Callable[[int], Workload]] = {
    make.__name__: make for make in (sparse_lcp, dense_lcp, obstacle, cournot)
}
