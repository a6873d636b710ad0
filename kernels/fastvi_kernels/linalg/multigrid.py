"""Gauss-Seidel sweeps on compressed rows, and the test for a matrix that multigrid suits."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Entries, Flags, Indices, Vector, at, clamp, span

_LONGEST_ROW = 64  # entries
_BALANCED = 0.02  # of its diagonal entry: the most that a row may sum to
_MOST_COUPLING = 1.5  # of its diagonal entry: the most that the others' magnitudes may sum to


@jit
def count_balanced_rows(indptr: Indices, indices: Indices, data: Vector) -> int:
    """Count the rows like a Laplacian's. Return 0 if any is long, or lacks a positive diagonal."""
    count = 0
    for i in range(len(indptr) - 1):
        own = total = magnitudes = 0.0
        for k in span(indptr[i], indptr[i + 1]):
            own = data[k] if indices[k] == i else own
            total += data[k]
            magnitudes += abs(data[k])
        if not own > 0.0 or indptr[i + 1] - indptr[i] > _LONGEST_ROW:
            return 0
        count += abs(total) <= _BALANCED * own and magnitudes - own <= _MOST_COUPLING * own
    return count


@jit
def count_within(indptr: Indices, indices: Indices, centre: int, radius: int, most: int) -> int:
    """Count the unknowns that so many steps along entries reach, or any number above ``most``."""
    is_reached = np.zeros(len(indptr) - 1, np.bool_)
    queue = np.empty(len(is_reached), np.int32)
    is_reached[centre] = True
    queue[0] = centre
    first, count = 0, 1
    for _ in range(radius):
        if count > most:
            break
        ring = queue[first:count]
        first = count
        for i in ring:
            for k in span(indptr[i], indptr[i + 1]):
                if not is_reached[indices[k]]:
                    is_reached[indices[k]] = True
                    queue[count] = indices[k]
                    count += 1
    return count


@jit
def relax(
    x: Vector,
    rows: tuple[Indices, Indices, Vector],
    reciprocals: Vector,
    rhs: Vector,
    free: Flags,
    lower: Entries,
    upper: Entries,
    backward: bool,
) -> None:
    """Take one projected Gauss-Seidel sweep for ``A x = rhs``, over the free unknowns."""
    indptr, indices, data = rows
    one, n = np.uint64(1), np.uint64(len(x))
    for done in span(0, n):
        i = n - one - done if backward else done
        low, high = at(lower, i), at(upper, i)
        if not free[i]:
            continue
        total = rhs[i]
        k, end = np.uint64(indptr[i]), np.uint64(indptr[i + one])
        while k < end:
            total -= data[k] * x[np.uint32(indices[k])]
            k += one
        x[i] = clamp(x[i] + total * reciprocals[i], low, high)


@jit
def remainder(
    out: Vector, rows: tuple[Indices, Indices, Vector], x: Vector, rhs: Entries, free: Flags
) -> None:
    """``out = rhs - A x`` on the free rows, and zero on the others. ``out`` may be ``rhs``."""
    indptr, indices, data = rows
    one = np.uint64(1)
    for i in span(0, len(out)):
        total = at(rhs, i)
        k, end = np.uint64(indptr[i]), np.uint64(indptr[i + one])
        while free[i] and k < end:
            total -= data[k] * x[np.uint32(indices[k])]
            k += one
        out[i] = total if free[i] else 0.0
