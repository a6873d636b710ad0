"""Solves ``(K + diag(d)) z = r`` on a subset of the unknowns, at a cost known beforehand.

The sparse factorisation does not pivot, which suits a positive definite symmetric part. Other
matrices go to SuperLU. Costs are in the unit of ``Matrix.work``: one entry of a sparse product.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from fastvi_kernels import factors
from fastvi_kernels.ordering import minimum_degree
from fastvi_kernels.scalars import Flags, Indices, Vector
from fastvi_kernels.vectors import largest
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, cg, splu

from .matrices import Dense, Diagonal, Matrix

MAX_DENSE = 8000  # unknowns: 0.5 GB a copy
MAX_FILL = 10**8  # entries of L: 2 GB with U and the indices
MAX_COST = 2e10  # about ten seconds, during which Ctrl-C has to wait
ALWAYS_DENSE = 150
_TRUSTED = 1e-2  # of the right-hand side: repeated steps remove an error below this


def dense_cost(size: int) -> float:
    """LAPACK's multiplications run some 40 times faster than those of a sparse product."""
    return size**3 / 120 + 8.0 * size**2


def superlu(matrix: Any) -> Callable[[Vector], Vector]:
    """``r -> matrix⁻¹ r``, by LU with pivoting. NaN if it is singular."""
    try:
        return cast(Callable[[Vector], Vector], splu(matrix).solve)
    except RuntimeError:
        return lambda rhs: np.full(len(rhs), np.nan)


class System(ABC):
    K: Matrix
    cost: float
    _held: bytes | None = None

    def factor(self, diagonal: Vector, free: Flags, *, reuse: bool = False) -> None:
        """Calls with ``reuse`` all pass one diagonal, and do nothing if ``free`` is the same."""
        key = free.tobytes() if reuse else None
        if key is None or key != self._held:
            self._held, self.diagonal, self.free = None, diagonal, free.copy()
            self._factor()
            self._held = key

    def product(self, z: Vector) -> Vector:
        return (self.K @ z + self.diagonal * z) * self.free

    @abstractmethod
    def _factor(self) -> None: ...

    def like(self, K: Matrix) -> "System":
        """The same plan, for another matrix with this pattern."""
        return DenseSystem(K)

    @abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """Zero on the unknowns that are not free. Not finite if the system is singular."""

    def checked_solve(self, rhs: Vector) -> Vector:
        """The same, with pivoting if the answer shows that it is needed."""
        return self.solve(rhs)


class DenseSystem(System):
    def __init__(self, K: Matrix) -> None:
        self.K, self.cost = K, dense_cost(K.shape[0])
        self._K = np.ascontiguousarray(K.to_dense())

    def _factor(self) -> None:
        self._chosen = chosen = self.free.nonzero()[0]
        if len(chosen):
            part = np.empty((len(chosen), len(chosen)))
            factors.gather(part, self._K, self.diagonal, chosen)
            self._lu, self._pivots, _ = dgetrf(part.T, True)

    def solve(self, rhs: Vector) -> Vector:
        out = np.zeros(len(rhs))
        if len(self._chosen):
            out[self._chosen] = dgetrs(self._lu, self._pivots, rhs[self._chosen], 1, True)[0]
        return out


