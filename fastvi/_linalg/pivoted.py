"""Systems on a subset of the unknowns, by a sparse LU that pivots."""

import numpy as np
from fastvi_kernels.newton.pivoting import pool_columns
from fastvi_kernels.scalars import Vector

from .basis import Basis
from .matrices import Sparse
from .system import System

_COST_PER_ENTRY = 100.0  # a guess, since the fill is not known before the pivots are


class PivotedSystem(System):
    """A sparse LU with pivoting, which allows zeros on the diagonal.

    It needs no symbolic analysis, but each factorisation searches for its own order. The column of
    an unknown that is not free is replaced by a unit column, so its equation constrains nothing.
    """

    def __init__(self, K: Sparse) -> None:
        super().__init__(K, _COST_PER_ENTRY * K.work)
        self._columns = K.T
        self._numbers = np.arange(K.shape[0])
        self._basis: Basis | None = None
        self._is_regular = False

    def _factor(self, is_update: bool) -> None:
        size = len(self.free)
        columns = self._columns
        if not (is_update and self._basis):
            lines = columns.indptr, columns.indices, columns.data
            self._basis = Basis(pool_columns(*lines, self.diagonal, np.zeros(size)), size)
        # The pool has the columns of K, then one spare column, and then the unit columns.
        chosen = np.where(self.free, self._numbers, self._numbers + (size + 1))
        self._is_regular = self._basis.factorise(chosen)

    def solve_into(self, out: Vector, rhs: Vector) -> None:
        if self._basis and self._is_regular:
            self._basis.solve(out, rhs * self.free)
            out *= self.free
        else:
            out.fill(np.nan)
