"""Sizes of the rows of dense and diagonal matrices."""

from ..compiler.compilation import jit, reordered
from ..scalars import Entries, Table, Vector, at, span


@jit
def add_absolute(out: Vector, entries: Entries, x: Entries) -> None:
    """``out += |entries| x``."""
    for i in span(0, len(out)):
        out[i] += abs(at(entries, i)) * at(x, i)


@reordered
def add_dense_absolute(out: Vector, M: Table, x: Vector, transposed: bool) -> None:
    """``out += |M| x``, or ``|M|ᵀ x``, for a dense matrix that is stored by rows."""
    for i in span(0, len(M)):
        if transposed:
            for j in span(0, len(out)):
                out[j] += abs(M[i, j]) * x[i]
        else:
            total = 0.0
            for j in span(0, len(x)):
                total += abs(M[i, j]) * x[j]
            out[i] += total


@jit
def has_row_below(array: Table, floor: float) -> bool:
    """Whether some row has no entry of magnitude ``floor`` or more."""
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            if abs(array[i, j]) >= floor:
                break
        else:
            return True
    return False
