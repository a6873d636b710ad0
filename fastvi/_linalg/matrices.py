"""The kinds of matrix behind one interface: diagonal, sparse, dense and matrix-free.

Instances never change and own no scratch space, so threads can share them.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels import norms, vectors
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.linalg import band, dense, scaling, sparse
from fastvi_kernels.linalg.rows import add_absolute, add_dense_absolute
from fastvi_kernels.scalars import Entries, Flags, Indices, Table, Vector, at

from .._inputs.caching import cached_property
from .entries import compact, offsets, spread
from .maps import LinearMap, PowerIteration

Product = Callable[[Vector], Any]
_MOST_BAND_WIDTH = 12  # up to this half-width, a band factorises quickest in its own order
_SKEW_TOLERANCE = 1e-13  # the relative difference of u·Mv and v·Mu that rounding can explain
_PRODUCT_WORK = 10  # a guess at the work of a matrix-free product, for each row and column


def norm(x: Vector) -> float:
    """Return the Euclidean norm. It avoids BLAS, whose threads would compete with numba's."""
    return math.sqrt(norms.inner(x, 1.0, x))


def _draw_signs(size: int) -> Vector:
    return np.where(np.random.default_rng(0).random(size) < 0.5, -1.0, 1.0)


_FIRST_SIGNS = _draw_signs(4096)  # seeding a generator takes as long as a small solve's steps


def signs(size: int) -> Vector:
    """Return a random vector of ±1 that is the same in every call, for probing a matrix."""
    return _FIRST_SIGNS[:size].copy() if size <= len(_FIRST_SIGNS) else _draw_signs(size)


class Matrix(LinearMap):
    """A linear map that can also be transposed, scaled, sliced and measured."""

    explicit = True  # whether its entries are stored
    narrow_width: int | None = None  # the half-width, if the matrix is a narrow square band
    is_matrix_free = False  # whether nothing but its products is known

    @property
    @abstractmethod
    def T(self) -> Matrix: ...

    @abstractmethod
    def scaled(self, left: Vector, right: Vector) -> Matrix:
        """Return ``diag(left) @ self @ diag(right)``."""

    @abstractmethod
    def row_sizes(self) -> Vector:
        """Return the largest absolute entry of each row."""

    def largest(self) -> float:
        """Return the largest absolute entry."""
        return float(norms.largest(self.row_sizes()))

    @abstractmethod
    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        """Accumulate the sizes of the rows and columns of a scaled copy, as equilibration needs.

        The copy is ``factor * abs(diag(left) @ self @ diag(right))``. With ``sums``, its row and
        column sums are added to ``rows`` and ``columns``. Otherwise those are raised to its row and
        column maxima.
        """

    @abstractmethod
    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        """Add ``abs(self) @ magnitudes`` to ``out``: the size of the terms in a product."""

    @cached_property
    def row_sums(self) -> Vector:
        """The sum of the absolute entries of each row."""
        sums = np.zeros(self.shape[0])
        self.add_terms(sums, spread(1.0, self.shape[1]))
        return sums

    def compressed(self) -> Sparse:
        """Return the matrix in compressed sparse rows."""
        array = np.ascontiguousarray(self.to_dense())
        indptr = np.empty(len(array) + 1, np.int32)
        indices = np.empty(np.count_nonzero(array), np.int32)
        data = np.empty(len(indices))
        sparse.compress(indptr, indices, data, array)
        return Sparse(indptr, indices, data, self.shape[1])

    def to_sparse(self) -> Any:
        """Return the matrix as a SciPy CSR array."""
        rows = self.compressed()
        return sp.csr_array((rows.data, rows.indices, rows.indptr), self.shape)

    @abstractmethod
    def to_dense(self) -> Vector: ...

    def diagonal(self) -> Vector:
        return self.compressed().diagonal()

    def row(self, i: int) -> Vector:
        """Return a dense copy of row ``i``."""
        unit = np.zeros(self.shape[0])
        unit[i] = 1.0
        return self.T @ unit

    @cached_property
    def looks_symmetric(self) -> bool:
        """Whether a square matrix is symmetric to rounding, judged by ``u·Mv = v·Mu``.

        A few huge rows would hide the others, so the test is repeated with ``u`` and ``v`` scaled
        down on such rows.
        """
        u = signs(self.shape[0])
        v = np.sqrt(np.linspace(0.1, 1.0, len(u))) * u[::-1]
        for _ in range(2):
            Mu, Mv = self @ u, self @ v
            skew = norms.inner(v, 1.0, Mu) - norms.inner(u, 1.0, Mv)
            if not abs(skew) <= _SKEW_TOLERANCE * norm(v * Mu) * math.sqrt(len(u)):
                return False
            sizes = np.abs(Mu) + np.abs(Mv)
            weights = 1.0 / np.sqrt(np.where(sizes > 0.0, sizes, sizes.max() or 1.0))
            u, v = weights * u, weights * v
        return True

    def simplified(self) -> Matrix:
        """Return a ``Diagonal`` if the matrix is diagonal, and otherwise the matrix itself."""
        return self

    def block(self, rows: slice, columns: slice) -> Matrix:
        return self.compressed().block(rows, columns)

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        return self.compressed().is_block_diagonal(blocks)

    def norm(self, rounds: int = 20) -> float:
        """Estimate the spectral norm by power iteration, which approaches it from below."""
        if not min(self.shape):
            return 0.0
        # Plain signs could lie in the null space of a small matrix with equal entries.
        x = signs(self.shape[1]) + 0.3
        x[0] += 0.1
        return PowerIteration(self, self.T).largest_gain(x, 2 * rounds)


