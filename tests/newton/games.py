"""Random games, in the forms that users state them, with regret as the independent check."""

import numpy as np
from scipy.linalg import block_diag

import fastvi as vi


class Game:
    """A polymatrix game. ``costs @ x`` is each pure strategy's cost, and all costs are positive."""

    def __init__(self, seed, sizes, *, ties):
        rng = np.random.default_rng(seed)
        n = sum(sizes)
        self.sizes = sizes
        self.sums = block_diag(*(np.ones(size) for size in sizes))
        costs = rng.integers(1, 3 + seed % 4, (n, n)) if ties else rng.uniform(0.01, 1, (n, n))
        self.costs = costs * (1 - self.sums.T @ self.sums)

    def on_simplices(self, **options):
        domain = vi.Product(*map(vi.Simplex, self.sizes))
        return vi.solve(vi.Problem(vi.Affine(self.costs, 0), domain), **options)

    def as_bimatrix_lcp(self, **options):
        """Lemke and Howson's form, for two players."""
        return vi.solve_lcp(self.costs, -np.ones(len(self.costs)), **options)

    def as_polymatrix_lcp(self, **options):
        """Miller and Zucker's form, with a multiplier for each player."""
        players = len(self.sizes)
        M = np.block([[self.costs, -self.sums.T], [self.sums, np.zeros((players, players))]])
        return vi.solve_lcp(M, np.r_[np.zeros(len(self.costs)), -np.ones(players)], **options)

    def regret(self, result):
        """The most that any player gains by deviating."""
        x = result.x[: len(self.costs)]
        x = x / (self.sums.T @ (self.sums @ x))
        ends = np.cumsum(self.sizes)[:-1]
        parts = zip(np.split(x, ends), np.split(self.costs @ x, ends), strict=True)
        return max(mixed @ costs - costs.min() for mixed, costs in parts)
