"""Solves ``(K + diag(d)) z = r`` on a subset of the unknowns, at a cost known beforehand.

The sparse factorisation does not pivot, which suits a positive definite symmetric part. Other
matrices go to SuperLU. Costs are in the unit of ``Matrix.work``: one entry of a sparse product.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.linalg import factors
from fastvi_kernels.linalg.substitution import substitute
from fastvi_kernels.newton.active_set import gather
from fastvi_kernels.scalars import Flags, Vector
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, cg, splu

from .._inputs.caching import cached_property
from . import blas
from .analysis import Analysis
from .matrices import Dense, Diagonal, Matrix, Sparse

MAX_DENSE = 8000  # unknowns: 0.5 GB a copy
MAX_COST = 2e10  # about ten seconds, during which Ctrl-C has to wait
ALWAYS_DENSE = 150
_BLAS_THREADS = 1e6, 3e7  # multiplications in a supernode, between which they start and do not pay
_SURELY_QUICK = 3e6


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
    may_pivot = False  # whether ``pivoted_solve`` can do better than ``solve``
    free: Flags
    _held: bytes | None = None

    def factor(self, diagonal: Vector, free: Flags, *, reuse: bool = False) -> None:
        """Calls with ``reuse`` all pass one diagonal, and redo only what ``free`` has changed."""
        key = free.tobytes() if reuse else None
        if key is None or key != self._held:
            self._changed = free != self.free if reuse and self._held else None
            self._held, self.diagonal, self.free = None, diagonal, free.copy()
            self._factor()
            self._held = key

    @abstractmethod
    def _factor(self) -> None: ...

    @abstractmethod
    def solve(self, rhs: Vector) -> Vector:
        """Zero on the unknowns that are not free. Not finite if the system is singular."""

    def pivoted_solve(self, rhs: Vector) -> Vector:
        return self.solve(rhs)


class DenseSystem(System):
    def __init__(self, K: Matrix) -> None:
        self.K, self.cost = K, dense_cost(K.shape[0])
        self._K = np.ascontiguousarray(K.to_dense())

    def _factor(self) -> None:
        self._chosen = chosen = self.free.nonzero()[0]
        if len(chosen):
            part = np.empty((len(chosen), len(chosen)))
            gather(part, self._K, self.diagonal, chosen)
            with blas.threads_for(len(chosen)):
                self._lu, self._pivots, _ = dgetrf(part.T, True)

    def solve(self, rhs: Vector) -> Vector:
        out = np.zeros(len(rhs))
        if len(self._chosen):
            out[self._chosen] = dgetrs(self._lu, self._pivots, rhs[self._chosen], 1, True)[0]
        return out


class SparseSystem(System):
    """Ours, since SuperLU can neither price a factorisation first nor reuse its analysis.

    It reads ``K.data`` afresh each time, so entries may change as long as any symmetry stays.
    """

    K: Sparse

    def __init__(self, K: Sparse, analysis: Analysis) -> None:
        self.K, self.analysis, self.cost = K, analysis, analysis.cost
        self._signs = analysis.graph.signs(K)
        # SuperLU cannot be priced, and a large system with signs is most likely only singular.
        self.may_pivot = self._signs is None or self.cost <= _SURELY_QUICK

    @cached_property
    def factors(self) -> factors.Factors:
        n, L = self.K.shape[0], np.empty(self.analysis.supernodes.pattern[1][-1])
        if self._signs is None:
            return L, np.empty(len(L)), np.empty(n), np.empty(n), np.ones(n)
        return L, L, np.empty(n), np.empty(n), self._signs

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None, "_pivoted": None}

    def _factor(self) -> None:
        self._pivoted: Callable[[Vector], Vector] | None = None
        nodes = self.analysis.supernodes
        values = (self.K.data, self.diagonal, self.free, self._signs is not None)
        arguments = *self._structure, *values
        subtrees, top = nodes.subtrees, nodes.top
        if self._changed is not None:
            stale, (firsts, *_, order) = np.empty(len(top.chosen), bool), nodes.pattern
            factors.mark_stale(
                stale, self._changed, firsts, order, nodes.update_starts, nodes.updates
            )
            subtrees, top = subtrees and subtrees.among(stale), top.among(stale)
        if subtrees:
            with blas.one_thread:
                factors.factorise(*subtrees, *arguments)
        is_middling = _BLAS_THREADS[0] < nodes.heaviest < _BLAS_THREADS[1]
        with blas.one_thread if is_middling else nullcontext():
            factors.factorise(*top, *arguments)

    @cached_property
    def _structure(self) -> tuple[np.ndarray, ...]:
        nodes = self.analysis.supernodes
        return *nodes.pattern, *self.factors, nodes.update_starts, nodes.updates, *nodes.graph

    def solve(self, rhs: Vector) -> Vector:
        out, pattern = np.empty(len(rhs)), self.analysis.supernodes.pattern
        substitute(out, rhs, np.empty(len(rhs)), pattern, self.factors)
        return out

    def pivoted_solve(self, rhs: Vector) -> Vector:
        free = self.free
        if self._pivoted is None:
            whole = self.K.to_sparse() + sp.diags_array(self.diagonal)
            self._pivoted = superlu(sp.csc_array(whole[free][:, free]))
        out = np.zeros(len(rhs))
        out[free] = self._pivoted(rhs[free])
        return out


def sparse_system(K: Matrix, budget: float, known: Analysis | None = None) -> SparseSystem | None:
    """If it costs at most ``budget`` and fits in memory. A ``known`` analysis serves if it fits."""
    rows = K.compressed()
    analysis = known if known and known.fits(rows) else Analysis.within(rows, min(budget, MAX_COST))
    return (
        SparseSystem(rows, analysis)
        if analysis and analysis.cost <= min(budget, MAX_COST)
        else None
    )


def plan(K: Matrix, budget: float, known: Analysis | None = None) -> System | None:
    """The cheaper way to factorise ``K``, if it costs at most ``budget`` and fits in memory."""
    if not K.explicit:
        return None
    size, budget = K.shape[0], min(budget, MAX_COST)
    dense = dense_cost(size) if size <= MAX_DENSE else math.inf
    if size <= ALWAYS_DENSE or (isinstance(K, Dense) and dense <= budget):
        return DenseSystem(K)
    system = None if isinstance(K, Dense) else sparse_system(K, min(budget, dense), known)
    return system or (DenseSystem(K) if dense <= budget else None)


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