class Diagonal(Matrix):
    """A diagonal matrix. If all its entries are equal, ``entries`` may be one number."""

    entries: Entries

    def __init__(self, entries: Entries, size: int) -> None:
        self.entries = entries
        self.shape = (size, size)
        self.work = size

    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        vectors.affine(out, self.entries, x, offset)

    @jitable
    def term(self, x: Vector, buffer: Vector) -> tuple[Entries, Vector]:
        return self.entries, x

    @property
    def T(self) -> Matrix:
        return self

    def scaled(self, left: Vector, right: Vector) -> Diagonal:
        return Diagonal(compact(left * self.entries * right), self.work)

    def row_sizes(self) -> Vector:
        return np.abs(spread(self.entries, self.work))

    def largest(self) -> float:
        if isinstance(self.entries, np.ndarray):
            return float(norms.largest(self.entries))
        return float(abs(self.entries)) if self.work else 0.0

    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        scaling.diagonal_sizes(rows, columns, self.entries, left, right, factor, sums)

    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        add_absolute(out, self.entries, magnitudes)

    def compressed(self) -> Sparse:
        entries = spread(self.entries, self.work)
        kept = entries != 0.0
        indptr = offsets(kept, np.int32)
        return Sparse(indptr, np.flatnonzero(kept).astype(np.int32), entries[kept], self.work)

    def to_dense(self) -> Vector:
        return np.diag(spread(self.entries, self.work))

    def block(self, rows: slice, columns: slice) -> Matrix:
        if rows != columns:
            return super().block(rows, columns)
        return Diagonal(compact(at(self.entries, rows)), rows.stop - rows.start)

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        return True

    def norm(self, rounds: int = 20) -> float:
        return self.largest()


