"""Dense systems, by LAPACK: its LU, or its Cholesky factors where the matrix is symmetric."""

from typing import Any

import numpy as np
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.linalg import subsets
from fastvi_kernels.scalars import Indices, Table, Vector
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from . import blas
from .matrices import Dense, Matrix
from .system import System

_UNKNOWNS_PER_SOLVE = 20  # a factorisation of n unknowns takes as long as n / 20 solves
_LEAST_PIVOT = 1e-9  # relative to its diagonal entry; a smaller pivot is mostly rounding error


def dense_cost(size: int) -> float:
    """Estimate the work of a dense LU, in the unit of ``Matrix.work``.

    LAPACK's multiplications run some 40 times faster than those of a sparse product.
    """
    return size**3 / 120 + 8.0 * size**2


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
        """Zero the unused end of the LU buffer, so that no uninitialised memory is pickled."""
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
    """LAPACK's LU, on enough unknowns that the threads of BLAS must be managed."""

    def _factor(self, is_update: bool) -> None:
        with blas.threads_for(int(np.count_nonzero(self.free))):
            super()._factor(is_update)

    @property
    def solves_per_factorisation(self) -> float:
        return self._count / _UNKNOWNS_PER_SOLVE


class _CholeskySystem(_LargeDenseSystem):
    """Cholesky factors for ``[[M, -Aᵀ], [A, D]]``, where M is symmetric and has ``n`` rows.

    With ``M = L Lᵀ`` and ``W = L⁻¹ Aᵀ``, the multipliers solve a system in ``D + Wᵀ W``. If either
    matrix is nearly singular, LU is used from then on.
    """

    def __init__(self, K: Matrix, n: int) -> None:
        super().__init__(K)
        self._n = n
        self.may_pivot = True
        self._is_definite = True  # until a factorisation or a solve says otherwise
        self._factors: tuple[Vector, Vector, Vector] | None = None

    def _factor(self, is_update: bool) -> None:
        with blas.threads_for(int(np.count_nonzero(self.free))):
            self._factors = self._cholesky_factors() if self._is_definite else None
        if not self._factors:
            self._is_definite = False
            self.may_pivot = False  # LU pivots anyway
            super()._factor(is_update)

    def _cholesky_factors(self) -> tuple[Vector, Vector, Vector] | None:
        chosen = np.flatnonzero(self.free).astype(np.int32)
        self._count = len(chosen)
        variables, rows = np.split(chosen, [np.searchsorted(chosen, self._n)])
        L = self._cholesky(self._block(variables, variables, self._lu), variables)
        if L is None:
            return None
        if not len(rows):
            return L, np.empty((len(L), 0)), np.empty((0, 0))
        W = dtrsm(1.0, L, self._block(rows, variables), lower=True, overwrite_b=True)
        complement = dsyrk(1.0, W, 1.0, self._block(rows, rows), trans=True, lower=True)
        S = self._cholesky(complement, rows)
        return None if S is None else (L, W, S)

    def _block(self, rows: Indices, columns: Indices, room: Vector | None = None) -> Vector:
        """Return the transpose of a block, which is stored by columns as LAPACK wants."""
        size = len(rows) * len(columns)
        memory = np.empty(size) if room is None else room[:size]
        block = memory.reshape(len(rows), len(columns))
        subsets.gather(block, self._array, rows, columns, rows is columns)
        return block.T

    def _cholesky(self, block: Vector, unknowns: Indices) -> Vector | None:
        """Add the diagonal to a block, and factorise it. Return None if it is nearly singular."""
        if not len(unknowns):
            return None
        diagonal = block.diagonal() + self.diagonal[unknowns]
        np.fill_diagonal(block, diagonal)
        L, failure = dpotrf(block, lower=True, overwrite_a=True, clean=False)
        is_regular = not failure and (L.diagonal() ** 2 > _LEAST_PIVOT * diagonal).all()
        return L if is_regular else None

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        if not self._factors:
            return super().solve_into(out, rhs)
        L, W, S = self._factors
        of_variables, of_rows = np.split(rhs[self.free], [len(L)])
        of_variables = dtrsv(L, of_variables, lower=True)
        if len(S):
            of_rows = dtrsv(S, of_rows - Dense(W).T @ of_variables, lower=True)
            of_rows = dtrsv(S, of_rows, lower=True, trans=True)
            of_variables += Dense(W) @ of_rows
        out.fill(0.0)
        out[self.free] = np.concatenate([dtrsv(L, of_variables, lower=True, trans=True), of_rows])

    def pivoted_solve(self, rhs: Vector) -> Vector:
        if self._is_definite:
            self._is_definite = False
            self._factor(False)
        return self.solve(rhs)


def dense_system(K: Matrix, symmetric: int = 0) -> DenseSystem:
    """Return the dense system that suits K.

    If K is a saddle-point matrix with a symmetric M, ``symmetric`` is the size of M. Otherwise it
    is zero.
    """
    if K.shape[0] <= blas.MOST_SERIAL:
        return DenseSystem(K)
    return _CholeskySystem(K, symmetric) if symmetric else _LargeDenseSystem(K)
