"""Builds matrices from callers' data and from other matrices."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.linalg import sparse, subsets
from fastvi_kernels.linalg.tidying import merge_repeats
from fastvi_kernels.newton.kkt import join_saddle_point
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Flags, Indices, Vector
from scipy.sparse.linalg import LinearOperator

from .._inputs.labels import Order
from .._inputs.user_code import call_user
from .._inputs.values import (
    MAX_SIZE,
    count,
    flat,
    is_finite_float,
    is_ready,
    not_finite,
    real_array,
    require_finite,
    require_real,
)
from .entries import compact, concatenated
from .factored import Factored
from .matrices import Dense, Diagonal, Implicit, Matrix, Sparse
from .pairs import DiagonalPair

_SMALL = 2500  # entries; up to here dense storage is the quickest to build and to apply
_MOST_KEPT_DENSE = 40_000  # entries; a caller's array of this size is never compressed
_SAMPLED_ROWS = 32  # of a larger array, to estimate its density
_SPARSE_FRACTION = 0.1  # the density below which that array is compressed
_DENSE_GROWTH = 3  # a block matrix is stored dense if that multiplies its entries by no more
_MOST_DENSE_GRAM = 250_000  # entries of A, or of AᵀHA, up to which that product is formed dense
_GRAM_GROWTH = 8  # a sparse AᵀHA is formed if it has at most this many times the entries of A


def slices(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of these sizes."""
    found = []
    first = 0
    for size in sizes:
        found.append(slice(first, first + size))
        first += size
    return found


