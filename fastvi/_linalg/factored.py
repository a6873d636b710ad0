"""The matrix ``Bᵀ B``, kept as its factor."""

from functools import partial
from typing import Any

import numpy as np
from fastvi_kernels.compiler.launch import THREADED_WORK
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.linalg.scaling import diagonal_sizes
from fastvi_kernels.linalg.sparse import gram_product
from fastvi_kernels.scalars import Entries, Vector

from .._inputs.caching import cached_property
from .matrices import Dense, Diagonal, Implicit, Matrix, Sparse
from .spectral import gram_of_rows

_MOST_GROWTH = 4.0  # Bᵀ B may be formed if it has at most this many times the entries of B
# The limit on an upper bound of that growth. It is looser, since rows often share their columns.
_MOST_BOUND_GROWTH = 16.0
_FEW_COLUMNS = 100  # up to here a dense product takes at most 80 kB
_PROPORTIONAL = 1e-14  # two scalings are proportional if their ratios agree to this rounding


class Factored(Matrix):
    """The Gram matrix ``Bᵀ B`` of a dense or sparse ``B``, which is all that is stored.

    It is not ``explicit``, since its entries are not stored. Nor is it matrix-free, since a solve
    can factorise a larger system that contains ``B``.
    """

    explicit = False
    is_matrix_free = False
    looks_symmetric = True

    B: Matrix
    _transpose: Matrix
    _serial_rows: Sparse | None  # B, if it is sparse and too small for threads

    def __init__(self, B: Matrix) -> None:
        self.B = B
        self._transpose = B.T
        self._serial_rows = B if isinstance(B, Sparse) and B.work < THREADED_WORK else None
        self.shape = B.shape[1], B.shape[1]
        self.work = 2 * B.work

    def __reduce__(self) -> tuple[Any, ...]:
        return Factored, (self.B,)

    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        rows = self._serial_rows
        if rows is not None:
            gram_product(out, rows.indptr, rows.indices, rows.data, x, offset)
            return
        inner = np.empty(self.B.shape[0])
        self.B.apply(inner, x, 0.0)
        self._transpose.apply(out, inner, offset)

    @property
    def T(self) -> Matrix:
        return self

    def scaled(self, left: Vector, right: Vector) -> Matrix:
        # The result is a Gram matrix only if the two scalings are proportional.
        ratios = left / right
        factor = ratios.max()
        if factor > 0.0 and ratios.min() >= (1.0 - _PROPORTIONAL) * factor:
            return Factored(self.B.scaled(np.full(self.B.shape[0], np.sqrt(factor)), right))
        return self._matrix_free.scaled(left, right)

    @cached_property
    def _matrix_free(self) -> Implicit:
        return Implicit(self.shape, self.__matmul__, self.__matmul__)

    @cached_property
    def _diagonal(self) -> Vector:
        B = self.B
        if isinstance(B, Dense):
            return np.einsum("ij,ij->j", B.array, B.array)
        rows = B.compressed()
        return np.bincount(rows.indices, rows.data**2, self.shape[0]).astype(float)

    def diagonal(self) -> Vector:
        return self._diagonal.copy()

    def row_sizes(self) -> Vector:
        """Return the diagonal instead, which bounds the rest: ``|Mᵢⱼ| <= sqrt(Mᵢᵢ Mⱼⱼ)``."""
        return self.diagonal()

    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        """Use the row sums of ``|B|ᵀ |B|`` in place of both the sums and the maxima."""
        terms = np.zeros(len(rows))
        self.add_terms(terms, right)
        diagonal_sizes(rows, columns, terms, left, np.ones(len(rows)), factor, sums)

    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        """Add ``|B|ᵀ |B| magnitudes``, since a product is computed through ``B`` in two steps."""
        inner = np.zeros(self.B.shape[0])
        self.B.add_terms(inner, magnitudes)
        self._transpose.add_terms(out, inner)

    @property
    def _most_entries(self) -> float:
        """A bound on the nonzeros of ``Bᵀ B``. Each row of B adds at most its length squared."""
        whole = float(self.shape[0]) ** 2
        if not isinstance(self.B, Sparse):
            return whole
        return min(whole, float(np.square(np.diff(self.B.indptr), dtype=float).sum()))

    @property
    def is_small_when_formed(self) -> bool:
        return self._most_entries <= _MOST_GROWTH * self.B.work

    def formed(self) -> Matrix:
        """Return ``Bᵀ B`` as an explicit matrix."""
        B = self.B
        if not isinstance(B, Dense):
            return Sparse.from_scipy(self._transpose.to_sparse() @ B.to_sparse()).simplified()
        return Dense(gram_of_rows(B.array.T))

    def to_dense(self) -> Vector:
        return self.formed().to_dense()

    def compressed(self) -> Sparse:
        return self.formed().compressed()

    def block(self, rows: slice, columns: slice) -> Matrix:
        if rows != columns:
            return self._matrix_free.block(rows, columns)
        return Factored(self.B.block(slice(0, self.B.shape[0]), columns))

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        return self._matrix_free.is_block_diagonal(blocks)


def gram_matrix(B: Matrix) -> Matrix:
    """Return ``Bᵀ B``, for an operator that the user states by its factor ``B``.

    If it is tiny, or about as sparse as ``B``, it is formed explicitly, so that the solver can
    exploit its pattern.
    """
    n = B.shape[1]
    if not B.explicit:
        product = partial(_gram_product, B)
        return Implicit((n, n), product, product)
    if not B.work:
        return Diagonal(0.0, n)
    if isinstance(B, Dense):
        return Factored(B).formed() if n <= _FEW_COLUMNS else Factored(B)
    rows = B.compressed()
    M = Factored(rows.rows(rows.row_sizes() > 0.0))
    if n <= _FEW_COLUMNS:
        return M.formed()
    if M._most_entries > _MOST_BOUND_GROWTH * B.work:
        return M
    formed = M.formed()
    return formed if formed.work <= _MOST_GROWTH * B.work else M


def _gram_product(B: Matrix, x: Vector) -> Vector:
    return B.T @ (B @ x)
