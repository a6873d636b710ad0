"""Games with shared constraints and no potential, each with its own check."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.spatial import KDTree

import fastvi as vi

from .field import BoundedQP, eye
from .obstacles import natural_residual

Answer = tuple[Vector, Vector]  # x and the multipliers


def _kkt_error(data: BoundedQP, x: Vector, multipliers: Vector) -> float:
    force = data.P @ x + data.q - data.A.T @ multipliers
    on_rows = natural_residual(data.A @ x, multipliers, data.l, data.u)
    return max(natural_residual(x, force, data.lb, data.ub), on_rows)


class Platoon:
    """Five cars play an open-loop Nash game at each step, and apply its first accelerations.

    The state is the errors of the five gaps and of the five speeds, whose bounds all share.
    """

    cars = 5
    limit = 2.0  # of an acceleration

    def __init__(self, size: int = 300, seed: int = 0, steps: int = 60) -> None:
        rng, cars, dt = np.random.default_rng(seed), self.cars, 0.1
        periods, same = size // cars, np.eye(cars)
        closing = np.eye(cars, k=-1) - same
        self._motion = np.block([[same, dt * closing], [0 * same, same]])
        self._effect = np.vstack([dt**2 / 2 * closing, dt * same])
        coasting = [np.linalg.matrix_power(self._motion, t) for t in range(periods + 1)]
        self._coasting = np.vstack(coasting[1:])
        self.A = sum(
            np.kron(np.eye(periods, k=-lag), coasting[lag] @ self._effect) for lag in range(periods)
        )
        self.M = np.diag(np.tile(rng.uniform(1, 2, cars), periods))
        self._pull = np.empty((periods * cars, 2 * cars))  # of the state on q
        for car in range(cars):
            weights = np.ones((2, cars))
            weights[:, car] += rng.uniform(0.2, 1, 2)  # each cares most for its own errors
            weighted = self.A.T[car::cars] * np.tile(weights.ravel(), periods)
            self.M[car::cars] += weighted @ self.A
            self._pull[car::cars] = weighted @ self._coasting
        self.floor = np.tile(np.repeat([-2.0, -1.5], cars), periods)
        self.ceiling = np.tile(np.repeat([50.0, 1.5], cars), periods)
        self._start = np.r_[rng.uniform(-1.5, 6, cars), rng.uniform(-0.3, 0.3, cars)]
        self._steps = steps

    def drive(self, control: Callable[..., Answer]) -> list[tuple[BoundedQP, Answer]]:
        """``control`` gets ``q`` and the bounds of the rows."""
        state, played = self._start, []
        for _ in range(self._steps):
            drift = self._coasting @ state
            vectors = self._pull @ state, self.floor - drift, self.ceiling - drift
            data = BoundedQP(self.M, vectors[0], self.A, *vectors[1:], -self.limit, self.limit)
            played.append((data, answer := control(*vectors)))
            state = self._motion @ state + self._effect @ answer[0][: self.cars]
        return played

    def solve(self, **options: Any) -> list[tuple[BoundedQP, Answer]]:
        rows = self.A, self.floor, self.ceiling
        problem = vi.Problem(vi.Affine(self.M, 0), vi.Box(-self.limit, self.limit), rows)
        solver = vi.Solver(problem, **options)

        def control(*vectors: Vector) -> Answer:
            solver.update(*vectors)
            result = solver.solve()
            return result.x, result.multipliers

        return self.drive(control)

    def is_solved_by(self, played: list[tuple[BoundedQP, Answer]]) -> bool:
        return max(_kkt_error(data, *answer) for data, answer in played) <= 1e-5


class GasMarket:
    """Six Cournot producers with finite reserves share pipelines to 20 hubs, month by month.

    The variables are production, sales and flows, each by month and then by firm. ``program`` is
    the market without ``lagged``, the effect of last month's sales on this month's prices.
    """

    def __init__(self, size: int = 50_000, seed: int = 0, habit: float = 0.1) -> None:
        rng, firms, hubs = np.random.default_rng(seed), 6, 20
        sites = rng.random((hubs, 2))
        tails, heads = self._pipelines(sites)
        pipes = len(tails)
        months = max(round(size / (firms * (1 + hubs + pipes))), 1)
        homes = hubs * np.arange(firms) + rng.choice(hubs, firms, replace=False)
        arrivals = 0.99 * eye(hubs)[:, heads] - eye(hubs)[:, tails]
        monthly, all_firms = eye(months), np.ones((1, firms))
        balances = months * firms * hubs
        supply = sp.kron(monthly, eye(firms * hubs)[:, homes])
        A = sp.block_array(
            [
                [supply, -eye(balances), sp.kron(eye(months * firms), arrivals)],
                [None, None, sp.kron(monthly, sp.kron(all_firms, eye(pipes)))],
                [sp.kron(np.ones((1, months)), eye(firms)), None, None],
            ],
            format="csr",
        )
        A.eliminate_zeros()
        capacity = rng.uniform(8, 25, firms)
        limits = np.r_[np.tile(rng.uniform(1, 8, pipes), months), 0.55 * months * capacity]

        seasons = 1 + 0.25 * np.cos(2 * np.pi * np.arange(months) / 12)
        top_prices = np.outer(seasons, np.tile(rng.uniform(500, 800, hubs), firms))
        slopes = sp.diags_array(rng.lognormal(4.3, 0.6, hubs))
        shared = sp.kron(all_firms.T @ all_firms, slopes)
        own = sp.kron(sp.diags_array(rng.uniform(0.2, 1, firms)), slopes)
        rising = sp.diags_array(np.tile(60 / capacity, months))
        flat = sp.csr_array((months * firms * pipes,) * 2)
        P = sp.block_diag([rising, sp.kron(monthly, shared + own), flat], "csr")
        P.eliminate_zeros()
        lag = -habit * sp.kron(eye(months, k=-1), shared)
        self.lagged = sp.block_diag([0 * rising, lag, flat], "csr")
        self._M = P + self.lagged

        tariffs = 10 + 60 * np.linalg.norm(sites[tails] - sites[heads], axis=1)
        costs = np.tile(rng.uniform(30, 120, firms), months)
        q = np.r_[costs, -top_prices.ravel(), np.tile(tariffs, months * firms)]
        ub = np.r_[np.tile(capacity, months), np.full(len(q) - len(costs), np.inf)]
        l, u = np.r_[np.zeros(balances), limits - np.inf], np.r_[np.zeros(balances), limits]
        self.program = BoundedQP(P, q, A, l, u, np.zeros(len(q)), ub)

    @staticmethod
    def _pipelines(sites: Vector) -> Any:
        """Both ways between each hub and its three nearest, and along a chain from west to east."""
        nearest = KDTree(sites).query(sites, 4)[1]
        chain = np.argsort(sites[:, 0])
        ends = np.vstack([*(nearest[:, [0, k]] for k in (1, 2, 3)), np.c_[chain[:-1], chain[1:]]])
        return np.unique(np.r_[ends, ends[:, ::-1]], axis=0).T

    def solve(self, **options: Any) -> Answer:
        _, q, A, l, u, lb, ub = self.program
        result = vi.solve(vi.Problem(vi.Affine(self._M, q), vi.Box(lb, ub), (A, l, u)), **options)
        return result.x, result.multipliers

    def is_solved_by(self, answer: Answer) -> bool:
        return _kkt_error(self.program._replace(P=self._M), *answer) <= 1e-3
