"""The symmetry and the convexity of a square matrix, dense or in sorted, compressed rows."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Flags, Indices, Table, Vector, span

_TILE = 32  # rows and columns that stay in the cache together


@jit
def equals_transpose(indptr: Indices, indices: Indices, data: Vector) -> bool:
    """Going down the rows meets each column's entries in the order in which its row has them."""
    size = len(indptr) - 1
    places = np.empty(size, np.int32)  # of the next entry in each row that lacks its mirror image
    for i in range(size):
        places[i] = indptr[i]
    for i in range(size):
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            place = places[j]
            if place == indptr[j + 1] or indices[place] != i or data[place] != data[k]:
                return False
            places[j] += 1
    return True


@jit
def equals_dense_transpose(M: Table) -> bool:
    n = len(M)
    for top in range(0, n, _TILE):
        differences = 0
        for j in span(top, n):
            for i in span(top, min(top + _TILE, n)):
                differences += M[i, j] != M[j, i]
        if differences:
            return False
    return True


@jit
def mark_mirrored(
    is_kept: Flags, lengths: Indices, indptr: Indices, indices: Indices, data: Vector, most: float
) -> float:
    """Mark and count each row's entries that have a mirror image.

    Returns the largest share of a row's magnitudes that the others have, or any above ``most``.
    """
    size = len(lengths)
    places = indptr[:size].copy()  # in each row, of the first column that is still to come
    largest = 0.0
    for i in range(size):
        lengths[i] = 0
        total = lone = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            j = indices[k]
            while places[j] < indptr[j + 1] and indices[places[j]] < i:
                places[j] += 1
            is_kept[k] = places[j] < indptr[j + 1] and indices[places[j]] == i
            lengths[i] += is_kept[k]
            total += abs(data[k])
            lone += 0.0 if is_kept[k] else abs(data[k])
        largest = max(largest, lone / total if lone else 0.0)
        if largest > most:
            break
    return largest


@jit
def number_coupled(
    places: Indices, indptr: Indices, indices: Indices, data: Vector, margins: Vector
) -> int:
    """Number the rows that have more than a diagonal entry of at least zero. Others get -1.

    Returns their count, or zero if with the margins added the diagonal dominates every row.
    """
    count = 0
    is_dominant = True
    for i in range(len(places)):
        total = own = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            total += abs(data[k])
            if indices[k] == i:
                own = data[k]
        places[i] = count if total > own else -1
        count += total > own
        is_dominant &= total <= 2 * own + margins[i]
    return 0 if is_dominant else count


@jit
def gather(out: Table, places: Indices, indptr: Indices, indices: Indices, data: Vector) -> None:
    """Write the entries whose row and column both have a place into the dense matrix ``out``."""
    for i in range(len(places)):
        for k in span(indptr[i], indptr[i + 1]):
            if places[i] >= 0 and places[indices[k]] >= 0:
                out[places[i], places[indices[k]]] = data[k]
