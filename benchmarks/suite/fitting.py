"""Problems from statistics and learning, each with its own check."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.spatial.distance import cdist

import fastvi as vi

from .obstacles import natural_residual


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
        return vi.solve_qp(self._Q, -1, row, 0, 0, lb=0, ub=self.penalty, **options).x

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
        self.B = rng.normal(size=(2 * size, size))
        for j in range(1, size):
            self.B[:, j] = 0.9 * self.B[:, j - 1] + 0.19**0.5 * self.B[:, j]
        weights = rng.uniform(0.5, 2, size) * (rng.random(size) < 0.04)
        self.b = self.B @ weights + rng.normal(0, 0.1, 2 * size)

    def solve(self, **options: Any) -> Vector:
        return vi.solve_lcp(vi.Gram(self.B), -self.B.T @ self.b, **options).x

    def is_solved_by(self, x: Vector) -> bool:
        return natural_residual(x, self.B.T @ (self.B @ x - self.b), 0) <= 1e-6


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
