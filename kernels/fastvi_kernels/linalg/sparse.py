"""Products with, and checks of, matrices in compressed rows."""

import numpy as np
from numba import prange

from ..compiler.compilation import jit
from ..compiler.exact import exact_helper
from ..compiler.launch import kernel
from ..scalars import (
    Entries,
    Floats,
    Indices,
    Table,
    Vector,
    at,
    span,
)

CANONICAL, UNTIDY, BROKEN = 0, 1, 2


@exact_helper
def _row_times(i: np.uint64, indptr: Indices, indices: Indices, data: Floats, x: Floats) -> float:
    one, two = np.uint64(1), np.uint64(2)
    k, end = np.uint64(indptr[i]), np.uint64(indptr[i + one])
    even = odd = 0.0  # two chains of additions overlap in the pipeline
    while k + one < end:
        even += data[k] * x[np.uint32(indices[k])]
        odd += data[k + one] * x[np.uint32(indices[k + one])]
        k += two
    if k < end:
        even += data[k] * x[np.uint32(indices[k])]
    return even + odd


@kernel(work=3)
def product(
    out: Vector,
    indptr: Indices,
    indices: Indices,
    data: Floats,
    x: Floats,
    offset: Entries,
) -> None:
    """``out = M x + offset``. The offset comes last, so that a huge ``x`` cannot round it away."""
    for i in prange(len(out)):
        out[i] = _row_times(np.uint64(i), indptr, indices, data, x) + at(offset, i)


@jit
def gram_product(
    out: Vector, indptr: Indices, indices: Indices, data: Vector, x: Vector, offset: Entries
) -> None:
    """``out = Bᵀ B x + offset``, using each row of B twice while it is in the cache."""
    one = np.uint64(1)
    out[:] = 0.0
    for i in span(0, len(indptr) - 1):
        total = _row_times(i, indptr, indices, data, x)
        k, end = np.uint64(indptr[i]), np.uint64(indptr[i + one])
        while k < end:
            out[np.uint32(indices[k])] += total * data[k]
            k += one
    for j in span(0, len(out)):
        out[j] += at(offset, j)


@jit
def add_absolute_product(
    out: Vector, indptr: Indices, indices: Indices, data: Vector, x: Vector
) -> None:
    """``out += |M| x``."""
    for i in range(len(out)):
        total = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            total += abs(data[k]) * x[np.uint32(indices[k])]
        out[i] += total


@jit
def inspect(indptr: Indices, indices: Indices, data: Vector, columns: int) -> int:
    """BROKEN if an index is out of range; UNTIDY if any is unsorted, repeated or holds a zero."""
    if indptr[0] != 0 or indptr[-1] > len(indices) or len(indices) != len(data):
        return BROKEN
    untidy = indptr[-1] < len(indices)
    for i in range(len(indptr) - 1):
        if not indptr[i] <= indptr[i + 1] <= len(indices):
            return BROKEN
        last = -1
        for k in span(indptr[i], indptr[i + 1]):
            if not 0 <= indices[k] < columns:
                return BROKEN
            untidy |= (indices[k] <= last) | (data[k] == 0.0)
            last = indices[k]
    return UNTIDY if untidy else CANONICAL


@jit
def transpose(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
) -> None:
    """Fill the ``new_`` arrays with the transpose. ``new_indptr`` arrives as zeros."""
    for k in range(len(indices)):
        new_indptr[indices[k]] += 1
    for k in range(1, len(new_indptr)):
        new_indptr[k] += new_indptr[k - 1]
    for i in range(len(indptr) - 2, -1, -1):
        for k in span(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[k])
            new_indptr[j] -= 1
            place = np.uint32(new_indptr[j])
            new_indices[place], new_data[place] = i, data[k]


@jit
def scatter(out: Table, indptr: Indices, indices: Indices, data: Vector) -> None:
    """Write the entries into the dense matrix ``out``."""
    for i in range(len(indptr) - 1):
        for k in span(indptr[i], indptr[i + 1]):
            out[i, np.uint32(indices[k])] = data[k]


@kernel(work=3)
def scale_entries(
    left: Vector,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    right: Vector,
    out: Vector,
) -> None:
    """The entries of ``diag(left) M diag(right)``."""
    for item in prange(len(left)):
        i = np.int64(item)
        for k in span(indptr[i], indptr[i + 1]):
            out[k] = left[i] * data[k] * right[np.uint32(indices[k])]


@jit
def row_maxima(out: Vector, indptr: Indices, data: Vector) -> None:
    for i in range(len(out)):
        top = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            top = max(top, abs(data[k]))
        out[i] = top


@jit
def append_rows(
    ends: Indices,
    new_indices: Indices,
    new_data: Vector,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    left: int,
) -> None:
    """Copy each row to its place in ``ends``, which moves on. Columns shift by ``left``."""
    for i in range(len(indptr) - 1):
        place = np.uint64(ends[i])
        for k in span(indptr[i], indptr[i + 1]):
            new_indices[place], new_data[place] = indices[k] + left, data[k]
            place += np.uint64(1)
        ends[i] = place


@jit
def copy_block(
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    left: int,
    right: int,
) -> int:
    """Copy the columns from ``left`` to before ``right``. Returns the number of their entries."""
    count = 0
    for i in range(len(indptr) - 1):
        new_indptr[i] = count
        for k in span(indptr[i], indptr[i + 1]):
            if left <= indices[k] < right:
                new_indices[count] = indices[k] - left
                new_data[count] = data[k]
                count += 1
    new_indptr[len(indptr) - 1] = count
    return count


@jit
def lies_within(indptr: Indices, indices: Indices, left: int, right: int) -> bool:
    """Whether these sorted rows have entries only in columns from ``left`` to before ``right``."""
    for i in range(len(indptr) - 1):
        first, end = indptr[i], indptr[i + 1]
        if first < end and (indices[first] < left or indices[end - 1] >= right):
            return False
    return True


@jit
def diagonal(out: Vector, indptr: Indices, indices: Indices, data: Vector) -> int:
    """Write the entries on the diagonal, and return how many are not zero."""
    count = 0
    for i in range(len(out)):
        out[i] = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            if indices[k] == i:
                out[i] = data[k]
                count += data[k] != 0.0
    return count


@jit
def compress(indptr: Indices, indices: Indices, data: Vector, array: Table) -> None:
    """The nonzero entries of a dense matrix."""
    count = 0
    for i in range(len(array)):
        indptr[i] = count
        for j in range(array.shape[1]):
            if array[i, j]:
                indices[count], data[count], count = j, array[i, j], count + 1
    indptr[len(array)] = count
