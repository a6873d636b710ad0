"""The LU factors, without pivoting, of a matrix whose entries lie in a narrow band.

Row ``i`` of ``lu`` holds columns ``i - width`` to ``i + width``: those of L, the reciprocal of the
pivot, and those of U divided by the pivot. The inner loops are too short to gain by vectorising,
and ``while`` keeps the compiler from trying.
"""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Entries, Flags, Indices, Table, Vector, at, clamp, span


@jit
def half_width(indptr: Indices, indices: Indices, most: int) -> int:
    """Return how far entries lie from the diagonal: at least 1, and any number above ``most``."""
    width = 1
    for i in range(len(indptr) - 1):
        if indptr[i] < indptr[i + 1]:
            width = max(width, i - indices[indptr[i]], indices[indptr[i + 1] - 1] - i)
        if width > most:
            break
    return width


@jit
def factorise(
    lu: Table,
    kept_free: Flags,
    indptr: Indices,
    indices: Indices,
    data: Vector,
    diagonal: Vector,
    free: Flags,
) -> None:
    """Factorise ``K + diag(diagonal)``, with a row of the identity for each unknown not free."""
    one = np.uint64(1)
    length = np.uint64(lu.shape[1])
    width = length >> one
    flat = lu.reshape(-1)
    flat[:] = 0.0
    for i in span(0, len(free)):
        first = i * length
        middle = first + width
        kept_free[i] = free[i]
        if not free[i]:
            flat[middle] = 1.0
            continue
        k = np.uint64(indptr[i])
        while k < np.uint64(indptr[i + one]):
            flat[middle + np.uint64(indices[k]) - i] = data[k]
            k += one
        flat[middle] += diagonal[i]

        back = min(width, i)
        while back:
            entry, above = flat[middle - back], middle - back * length
            j = one
            while j <= width:
                flat[middle - back + j] -= entry * flat[above + j]
                j += one
            back -= one
        flat[middle] = reciprocal = 1.0 / flat[middle]
        j = one
        while j <= width:
            flat[middle + j] *= reciprocal
            j += one


@jit
def substitute(x: Vector, lu: Table, lower: Entries, upper: Entries) -> None:
    """Solve in place. Each entry is clipped to its bounds before the earlier ones use it."""
    one = np.uint64(1)
    n, width = np.uint64(len(x)), np.uint64(lu.shape[1]) >> one
    last = 0.0  # each entry waits for the one before, which is quicker to have in a register
    for i in span(0, n):
        total, back = x[i], min(width, i)
        while back > one:
            total -= lu[i, width - back] * x[i - back]
            back -= one
        reciprocal = lu[i, width]
        x[i] = last = total * reciprocal - (lu[i, width - one] * reciprocal) * last
    last = 0.0
    for done in span(0, n):
        i = n - one - done
        total, ahead = x[i], min(width, done)
        while ahead > one:
            total -= lu[i, width + ahead] * x[i + ahead]
            ahead -= one
        x[i] = last = clamp(total - lu[i, width + one] * last, at(lower, i), at(upper, i))


@jit
def has_no_positive_coupling(indptr: Indices, indices: Indices, data: Vector) -> bool:
    """Whether only the diagonal has positive entries, as in a Z-matrix."""
    for i in range(len(indptr) - 1):
        for k in span(indptr[i], indptr[i + 1]):
            if (data[k] > 0.0) != (indices[k] == i):
                return False
    return True


@jit
def release_runs(
    free: Flags, x: Vector, Q: Vector, lower: Vector, upper: Vector, width: int
) -> bool:
    """Mark all as free but the ends of runs on a bound, on which later free entries lean.

    A run that no free entry precedes stays whole. Returns False if that is the only run.
    """
    for i in span(0, len(x)):
        is_low = (x[i] <= lower[i]) & (Q[i] >= 0.0)
        is_high = (x[i] >= upper[i]) & (Q[i] <= 0.0)
        free[i] = not (is_low | is_high)
    first = 0
    while first < len(x) and not free[first]:
        first += 1

    to_hold, has_run = 0, False
    for i in range(len(x) - 1, first, -1):
        if free[i]:
            to_hold = width
        else:
            has_run = True
            free[i] = to_hold <= 0 and lower[i] != upper[i]
            to_hold -= 1
    return has_run or not first
