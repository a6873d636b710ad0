"""Two diagonal matrices side by side."""

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Entries, Vector

from .._inputs.caching import cached_property
from .entries import offsets
from .matrices import Diagonal, Matrix, Sparse


class DiagonalPair(Matrix):
    """The matrix ``[left, right]`` of two diagonal blocks, or its transpose if ``stacked``.

    Constraints between two blocks often have this form, as in ``x - y = 0``. It needs no indices.
    """

    _left: Diagonal
    _right: Diagonal
    _stacked: bool

    def __init__(self, left: Diagonal, right: Diagonal, *, stacked: bool = False) -> None:
        self._left = left
        self._right = right
        self._stacked = stacked
        half = left.work
        self.shape = (2 * half, half) if stacked else (half, 2 * half)
        self.work = 2 * half
        self._halves = slice(0, half), slice(half, 2 * half)

    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        left, right = self._left.entries, self._right.entries
        if self._stacked:
            vectors.spread_pair(x, left, right, offset, out)
        else:
            vectors.sum_pair(out, left, right, x, offset)

    @cached_property
    def T(self) -> Matrix:
        return DiagonalPair(self._left, self._right, stacked=not self._stacked)

    def scaled(self, left: Vector, right: Vector) -> Matrix:
        short, long = (right, left) if self._stacked else (left, right)
        first, second = self._halves
        pair = self._left.scaled(short, long[first]), self._right.scaled(short, long[second])
        return DiagonalPair(*pair, stacked=self._stacked)

    def row_sizes(self) -> Vector:
        sizes = self._left.row_sizes(), self._right.row_sizes()
        return np.concatenate(sizes) if self._stacked else np.maximum(*sizes)

    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        half = self._left.work
        if self._stacked:  # a diagonal is its own transpose
            rows, columns = columns, rows
            left, right = right, left
        self._left.merge_sizes(rows, columns[:half], left, right[:half], factor, sums)
        self._right.merge_sizes(rows, columns[half:], left, right[half:], factor, sums)

    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        half = self._left.work
        if self._stacked:
            self._left.add_terms(out[:half], magnitudes)
            self._right.add_terms(out[half:], magnitudes)
        else:
            self._left.add_terms(out, magnitudes[:half])
            self._right.add_terms(out, magnitudes[half:])

    def compressed(self) -> Sparse:
        half = self._left.work
        entries = np.empty((half, 2))
        entries[:, 0] = self._left.entries
        entries[:, 1] = self._right.entries
        columns = np.arange(2 * half, dtype=np.int32).reshape(2, half).T
        kept = entries != 0.0
        wide = Sparse(offsets(kept.sum(axis=1), np.int32), columns[kept], entries[kept], 2 * half)
        return wide.T if self._stacked else wide

    def to_dense(self) -> Vector:
        wide = np.hstack([self._left.to_dense(), self._right.to_dense()])
        return wide.T if self._stacked else wide

    def block(self, rows: slice, columns: slice) -> Matrix:
        if not self._stacked and rows == self._halves[0] and columns in self._halves:
            return self._right if columns.start else self._left
        return super().block(rows, columns)

    def norm(self, rounds: int = 20) -> float:
        return Diagonal(np.hypot(self._left.entries, self._right.entries), self._left.work).norm()
