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
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.linalg import subsets
from fastvi_kernels.scalars import Flags, Indices, Table, Vector
from scipy.sparse.linalg import LinearOperator, cg, splu

from .._inputs.caching import cached_property
from . import blas
from .analysis import Analysis
from .factors import Factors, ListedFactors
from .matrices import Dense, Diagonal, Matrix, Sparse

MAX_DENSE = 8000  # unknowns: 0.5 GB a copy
MAX_COST = 2e10  # about ten seconds, during which Ctrl-C has to wait
ALWAYS_DENSE = 150
_SURELY_QUICK = 3e6
_QUICKER_THAN_SUPERLU = 250  # unknowns of a dense LU, beside the fixed costs of SciPy
_WORTH_UPDATING = 1e6


def dense_cost(size: int) -> float:
    """LAPACK's multiplications run some 40 times faster than those of a sparse product."""
    return size**3 / 120 + 8.0 * size**2


def superlu(matrix: Any) -> Callable[[Vector], Vector]:
    """``r -> matrix⁻¹ r``, by LU with pivoting. NaN if it is singular."""
    try:
        return cast(Callable[[Vector], Vector], splu(matrix).solve)
    except RuntimeError:
        return lambda rhs: np.full(len(rhs), np.nan)


class System(State, ABC):
    """``diagonal`` and ``free`` are copies of those that were factorised last."""

    K: Matrix
    cost: float
    may_pivot: bool  # whether ``pivoted_solve`` can do better than ``solve``
    diagonal: Vector
    free: Flags
    _changed: Flags
    _is_reusable: bool

    def __init__(self, K: Matrix, cost: float) -> None:
        size = K.shape[0]
        self.K = K
        self.cost = cost
        self.may_pivot = False
        self.diagonal = np.empty(size)
        self.free = np.zeros(size, bool)
        self._changed = np.empty(size, bool)
        self._is_reusable = False

    @jitable
    def factor(self, diagonal: Vector, free: Flags, reuse: bool = False) -> None:
        """Calls with ``reuse`` all pass one diagonal, and redo only what ``free`` has changed."""
        is_update = reuse and self._is_reusable
        self._is_reusable = False  # in case this is interrupted
        has_changed = subsets.note_subset(self.diagonal, self.free, self._changed, diagonal, free)
        if has_changed or not is_update:
            self._factor(is_update)
        self._is_reusable = reuse

    @abstractmethod
    @jitable
    def _factor(self, is_update: bool) -> None: ...

    @abstractmethod
    @jitable
    def solve_into(self, out: Vector, rhs: Vector) -> None:
        """Zero on the unknowns that are not free. Not finite if the system is singular.

        ``out`` must not be ``rhs``.
        """

    def solve(self, rhs: Vector) -> Vector:
        out = np.empty(len(rhs))
        self.solve_into(out, np.ascontiguousarray(rhs))
        return out

    def pivoted_solve(self, rhs: Vector) -> Vector:
        return self.solve(rhs)


class DenseSystem(System):
    """LAPACK's LU, on so few unknowns that BLAS starts no threads."""

    _array: Table
    _lu: Vector
    _pivots: Indices
    _chosen: Indices
    _count: int  # of the chosen unknowns

    def __init__(self, K: Matrix) -> None:
        size = K.shape[0]
        super().__init__(K, dense_cost(size))
        self._array = np.ascontiguousarray(K.to_dense())
        self._lu = np.empty(size * size)
        self._pivots = np.empty(size, np.int32)
        self._chosen = np.empty(size, np.int32)
        self._count = 0

    def __getstate__(self) -> dict[str, Any]:
        """Beyond the factors, their array holds whatever was in that memory."""
        lu = np.zeros(len(self._lu))
        lu[: self._count**2] = self._lu[: self._count**2]
        return vars(self) | {"_lu": lu}

    @jitable
    def _factor(self, is_update: bool) -> None:
        self._count = subsets.factorise_subset(
            self._lu, self._pivots, self._chosen, self._array, self.diagonal, self.free
        )

    @jitable
    def solve_into(self, out: Vector, rhs: Vector) -> None:
        subsets.solve_subset(out, rhs, self._lu, self._pivots, self._chosen, self._count)


class _LargeDenseSystem(DenseSystem):
    def _factor(self, is_update: bool) -> None:
        with blas.threads_for(int(np.count_nonzero(self.free))):
            super()._factor(is_update)


def dense_system(K: Matrix) -> DenseSystem:
    return DenseSystem(K) if K.shape[0] <= blas.MOST_SERIAL else _LargeDenseSystem(K)


class SparseSystem(System):
    """Ours, since SuperLU can neither price a factorisation first nor reuse its analysis.

    It reads ``K.data`` afresh each time, so entries may change as long as any symmetry stays.
    """

    K: Sparse
    _factors: Factors
    _has_pivoted: bool  # whether SuperLU has factorised the present system

    def __init__(self, K: Sparse, analysis: Analysis) -> None:
        super().__init__(K, analysis.cost)
        self.analysis = analysis
        self.signs = analysis.signs_of(K)
        # SuperLU cannot be priced, and a large system with signs is most likely only singular.
        self.may_pivot = self.signs is None or self.cost <= _SURELY_QUICK
        self._has_pivoted = False

    @cached_property  # type: ignore[no-redef]
    def _factors(self) -> Factors:
        """Where a factorisation is expensive, updates gain more than lists of products do."""
        if self.cost <= _WORTH_UPDATING and self._listed:
            return self._listed
        return Factors(self.analysis.supernodes, self.K.data, self.signs)

    @cached_property
    def _listed(self) -> ListedFactors | None:
        if self.signs is None or not self.analysis.short_columns:
            return None
        return ListedFactors(self.analysis.short_columns, self.K.data, self.signs)

    def lend_factors(self) -> Factors:
        """Return factors for the caller to overwrite, in whole each time."""
        self._is_reusable = False
        return self._listed or self._factors

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_is_reusable": False, "_has_pivoted": False, "_pivoted": None}

    @jitable
    def _factor(self, is_update: bool) -> None:
        self._has_pivoted = False
        if is_update:
            self._factors.update(self.diagonal, self.free, self._changed)
        else:
            self._factors.factorise(self.diagonal, self.free)

    @jitable
    def solve_into(self, out: Vector, rhs: Vector) -> None:
        self._factors.substitute(out, rhs)

    def pivoted_solve(self, rhs: Vector) -> Vector:
        free = self.free
        if len(free) <= _QUICKER_THAN_SUPERLU:
            dense = dense_system(self.K)
            dense.factor(self.diagonal, free)
            return dense.solve(rhs)
        if not self._has_pivoted:
            whole = self.K.to_sparse() + sp.diags_array(self.diagonal)
            self._pivoted = superlu(sp.csc_array(whole[free][:, free]))
            self._has_pivoted = True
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
        return dense_system(K)
    system = None if isinstance(K, Dense) else sparse_system(K, min(budget, dense), known)
    return system or (dense_system(K) if dense <= budget else None)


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