class SparseSystem(System):
    """Ours, since SuperLU can neither price a factorisation first nor reuse its analysis."""

    def __init__(self, K: Matrix, order: Indices) -> None:
        n, self.K, self._order = len(order), K, order
        permuted = K.to_sparse()[order][:, order]
        self._diagonal = permuted.diagonal()
        # Complex entries carry both triangles on the union of their patterns.
        both = sp.csr_array(sp.tril(permuted, -1) + 1j * sp.triu(permuted, 1).T)
        pattern = both.indptr.astype(np.int32), both.indices.astype(np.int32)
        counts, parent = np.zeros(n, np.int32), np.empty(n, np.int32)
        factors.count_fill(counts, parent, *pattern)
        self._input = parent, *pattern, both.data.real.copy(), both.data.imag.copy()
        self._counts, self.fill = counts, int(counts.sum(dtype=np.int64))
        self.cost = float(np.square(counts, dtype=float).sum()) + 20.0 * self.fill + 40.0 * n
        self._factors: tuple[np.ndarray, ...] = ()

    def like(self, K: Matrix) -> System:
        return SparseSystem(K, self._order)

    def _factor(self) -> None:
        n, order, diagonal, free = len(self._order), self._order, self.diagonal, self.free
        self._pivoted: Callable[[Vector], Vector] | None = None
        if not self._factors:
            starts = (np.cumsum(self._counts) - self._counts).astype(np.int32)
            rows = np.empty(self.fill, np.int32)
            self._factors = starts, starts.copy(), rows, np.empty(self.fill), np.empty(self.fill)
        self._pivots = self._diagonal + diagonal[order]
        scratch = np.empty((2, n), np.int32), np.zeros((n, 2))
        factors.factorise(self._pivots, *self._factors, *self._input, free[order], *scratch)

    def solve(self, rhs: Vector) -> Vector:
        permuted, out = rhs[self._order], np.empty(len(rhs))
        factors.substitute(permuted, self._pivots, *self._factors)
        out[self._order] = permuted
        return out

    def checked_solve(self, rhs: Vector) -> Vector:
        rhs, free = rhs * self.free, self.free
        if self._pivoted is None:
            out = self.solve(rhs)
            if largest(self.product(out) - rhs) <= _TRUSTED * largest(rhs):
                return out
            whole = self.K.to_sparse() + sp.diags_array(self.diagonal)
            self._pivoted = superlu(sp.csc_array(whole[free][:, free]))
        out = np.zeros(len(rhs))
        out[free] = self._pivoted(rhs[free])
        return out


def _fill_reducing_order(K: Matrix, budget: float) -> Indices | None:
    n = K.shape[0]
    magnitudes = abs(K.to_sparse())
    graph = magnitudes + magnitudes.T
    graph = sp.csr_array(graph - sp.diags_array(graph.diagonal()))
    if 3 * (graph.nnz + n) > np.iinfo(np.int32).max:
        return None
    pool, order = np.empty(3 * (graph.nnz + n), np.int32), np.empty(n, np.int32)
    pool[: graph.nnz] = graph.indices
    scratch = np.zeros((10, n + 1), np.int32)
    cost = minimum_degree(order, graph.indptr.astype(np.int32), pool, scratch, float(budget))
    return order if math.isfinite(cost) else None


def plan(K: Matrix, budget: float) -> System | None:
    """The cheaper way to factorise ``K``, if it costs at most ``budget`` and fits in memory."""
    if not K.explicit:
        return None
    size, budget = K.shape[0], min(budget, MAX_COST)
    if size <= ALWAYS_DENSE:
        return DenseSystem(K)
    dense = dense_cost(size) if size <= MAX_DENSE else math.inf
    order = None if isinstance(K, Dense) else _fill_reducing_order(K, min(budget, dense))
    if order is not None:
        system = SparseSystem(K, order)
        if system.cost <= min(budget, dense) and system.fill <= MAX_FILL:
            return system
    return DenseSystem(K) if dense <= budget else None


def inverse(K: Matrix) -> Callable[[Vector], Vector]:
    """``r -> K⁻¹ r`` for a symmetric positive definite matrix."""
    if isinstance(K, Diagonal):
        return lambda rhs: rhs / K.entries
    system = plan(K, MAX_COST)
    if system is None:
        operator = LinearOperator(K.shape, K.__matmul__, dtype=float)
        return lambda rhs: cg(operator, rhs, rtol=1e-12)[0]
    system.factor(np.zeros(K.shape[0]), np.ones(K.shape[0], bool))
    return system.solve
