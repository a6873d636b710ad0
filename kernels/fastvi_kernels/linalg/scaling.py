"""The passes of equilibration, and the way back from scaled variables."""

import numpy as np
from numba import prange

from ..compiler.compilation import jit
from ..compiler.launch import kernel
from ..scalars import Entries, Indices, Table, Vector, at, clamp, span


@jit
def sparse_sizes(
    rows: Vector,
    columns: Vector,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    left: Vector,
    right: Vector,
    factor: float,
    sums: bool,
) -> None:
    """Merge the maxima, or the sums, of ``factor |left M right|`` into ``rows, columns``."""
    for i in range(len(rows)):
        size = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[k])
            entry = abs(data[k]) * (factor * left[i]) * right[j]
            size = size + entry if sums else max(size, entry)
            columns[j] = columns[j] + entry if sums else max(columns[j], entry)
        rows[i] = rows[i] + size if sums else max(rows[i], size)


@jit
def dense_sizes(
    rows: Vector, columns: Vector, M: Table, left: Vector, right: Vector, factor: float, sums: bool
) -> None:
    """``sparse_sizes`` for a dense matrix."""
    for i in range(len(rows)):
        size = 0.0
        for j in span(0, len(columns)):
            entry = abs(M[i, j]) * (factor * left[i]) * right[j]
            size = size + entry if sums else max(size, entry)
            columns[j] = columns[j] + entry if sums else max(columns[j], entry)
        rows[i] = rows[i] + size if sums else max(rows[i], size)


@jit
def diagonal_sizes(
    rows: Vector,
    columns: Vector,
    entries: Entries,
    left: Vector,
    right: Vector,
    factor: float,
    sums: bool,
) -> None:
    """``sparse_sizes`` for a diagonal matrix."""
    for i in span(0, len(rows)):
        entry = abs(at(entries, i)) * (factor * left[i]) * right[i]
        rows[i] = rows[i] + entry if sums else max(rows[i], entry)
        columns[i] = columns[i] + entry if sums else max(columns[i], entry)


@jit
def divide_scales(scales: Vector, sizes: Vector, by_roots: bool) -> float:
    """Divide by the sizes or their roots, where zero counts as 1, and clear the sizes.

    Returns the ratio of the largest size to the smallest.
    """
    least, most = np.inf, 0.0
    for i in span(0, len(scales)):
        size = sizes[i] or 1.0
        scales[i] /= np.sqrt(size) if by_roots else size
        sizes[i] = 0.0
        least = min(least, size)
        most = max(most, size)
    return most / least


@jit
def limit_ratio(scales: Vector, ratio: float) -> None:
    """Lower each scale to at most ``ratio`` times the smallest."""
    least = np.inf
    for i in span(0, len(scales)):
        least = min(least, scales[i])
    for i in span(0, len(scales)):
        scales[i] = min(scales[i], ratio * least)


@jit
def offset_and_length(
    q: Entries,
    lower: Entries,
    upper: Entries,
    lb: Vector,
    ub: Vector,
    d: Vector,
    e: Vector,
    c: float,
) -> tuple[float, float]:
    """Return the mean of ``|c d q|``, and the size of ``x / d`` that the bounds suggest.

    That is the larger of the mean bound and the mean step from zero, or zero without any bound.
    """
    offsets = steps = bounds = 0.0
    count = 0
    for i in range(len(d) + len(e)):
        if i < len(d):
            low, high = at(lower, i) / d[i], at(upper, i) / d[i]
            offset = c * d[i] * at(q, i)
            offsets += abs(offset)
            steps += abs(clamp(-offset, low, high))
        else:
            row = i - len(d)
            low, high = e[row] * lb[row], e[row] * ub[row]
        for bound in (abs(low), abs(high)):
            if 0.0 < bound < np.inf:
                bounds += bound
                count += 1
    return offsets / len(d), max(bounds / count, steps / len(d)) if count else 0.0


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