class Sparse(Matrix):
    """A matrix in compressed sparse rows, with sorted indices and no duplicates.

    It holds the three arrays directly, because SciPy's constructor is slow.
    """

    indptr: Indices
    indices: Indices
    data: Vector

    def __init__(self, indptr: Indices, indices: Indices, data: Vector, columns: int) -> None:
        self.indptr = indptr
        self.indices = indices
        self.data = data
        self.shape = (len(indptr) - 1, columns)
        self.work = len(data)

    @staticmethod
    def from_scipy(matrix: Any) -> Sparse:
        """Convert a valid SciPy matrix of floats. This may modify it, and keeps its arrays."""
        matrix = matrix.tocsr()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        indptr = np.asarray(matrix.indptr, np.int32)
        indices = np.asarray(matrix.indices, np.int32)
        return Sparse(indptr, indices, matrix.data, int(matrix.shape[1]))

    @staticmethod
    def zeros(rows: int, columns: int) -> Sparse:
        return Sparse(np.zeros(rows + 1, np.int32), np.empty(0, np.int32), np.empty(0), columns)

    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        sparse.product(out, self.indptr, self.indices, self.data, x, offset)

    @cached_property
    def T(self) -> Sparse:
        indptr = np.zeros(self.shape[1] + 1, np.int32)
        indices = self.indices.copy()
        data = np.empty(self.work)
        sparse.transpose(self.indptr, self.indices, self.data, indptr, indices, data)
        return Sparse(indptr, indices, data, self.shape[0])

    def scaled(self, left: Vector, right: Vector) -> Matrix:
        data = np.empty(self.work)
        sparse.scale_entries(left, self.indptr, self.indices, self.data, right, data)
        return Sparse(self.indptr, self.indices, data, self.shape[1])

    def row_sizes(self) -> Vector:
        out = np.empty(self.shape[0])
        sparse.row_maxima(out, self.indptr, self.data)
        return out

    def largest(self) -> float:
        return float(norms.largest(self.data))

    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        indptr, indices, data = self.indptr, self.indices, self.data
        scaling.sparse_sizes(rows, columns, indptr, indices, data, left, right, factor, sums)

    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        sparse.add_absolute_product(out, self.indptr, self.indices, self.data, magnitudes)

    def compressed(self) -> Sparse:
        return self

    @cached_property
    def narrow_width(self) -> int | None:
        width: int = band.half_width(self.indptr, self.indices, _MOST_BAND_WIDTH)
        return width if width <= _MOST_BAND_WIDTH else None

    def rows(self, chosen: Flags) -> Sparse:
        """Return the matrix of the chosen rows."""
        lengths = np.diff(self.indptr)
        indptr = offsets(lengths[chosen], np.int32)
        kept = np.repeat(chosen, lengths)
        return Sparse(indptr, self.indices[kept], self.data[kept], self.shape[1])

    def row(self, i: int) -> Vector:
        out = np.zeros(self.shape[1])
        entries = slice(self.indptr[i], self.indptr[i + 1])
        out[self.indices[entries]] = self.data[entries]
        return out

    def diagonal(self) -> Vector:
        out = np.empty(self.shape[0])
        sparse.diagonal(out, self.indptr, self.indices, self.data)
        return out

    def block(self, rows: slice, columns: slice) -> Matrix:
        starts = self.indptr[rows.start : rows.stop + 1]
        most = starts.item(-1) - starts.item(0)
        indptr = np.empty(len(starts), np.int32)
        indices = np.empty(most, np.int32)
        data = np.empty(most)
        left, right = columns.start, columns.stop
        count = sparse.copy_block(
            indptr, indices, data, starts, self.indices, self.data, left, right
        )
        if count < most:
            indices = indices[:count].copy()
            data = data[:count].copy()
        return Sparse(indptr, indices, data, right - left).simplified()

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        for block in blocks:
            starts = self.indptr[block.start : block.stop + 1]
            if not sparse.lies_within(starts, self.indices, block.start, block.stop):
                return False
        return True

    def to_dense(self) -> Vector:
        out = np.zeros(self.shape)
        sparse.scatter(out, self.indptr, self.indices, self.data)
        return out

    def simplified(self) -> Matrix:
        size = self.shape[0]
        if size == self.shape[1] and self.work <= size:
            entries = np.empty(size)
            if sparse.diagonal(entries, self.indptr, self.indices, self.data) == self.work:
                return Diagonal(compact(entries), size)
        return self


