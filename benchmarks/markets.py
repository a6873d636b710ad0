"""Large nonlinear markets, as bare callables in their own units. Each comes with its own check."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector

import fastvi as vi


class Market(NamedTuple):
    problem: vi.Problem
    error: Callable[[Vector], float]  # a right answer has at most 1e-4


def spatial_price(m: int = 50, congestion: float = 1e-3, seed: int = 0) -> Market:
    """Tonnes on m-by-m routes, between supply and demand prices with asymmetric cross effects."""
    rng = np.random.default_rng(seed)
    base = rng.uniform(100, 200, m)
    rise = rng.uniform(40, 80, m)
    capacity = 10 ** rng.uniform(3.5, 4.7, m)
    choke, appetite = rng.uniform(500, 800, m), 10 ** rng.uniform(3.5, 4.7, m)
    crossings = []
    for slopes in (rise / capacity, 40 / appetite):
        W = rng.random((m, m)) * (rng.random((m, m)) < 4 / m) * (1 - np.eye(m))
        crossings.append(
            np.sqrt(np.outer(slopes, slopes)) * W * 0.5 / max(np.linalg.norm(W, 2), 1e-9)
        )
    haulage = 5 + 80 * np.linalg.norm(rng.random((m, 1, 2)) - rng.random((m, 2)), axis=2)
    delay = congestion * rng.uniform(0.5, 1.5, (m, m))

    def F(x: Vector) -> Vector:
        shipped = x.reshape(m, m)
        sold, bought = shipped.sum(axis=1), shipped.sum(axis=0)
        load, use = sold / capacity, bought / appetite
        asked = base + rise * (load + load**2 / 2) + crossings[0] @ sold
        offered = choke * (1 + use) ** -0.8 - 40 * use - crossings[1] @ bought
        return (asked[:, None] + haulage + delay * shipped - offered).ravel()

    return Market(vi.Problem(F, vi.NonNegative(m * m)), lambda x: np.abs(np.minimum(x, F(x))).max())


def fisher(buyers: int = 100, seed: int = 0) -> Market:
    """Eisenberg and Gale's form of a linear exchange, with half as many goods as buyers."""
    rng, goods = np.random.default_rng(seed), buyers // 2
    tastes = rng.uniform(0.1, 10, (goods, buyers))
    budgets, stocks = rng.lognormal(7, 1, buyers), rng.uniform(50, 500, goods)

    def bids(x: Vector) -> Vector:
        return tastes * budgets / (tastes * x.reshape(goods, buyers)).sum(axis=0)

    def error(x: Vector) -> float:
        shares = x.reshape(goods, buyers)
        spent, sold = bids(x).max(axis=1) @ shares / budgets, shares.sum(axis=1) / stocks
        return float(np.abs(np.r_[spent, sold] - 1).max())

    rows = sp.kron(sp.eye_array(goods), np.ones((1, buyers))), None, stocks
    return Market(
        vi.Problem(lambda x: -bids(x).ravel(), vi.NonNegative(goods * buyers), rows), error
    )
