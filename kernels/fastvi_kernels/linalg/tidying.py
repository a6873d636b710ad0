"""Brings a caller's compressed rows into the form that the other kernels expect."""

from ..compiler.compilation import jit
from ..scalars import Indices, Vector


@jit
def merge_repeats(indptr: Indices, indices: Indices, data: Vector) -> int:
    """Sum the repeated entries of sorted rows and drop zeros, in place. Return the new count."""
    count = k = 0
    for i in range(1, len(indptr)):
        while k < indptr[i]:
            column, total = indices[k], 0.0
            while k < indptr[i] and indices[k] == column:
                total += data[k]
                k += 1
            indices[count] = column
            data[count] = total
            count += total != 0.0
        indptr[i] = count
    return count
