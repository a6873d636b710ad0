"""The passes of equilibration, and the way back from scaled variables."""

import numpy as np
from numba import prange

from ..compiler.compilation import jit
from ..compiler.launch import kernel
from ..scalars import Entries, Indices, Vector, at, span


@jit
def sparse_sizes(
    rows: Vector,
    columns: Vector,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    left: Vector,
    right: Vector,
    sums: bool,
) -> None:
    """Merge the maxima, or the sums, of ``|diag(left) M diag(right)|`` into ``rows, columns``."""
    for i in range(len(rows)):
        size = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[k])
            entry = abs(data[k]) * left[i] * right[j]
            size = size + entry if sums else max(size, entry)
            columns[j] = columns[j] + entry if sums else max(columns[j], entry)
        rows[i] = rows[i] + size if sums else max(rows[i], size)


@jit
def dense_sizes(
    rows: Vector, columns: Vector, M: Vector, left: Vector, right: Vector, sums: bool
) -> None:
    """``sparse_sizes`` for a dense matrix."""
    for i in range(len(rows)):
        size = 0.0
        for j in span(0, len(columns)):
            entry = abs(M[i, j]) * left[i] * right[j]
            size = size + entry if sums else max(size, entry)
            columns[j] = columns[j] + entry if sums else max(columns[j], entry)
        rows[i] = rows[i] + size if sums else max(rows[i], size)


@kernel()
def unscale(
    out: Vector,
    x: Vector,
    d: Vector,
    scaled_lower: Entries,
    scaled_upper: Entries,
    lower: Entries,
    upper: Entries,
) -> None:
    """``out = d x``, exactly at a bound where ``x`` is at or past its scaled one."""
    for i in prange(len(out)):
        value = d[i] * x[i]
        low, high = at(lower, i), at(upper, i)
        value = low if (x[i] <= at(scaled_lower, i)) | (value < low) else value
        out[i] = high if (x[i] >= at(scaled_upper, i)) | (value > high) else value