class OwnOperator(LinearOperator):
    """A SciPy ``LinearOperator`` that wraps a symmetric ``Matrix``, for users to hold."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(np.dtype(float), matrix.shape)
        self._matrix = matrix

    def _matvec(self, x: Any) -> Vector:
        return self._matrix @ flat(x, "x")

    def _adjoint(self) -> "OwnOperator":
        return self

    _transpose = _adjoint


def as_matrix(
    value: Any, name: str, *, vector_is_row: bool = False, borrow: bool = False
) -> Matrix | float:
    """Check a caller's matrix, and return a private copy of it.

    A scalar stays a float until ``sized`` gives it a dimension. With ``borrow``, a dense array is
    not copied, which is safe only if the matrix does not outlast the caller's call.
    """
    if is_finite_float(value):
        return value
    if not isinstance(value, np.ndarray):
        if isinstance(value, Matrix):
            return value
        if isinstance(value, OwnOperator):
            return value._matrix
        if sp.issparse(value) and value.ndim == 2:
            return _from_sparse(value, name)
        if isinstance(value, LinearOperator):
            require_real(np.dtype(value.dtype), name)
            shape = int(value.shape[0]), int(value.shape[1])
            return Implicit(shape, partial(call_user, value.matvec), partial(_adjoint, value, name))
    is_borrowed = borrow and is_ready(value) and value.ndim == 2
    array = value if is_borrowed else real_array(value, name)
    top = require_finite(array, name)
    if array.ndim == 0:
        return float(array)
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, but has shape {array.shape}")
    if array.ndim == 1 and not vector_is_row:
        return Diagonal(compact(array), len(array))
    matrix = from_array(array if array.ndim == 2 else array[None])
    if isinstance(matrix, Dense):
        matrix.top = top
    return matrix


def sized(matrix: Matrix | float, size: int) -> Matrix:
    """Turn a scalar into that multiple of the identity. A matrix is returned as it is."""
    return matrix if isinstance(matrix, Matrix) else Diagonal(matrix, size)


def with_shape(
    value: Any, name: str, shape: tuple[int, int], *, vector_is_row: bool = False
) -> Matrix:
    """Like ``as_matrix``, but require this shape."""
    matrix = sized(as_matrix(value, name, vector_is_row=vector_is_row), shape[1])
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but {shape} is needed")
    return matrix


def require_adjoint(A: Matrix) -> None:
    """Raise now, rather than during the solve, if a matrix-free A has no ``rmatvec``."""
    if not A.explicit:
        A.T @ np.zeros(A.shape[0])


def from_array(array: Vector) -> Matrix:
    """Wrap a dense array, or compress it if it is large and a sample of its rows is sparse."""
    if not array.size:
        return Sparse.zeros(*array.shape)
    if array.size <= _MOST_KEPT_DENSE:
        return Dense(array)
    sample = array[:: max(1, len(array) // _SAMPLED_ROWS)]
    if np.count_nonzero(sample) < _SPARSE_FRACTION * sample.size:
        return Dense(array).compressed()
    return Dense(array)


def _adjoint(operator: Any, name: str, y: Vector) -> Any:
    try:
        return call_user(operator.rmatvec, y)
    except NotImplementedError as error:
        raise TypeError(f"{name} is a LinearOperator without rmatvec, which is needed") from error


def _indices(array: Any, name: str) -> Any:
    narrow = array.astype(np.int32)
    if array.dtype != np.int32 and np.count_nonzero(narrow != array):
        raise ValueError(f"{name} is a sparse matrix with an index out of range")
    return narrow


def _from_sparse(value: Any, name: str) -> Sparse:
    """Copy a SciPy sparse matrix.

    Its indices are checked before SciPy converts anything, since SciPy's compiled code trusts them.
    """
    require_real(value.dtype, name)
    rows, columns = map(int, value.shape)
    if max(rows, columns) > MAX_SIZE:
        raise ValueError(f"{name} has shape {value.shape}, past the limit of {MAX_SIZE:,}")
    layout = value.format
    if layout not in ("csr", "csc"):
        matrix = _from_triplets(value, name)
    else:
        major, minor = (rows, columns) if layout == "csr" else (columns, rows)
        indptr = _indices(value.indptr, name)
        indices = _indices(value.indices, name)
        data = value.data.astype(np.float64)
        state = sparse.BROKEN
        if len(indptr) == major + 1:
            state = sparse.inspect(indptr, indices, data, minor)
        if state == sparse.BROKEN:
            raise ValueError(f"{name} is a sparse matrix with an index out of range")
        matrix = Sparse(indptr, indices, data, minor)
        if state == sparse.UNTIDY:
            matrix = _tidy_transpose(matrix)
        # CSC arrays are the rows of the transpose, and tidying has transposed once more.
        if (layout == "csc") != (state == sparse.UNTIDY):
            matrix = matrix.T
    if not math.isfinite(largest(matrix.data)):
        k = int(np.argmin(np.isfinite(matrix.data)))
        row = np.searchsorted(matrix.indptr, k, side="right") - 1
        raise not_finite(name, (row, matrix.indices[k]), matrix.data[k])
    return matrix


def _tidy_transpose(matrix: Sparse) -> Sparse:
    """Return the transpose, with duplicates summed. Transposing sorts them next to each other."""
    used = slice(matrix.indptr[-1])
    rows = Sparse(matrix.indptr, matrix.indices[used], matrix.data[used], matrix.shape[1]).T
    kept = slice(merge_repeats(rows.indptr, rows.indices, rows.data))
    return Sparse(rows.indptr, rows.indices[kept], rows.data[kept], rows.shape[1])


def _from_triplets(value: Any, name: str) -> Sparse:
    try:
        if value.format == "bsr":
            value = value.copy()
            value.check_format(full_check=True)
        triplets = value.tocoo()
        # Convert first, or a sum of duplicate int8 entries could overflow. SciPy checks indices.
        data = triplets.data.astype(np.float64)
        places = triplets.row, triplets.col
        return Sparse.from_scipy(sp.coo_array((data, places), shape=value.shape, copy=True))
    except ValueError as error:
        raise ValueError(f"{name} is a sparse matrix with an index out of range") from error


def assemble(
    heights: Sequence[int], widths: Sequence[int], parts: dict[tuple[int, int], Matrix]
) -> Matrix:
    """Return the block matrix that has ``parts[i, j]`` in block row ``i`` and block column ``j``.

    The other blocks are zero. The storage is chosen to suit the result.
    """
    shape = sum(heights), sum(widths)
    left, right = parts.get((0, 0)), parts.get((0, 1))
    is_twice_as_wide = shape[1] == 2 * shape[0] > 0 and shape[0] == heights[0]
    if is_twice_as_wide and isinstance(left, Diagonal) and isinstance(right, Diagonal):
        return DiagonalPair(left, right)
    rows, columns = slices(heights), slices(widths)
    placed = [(rows[i], columns[j], part) for (i, j), part in parts.items() if min(part.shape)]
    if not placed:
        return Sparse.zeros(*shape)
    if len(placed) == 1 and placed[0][2].shape == shape:
        return placed[0][2]
    if not all(part.explicit for _, _, part in placed):
        transposed = [(c, r, part.T) for r, c, part in placed]
        forward = partial(_block_product, placed, shape[0])
        return Implicit(shape, forward, partial(_block_product, transposed, shape[1]))
    diagonals = [part for r, c, part in placed if r == c and isinstance(part, Diagonal)]
    if len(diagonals) == len(placed) and shape[0] == shape[1] == sum(d.work for d in diagonals):
        return _joined_diagonals(diagonals)
    if shape[0] * shape[1] <= max(_SMALL, _DENSE_GROWTH * sum(part.work for _, _, part in placed)):
        array = np.zeros(shape)
        for r, c, part in placed:
            array[r, c] = part.to_dense()
        return Dense(array)
    return joined([(r.start, c.start, part.compressed()) for r, c, part in placed], shape)


def _joined_diagonals(parts: Sequence[Diagonal]) -> Diagonal:
    sizes = [part.work for part in parts]
    return Diagonal(compact(concatenated([part.entries for part in parts], sizes)), sum(sizes))


def kkt_matrix(M: Matrix, A: Matrix) -> Matrix:
    """Return ``[[M, -Aᵀ], [A, 0]]`` in the storage that suits it."""
    m, n = A.shape
    if not m:
        return M
    if (n + m) ** 2 <= _SMALL and M.explicit and A.explicit:
        return Dense(dense_kkt_matrix(M, A))
    entries = M.work + 2 * A.work
    is_sparse = isinstance(M, Sparse | Diagonal) and _DENSE_GROWTH * entries < (n + m) ** 2
    if is_sparse and isinstance(A, Sparse) and entries <= MAX_SIZE:
        return _sparse_kkt_matrix(M.compressed(), A)
    negated = A.T.scaled(np.full(n, -1.0), np.ones(m))
    return assemble([n, m], [n, m], {(0, 0): M, (0, 1): negated, (1, 0): A})


def _sparse_kkt_matrix(M: Sparse, A: Sparse) -> Sparse:
    size = sum(A.shape)
    entries = M.work + 2 * A.work
    K = np.empty(size + 1, np.int32), np.empty(entries, np.int32), np.empty(entries)
    join_saddle_point(K, *((part.indptr, part.indices, part.data) for part in (M, A.T, A)))
    return Sparse(*K, size)


def dense_kkt_matrix(M: Matrix, A: Matrix) -> Vector:
    """Return ``[[M, -Aᵀ], [A, 0]]`` as a new dense array.

    On a tiny problem, ``assemble`` would take as long as the solve.
    """
    m, n = A.shape
    K = np.zeros((n + m, n + m))
    K[:n, :n] = M.to_dense()
    if m:
        rows = A.to_dense()
        K[n:, :n] = rows
        K[:n, n:] = -rows.T
    return K


def joined(parts: list[tuple[int, int, Sparse]], shape: tuple[int, int]) -> Sparse:
    """Build a sparse matrix from parts, each given as (first row, first column, matrix).

    Where parts with the same first column share a row, the earlier one's entries must come first.
    """
    indptr = np.zeros(shape[0] + 1, np.int64)
    for top, _, part in parts:
        indptr[top + 1 : top + 1 + part.shape[0]] += part.indptr[1:] - part.indptr[:-1]
    indptr.cumsum(out=indptr)
    total = count(indptr.item(-1), "the number of nonzeros", 0)
    ends = indptr.astype(np.int32)
    indices = np.empty(total, np.int32)
    data = np.empty(total)
    for top, left, part in sorted(parts, key=lambda placed: placed[1]):
        sparse.append_rows(ends[top:], indices, data, part.indptr, part.indices, part.data, left)
    return Sparse(indptr.astype(np.int32), indices, data, shape[1])


def _block_product(placed: list[tuple[slice, slice, Matrix]], size: int, x: Vector) -> Vector:
    out = np.zeros(size)
    for rows, columns, part in placed:
        out[rows] += part @ x[columns]
    return out


def submatrix(matrix: Matrix, rows: Flags, columns: Flags) -> Matrix:
    """Return the chosen rows and columns of a matrix.

    For a ``Factored`` matrix the two choices must be the same, and the result is formed explicitly
    if that takes little memory.
    """
    if isinstance(matrix, Factored):
        part = Factored(submatrix(matrix.B, np.ones(matrix.B.shape[0], bool), columns))
        return part.formed() if part.is_small_when_formed else part
    if not isinstance(matrix, Dense):
        chosen = matrix.compressed().rows(rows)
        if not columns.all():
            chosen = chosen.T.rows(columns).T
        return chosen.simplified()
    is_transposed = matrix.array.flags.fnc
    sides = (columns, rows) if is_transposed else (rows, columns)
    down, across = (np.flatnonzero(side).astype(np.int32) for side in sides)
    array = np.empty((len(down), len(across)))
    subsets.gather(array, matrix.stored, down, across, False)
    return from_array(array.T if is_transposed else array)


def with_negated_columns(matrix: Matrix, columns: Indices) -> Matrix:
    """Return ``[matrix, -matrix[:, columns]]``, for columns in rising order."""
    height, width = matrix.shape
    count = len(columns)
    if isinstance(matrix, Dense):
        return Dense(np.hstack([matrix.array, -matrix.array[:, columns]]))
    negated = Sparse(np.arange(count + 1, dtype=np.int32), columns, np.full(count, -1.0), width)
    if matrix.explicit:
        more: Matrix = Sparse.from_scipy(matrix.to_sparse() @ negated.T.to_sparse())
    else:
        more = Implicit(
            (height, count), lambda x: matrix @ (negated.T @ x), lambda y: negated @ (matrix.T @ y)
        )
    return assemble([height], [width, count], {(0, 0): matrix, (0, 1): more})


def reordered(matrix: Matrix, rows: Order | None, columns: Order | None) -> Matrix:
    """Return ``matrix[rows][:, columns]``, where None leaves that order as it is."""
    if rows is None and columns is None:
        return matrix
    down = np.arange(matrix.shape[0]) if rows is None else rows
    across = np.arange(matrix.shape[1]) if columns is None else columns
    if isinstance(matrix, Factored) and rows is columns:
        return Factored(reordered(matrix.B, None, columns))
    if isinstance(matrix, Dense):
        return Dense(matrix.array[np.ix_(down, across)])
    if matrix.explicit:
        return Sparse.from_scipy(matrix.to_sparse()[down][:, across]).simplified()
    forward = partial(_reordered_product, matrix, down, np.argsort(across))
    backward = partial(_reordered_product, matrix.T, across, np.argsort(down))
    return Implicit(matrix.shape, forward, backward)


def _reordered_product(matrix: Matrix, outputs: Order, inputs: Order, x: Vector) -> Vector:
    return (matrix @ x[inputs])[outputs]


def block_diagonal(parts: Sequence[Matrix]) -> Matrix:
    diagonals = [part for part in parts if isinstance(part, Diagonal)]
    if len(diagonals) == len(parts) > 1:
        return _joined_diagonals(diagonals)
    sizes = [part.shape[0] for part in parts]
    return assemble(sizes, sizes, {(i, i): part for i, part in enumerate(parts)})


def add(first: Matrix, second: Matrix, factor: float = 1.0) -> Matrix:
    """Return ``first + factor * second``, for square matrices."""
    if isinstance(first, Diagonal) and isinstance(second, Diagonal):
        return Diagonal(first.entries + factor * second.entries, first.work)
    if not (first.explicit and second.explicit):
        return Implicit(
            first.shape,
            lambda x: first @ x + factor * (second @ x),
            lambda x: first.T @ x + factor * (second.T @ x),
        )
    if isinstance(first, Dense) or isinstance(second, Dense):
        return Dense(first.to_dense() + factor * second.to_dense()).simplified()
    return Sparse.from_scipy(first.to_sparse() + factor * second.to_sparse()).simplified()


def weighted_gram(A: Matrix, H: Matrix) -> Matrix:
    """Return ``Aᵀ H A`` for the penalty of a splitting method, matrix-free if it would fill in.

    Unlike ``gram_matrix``, it never returns a ``Factored`` matrix, which takes no weights ``H``.
    """
    size = A.shape[1]
    if not min(A.shape):
        return Diagonal(0.0, size)
    if isinstance(A, Diagonal) and isinstance(H, Diagonal):
        return Diagonal(A.entries * H.entries * A.entries, size)
    if A.explicit and H.explicit and size * max(A.shape) <= _MOST_DENSE_GRAM:
        dense = A.to_dense()
        return Dense(dense.T @ np.column_stack([H @ c.copy() for c in dense.T])).simplified()
    if A.explicit and isinstance(H, Diagonal):
        rows = A.to_sparse()
        if np.square(np.diff(rows.indptr), dtype=float).sum() <= _GRAM_GROWTH * A.work:
            return Sparse.from_scipy(rows.T @ H.to_sparse() @ rows).simplified()

    def product(x: Vector) -> Vector:
        return A.T @ (H @ (A @ x))

    return Implicit((size, size), product, product)