class Dense(Matrix):
    """A dense matrix, stored by rows or by columns.

    Products use SciPy's BLAS, as the factorisations do. NumPy's would start a second thread pool.
    """

    stored: Table  # the array or its transpose, whichever is stored by rows
    _is_transposed: bool

    def __init__(self, array: Vector) -> None:
        self.array = array
        self.shape = (len(array), array.shape[1])
        self.work = array.size
        self._is_transposed = array.flags.fnc  # in Fortran order, and not also in C order
        self.stored = array.T if self._is_transposed else np.ascontiguousarray(array)

    @jitable
    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        dense.product(out, self.stored, self._is_transposed, x, offset)

    @cached_property
    def T(self) -> Matrix:
        return Dense(self.array.T)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the array, since each view of it would be pickled as a separate copy."""
        return Dense, (self.array,)

    def as_columns(self) -> Dense:
        """Return this matrix, which must be symmetric, stored by columns in the same memory."""
        columns = Dense(self.stored.T)
        columns.top = self.top
        columns.looks_symmetric = True
        return columns

    def scaled(self, left: Vector, right: Vector) -> Matrix:
        array = self.array * right
        array *= left[:, None]
        return Dense(array)

    def row_sizes(self) -> Vector:
        return np.maximum(self.array.max(axis=1), -self.array.min(axis=1))

    def largest(self) -> float:
        return self.top

    @cached_property
    def top(self) -> float:
        """The largest absolute entry. Code that already knows it can assign it, to save a pass."""
        return float(norms.largest(self.array.ravel("K")))

    @jitable
    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        if self._is_transposed:
            scaling.dense_sizes(columns, rows, self.stored, right, left, factor, sums)
        else:
            scaling.dense_sizes(rows, columns, self.stored, left, right, factor, sums)

    @jitable
    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        add_dense_absolute(out, self.stored, magnitudes, self._is_transposed)

    def to_dense(self) -> Vector:
        return self.array

    def diagonal(self) -> Vector:
        return self.array.diagonal().copy()

    def row(self, i: int) -> Vector:
        return self.array[i].copy()

    def simplified(self) -> Matrix:
        if self.shape[0] == self.shape[1]:
            entries = self.array.diagonal().copy()
            if np.count_nonzero(entries) == np.count_nonzero(self.array):
                return Diagonal(compact(entries), len(entries))
        return self

    def block(self, rows: slice, columns: slice) -> Matrix:
        part = self.array[rows, columns]
        return Dense(part.copy()).simplified() if part.size else Sparse.zeros(*part.shape)

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        for block in blocks[:-1]:
            rest = slice(block.stop, None)
            if np.count_nonzero(self.array[block, rest]):
                return False
            if np.count_nonzero(self.array[rest, block]):
                return False
        return True


class Implicit(Matrix):
    """A matrix-free operator, known only by its products and those of its transpose."""

    explicit = False
    is_matrix_free = True
    _PROBES = 6

    def __init__(self, shape: tuple[int, int], forward: Product, backward: Product) -> None:
        self.shape = shape
        self._forward = forward
        self._backward = backward
        self.work = _PRODUCT_WORK * sum(shape)

    def apply(self, out: Vector, x: Vector, offset: Entries = 0.0) -> None:
        np.add(self._forward(x.copy()), offset, out=out)

    @cached_property
    def T(self) -> Matrix:
        return Implicit(self.shape[::-1], self._backward, self._forward)

    def scaled(self, left: Vector, right: Vector) -> Matrix:
        return Implicit(
            self.shape,
            lambda x: left * (self @ (right * x)),
            lambda y: right * (self.T @ (left * y)),
        )

    def row_sizes(self) -> Vector:
        """Estimate the Euclidean norm of each row instead, from a few random products."""
        probes = np.random.default_rng(0).standard_normal((self._PROBES, self.shape[1]))
        return np.sqrt(sum((self @ probe) ** 2 for probe in probes) / self._PROBES)

    def merge_sizes(
        self, rows: Vector, columns: Vector, left: Vector, right: Vector, factor: float, sums: bool
    ) -> None:
        """Use the estimates of ``row_sizes`` in place of both the sums and the maxima."""
        scaled = self.scaled(factor * left, right)
        merge = np.add if sums else np.maximum
        merge(rows, scaled.row_sizes(), out=rows)
        merge(columns, scaled.T.row_sizes(), out=columns)

    def add_terms(self, out: Vector, magnitudes: Vector) -> None:
        out += self.scaled(np.ones(self.shape[0]), magnitudes).row_sizes()

    def is_block_diagonal(self, blocks: list[slice]) -> bool:
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        for block in blocks:
            others = probe.copy()
            others[block] = 0.0
            if (self @ others)[block].any():
                return False
        return True

    def to_dense(self) -> Vector:
        return np.column_stack([self @ unit for unit in np.eye(self.shape[1])])

    def block(self, rows: slice, columns: slice) -> Matrix:
        def restricted(matrix: Matrix, outputs: slice, inputs: slice, x: Vector) -> Vector:
            padded = np.zeros(matrix.shape[1])
            padded[inputs] = x
            return (matrix @ padded)[outputs]

        return Implicit(
            (rows.stop - rows.start, columns.stop - columns.start),
            lambda x: restricted(self, rows, columns, x),
            lambda y: restricted(self.T, columns, rows, y),
        )
