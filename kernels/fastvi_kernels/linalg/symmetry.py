"""Checks of a square matrix in sorted, compressed rows: its symmetry, and its convexity."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, Table, Vector, span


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
