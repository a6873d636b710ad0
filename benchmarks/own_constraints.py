"""Games in which each player has a nonlinear constraint of its own, beside Clarabel.

Firms sell in several markets, where the price falls with the total sold. Each has a convex
quadratic budget. The game has a potential, so Clarabel solves it as a cone program.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Vector
from scipy.optimize import NonlinearConstraint

import fastvi as vi

from .harness import best_time, duration, header, row
from .peers import clarabel_solve

DERIVATIVES = "none", "jac", "jac and hess"
_AGREEMENT = 1e-3  # of the largest sale


class Firms:
    """Firm ``k`` sells ``x >= 0`` with ``weights[k] @ x**2 <= budgets[k]``."""

    def __init__(self, count: int = 300, markets: int = 5, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.shape = count, markets
        self.margins = rng.uniform(8, 12, markets) - rng.uniform(1, 4, self.shape)
        self.slopes = rng.uniform(2, 4, markets) / count  # of the prices
        self.curvatures = rng.uniform(0.5, 1.5, self.shape) + self.slopes
        self.weights = rng.uniform(0.5, 2, self.shape)
        self.budgets = rng.uniform(0.5, 3, count) * markets

    def gradients(self, X: Vector) -> Vector:
        return self.curvatures * X + self.slopes * X.sum(axis=0) - self.margins

    def _gradient(self, k: int, x: Vector) -> Vector:
        X = x.reshape(self.shape)
        return self.curvatures[k] * X[k] + self.slopes * X.sum(axis=0) - self.margins[k]

    def players(self, derivatives: int) -> list[vi.Player]:
        domain = vi.NonNegative(self.shape[1])
        return [
            vi.Player(domain, partial(self._gradient, k), constraints=_budget(w, b, derivatives))
            for k, (w, b) in enumerate(zip(self.weights, self.budgets, strict=True))
        ]

    def population(self, derivatives: int) -> vi.Population:
        """A population shares one function, so its firms must have the same weights."""
        count, markets = self.shape
        budget = _budget(self.weights[0], self.budgets, derivatives)
        return vi.Population(count, vi.NonNegative(markets), self.gradients, constraints=budget)

    def by_clarabel(self) -> Callable[[], Vector]:
        """The totals of the markets are further variables, which keeps the program sparse."""
        count, markets = self.shape
        n = count * markets
        P = sp.diags_array(np.r_[self.curvatures.ravel(), self.slopes], format="csc")
        q = np.r_[-self.margins.ravel(), np.zeros(markets)]
        totals = sp.hstack([sp.eye_array(markets)] * count + [-sp.eye_array(markets)])
        places = np.arange(n) + np.arange(n) // markets + 1, np.arange(n)
        norms = sp.coo_array((-np.sqrt(self.weights).ravel(), places), (n + count, n + markets))
        A = sp.vstack([totals, -sp.eye_array(n, n + markets), norms], format="csc")
        radii = np.c_[np.sqrt(self.budgets), np.zeros(self.shape)]
        b = np.r_[np.zeros(markets + n), radii.ravel()]
        cones = [clarabel.ZeroConeT(markets), clarabel.NonnegativeConeT(n)]
        cones += [clarabel.SecondOrderConeT(markets + 1)] * count
        return lambda: np.array(clarabel_solve(P, q, A, b, cones, 1e-6).x[:n])


def _budget(weights: Vector, most: Any, derivatives: int) -> NonlinearConstraint:
    given = [("jac", lambda x: 2 * weights * x), ("hess", lambda x, v: np.diag(2 * v[0] * weights))]
    return NonlinearConstraint(lambda x: weights @ x**2, -np.inf, most, **dict(given[:derivatives]))


def _compare(firms: Firms, form: str, derivatives: int) -> None:
    if form == "population":
        firms.weights[:] = firms.weights[0]
    players = getattr(firms, form)(derivatives)
    peer = firms.by_clarabel()
    result, expected = vi.solve_game(players), peer()
    assert result.success and np.abs(result.x - expected).max() < _AGREEMENT * expected.max()
    ours, theirs = best_time(partial(vi.solve_game, players)), best_time(peer)
    times = duration(ours), duration(theirs), f"{ours / theirs:.3g}"
    row(form, DERIVATIVES[derivatives], result.method, result.nfev, *times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--players", type=int, default=300)
    parser.add_argument("--markets", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header("Form", "Derivatives", "Method", "Values", "fastvi", "Clarabel", "fastvi ÷ Clarabel")
    for form in ("players", "population"):
        for derivatives in range(len(DERIVATIVES)):
            _compare(Firms(options.players, options.markets, options.seed), form, derivatives)


if __name__ == "__main__":
    main()
