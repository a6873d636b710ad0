"""Problems from statistics and learning, each with its own check."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.spatial.distance import cdist

import fastvi as vi

from .obstacles import natural_residual


def _correlated(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Vector:
    """Each column has this correlation with the one before. It is stored by columns."""
    X = np.asfortranarray(rng.normal(size=(rows, columns)))
    for j in range(1, columns):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


class Svm:
    """The dual of a support vector machine with a Gaussian kernel, whose matrix is given."""

    penalty = 10.0

    def __init__(self, size: int = 4000, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(size, 10))
        score = features[:, 0] * features[:, 1] + features[:, 2]
        self.labels = np.sign(score + rng.normal(0, 0.3, size))
        self.kernel = np.exp(-cdist(features, features, "sqeuclidean") / 10)
        self._Q = self.labels[:, None] * self.kernel * self.labels

    def solve(self, **options: Any) -> Vector:
        row = self.labels[None]
        q = np.full(len(self.labels), -1.0)  # the first release needs a whole vector
        return vi.solve_qp(self._Q, q, row, 0, 0, lb=0, ub=self.penalty, **options).x

    def is_solved_by(self, weights: Vector) -> bool:
        """To a relative duality gap of 1e-5."""
        shortfalls = 1 - self._Q @ weights
        is_free = np.minimum(weights, self.penalty - weights) > 1e-3
        bias = np.median((self.labels * shortfalls)[is_free])
        half_norm = weights @ (1 - shortfalls) / 2
        primal = half_norm + self.penalty * np.maximum(shortfalls - bias * self.labels, 0).sum()
        gap = 1 - (weights.sum() - half_norm) / primal
        return max(abs(gap), abs(self.labels @ weights) / self.penalty) <= 1e-5


class NonNegativeFit:
    """Least squares with twice as many rows as its correlated columns, and few nonzero weights."""

    def __init__(self, size: int = 1500, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.B = np.ascontiguousarray(_correlated(rng, 2 * size, size, 0.9))
        weights = rng.uniform(0.5, 2, size) * (rng.random(size) < 0.04)
        self.b = self.B @ weights + rng.normal(0, 0.1, 2 * size)

    def solve(self, **options: Any) -> Vector:
        return vi.solve_lcp(vi.Gram(self.B), -self.B.T @ self.b, **options).x

    def is_solved_by(self, x: Vector) -> bool:
        return natural_residual(x, self.B.T @ (self.B @ x - self.b), 0) <= 1e-6


class Lasso:
    """Correlated features, a fifth as many samples, and a tenth as many true weights as those."""

    def __init__(self, size: int = 8000, seed: int = 0) -> None:
        rng, samples = np.random.default_rng(seed), size // 5
        self.X = _correlated(rng, samples, size, 0.6) / samples**0.5
        chosen = rng.choice(size, samples // 10, replace=False)
        self.y = self.X[:, chosen] @ rng.normal(size=len(chosen)) + rng.normal(0, 0.05, samples)
        self.penalty = np.abs(self.y @ self.X).max() / 20

    def solve(self, **options: Any) -> Vector:
        F = vi.Affine(vi.Gram(self.X), -(self.y @ self.X))
        return vi.solve(vi.Problem(F, vi.L1(self.X.shape[1], self.penalty)), **options).x

    def is_solved_by(self, weights: Vector) -> bool:
        """To a relative duality gap of 1e-4."""
        misfit = self.y - self.X @ weights
        primal = misfit @ misfit / 2 + self.penalty * np.abs(weights).sum()
        feasible = misfit / max(np.abs(misfit @ self.X).max() / self.penalty, 1)
        return feasible @ (self.y - feasible / 2) >= (1 - 1e-4) * primal


class RobustPca:
    """Minimise ``‖L‖* + weight ‖S‖₁ + ‖N‖²/(2 mu)`` with ``L + S + N = D``, in three blocks."""

    def __init__(self, size: int = 240, seed: int = 0) -> None:
        rng, rank, noise = np.random.default_rng(seed), max(size // 20, 1), 0.05
        self.D = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
        self.D += rng.normal(0, noise, (size, size))
        self.D += np.where(rng.random((size, size)) < 0.05, rng.uniform(-20, 20, (size, size)), 0)
        self.weight = 1 / size**0.5
        self.mu = noise * (2 * size) ** 0.5

    def solve(self, **options: Any) -> Vector:
        D, zero = self.D, vi.Affine(0, 0)
        blocks = [
            vi.Block(zero, vi.NuclearNorm(D.shape), 1),
            vi.Block(zero, vi.L1(D.size, self.weight), 1),
            vi.Block(vi.Affine(1 / self.mu, 0), vi.Reals(D.size), 1),
        ]
        return vi.solve(vi.Problem.from_blocks(blocks, D.ravel()), **options).x

    def is_solved_by(self, x: Vector) -> bool:
        """To a relative duality gap of 1e-3."""
        L, S, _ = x.reshape(3, *self.D.shape)
        N = self.D - L - S
        primal = (
            np.linalg.norm(L, "nuc") + self.weight * np.abs(S).sum() + np.vdot(N, N) / 2 / self.mu
        )
        Y = N / max(self.mu, np.linalg.norm(N, 2), np.abs(N).max() / self.weight)
        return np.vdot(Y, self.D - self.mu * Y / 2) >= (1 - 1e-3) * primal


class Projection:
    """A point of space, projected onto a polyhedron with very many faces."""

    def __init__(self, size: int = 20_000, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        normals = rng.normal(size=(size, 3))
        self.A = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.point = rng.uniform(2, 5, 3)

    def solve(self, **options: Any) -> tuple[Vector, Vector]:
        result = vi.solve_qp(np.eye(3), -self.point, self.A, None, 1, **options)
        return result.x, result.multipliers

    def is_solved_by(self, answer: tuple[Vector, Vector]) -> bool:
        x, multipliers = answer
        unbalanced = np.abs(x - self.point - self.A.T @ multipliers).max()
        return max(unbalanced, natural_residual(self.A @ x, multipliers, -np.inf, 1)) <= 1e-5


class Correlations:
    """Those of returns with ten factors, each from the days on which both assets were seen."""

    def __init__(self, size: int = 1000, seed: int = 0) -> None:
        rng, days = np.random.default_rng(seed), 500
        returns = rng.normal(size=(days, 10)) @ rng.normal(0.3, 0.4, (10, size))
        returns += rng.normal(size=(days, size))
        is_seen = rng.random((days, size)) < rng.uniform(0.3, 1, size)
        returns[~is_seen] = 0
        norms = np.sqrt(returns.T**2 @ is_seen.astype(float))
        pairwise = returns.T @ returns / (norms * norms.T)
        self.C = (pairwise + pairwise.T) / 2

    def solve(self, **options: Any) -> Vector:
        return vi.nearest_correlation(self.C, **options).x

    def is_solved_by(self, X: Vector) -> bool:
        """X must be the positive part of C, shifted by the multipliers that X implies."""
        multipliers = np.einsum("ij,ij->i", X - self.C, X)
        values, basis = np.linalg.eigh(self.C + np.diag(multipliers))
        positive = basis * values.clip(0) @ basis.T
        return max(np.abs(X - positive).max(), np.abs(X.diagonal() - 1).max()) <= 1e-4
