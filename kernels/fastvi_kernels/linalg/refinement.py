"""The vector work of the generalised conjugate residual method on ``(K + diagonal) out = rhs``.

Errors are squared norms, with a weight for each equation that is zero where it is not free.
"""

import numpy as np

from ..compiler.compilation import jit, reordered
from ..scalars import Flags, Indices, Table, Vector, span

_LONG_ROW = 16  # entries, from which a vectorised sum is the quicker
Rows = tuple[Indices, Indices, Vector]  # indptr, indices and data


@jit
def shift_diagonal(
    shifted: Vector,
    weights: Vector,
    diagonal: Vector,
    free: Flags,
    n: int,
    of_variables: float,
    of_others: float,
) -> None:
    """Shift the first ``n`` entries and the others, and weigh the equations."""
    for i in span(0, len(diagonal)):
        shifted[i] = diagonal[i] + (of_variables if i < np.uint64(n) else of_others)
        weights[i] = free[i] / (1.0 + diagonal[i])


@reordered
def start_at_zero(
    out: Vector, remainder: Vector, rhs: Vector, weights: Vector, free: Flags
) -> float:
    """Returns the error there."""
    error = 0.0
    for i in span(0, len(out)):
        out[i] = 0.0
        remainder[i] = rhs[i] * free[i]
        error += weights[i] * remainder[i] ** 2
    return error


@reordered
def find_image(image: Vector, step: Vector, K: Rows, diagonal: Vector, free: Flags) -> None:
    """``image = (K + diagonal) step``, on the free equations."""
    indptr, indices, data = K
    one = np.uint64(1)
    for i in span(0, len(image)):
        total = diagonal[i] * step[i]
        p, end = np.uint64(indptr[i]), np.uint64(indptr[i + one])
        if end - p >= _LONG_ROW:
            for k in span(p, end):
                total += data[k] * step[np.uint32(indices[k])]
            p = end
        while p < end:
            total += data[p] * step[np.uint32(indices[p])]
            p += one
        image[i] = total * free[i]


@reordered
def conjugate_step(
    out: Vector,
    remainder: Vector,
    k: int,
    steps: Table,
    images: Table,
    squares: Vector,
    weights: Vector,
) -> float:
    """Make image ``k`` orthogonal to the earlier ones, and go along its step to the least error.

    Returns that error, or -1 if the step is of no use. ``squares`` are the images' squared norms.
    """
    n = len(out)
    step, image = steps[k], images[k]
    for earlier in span(0, k):
        overlap = 0.0
        for i in span(0, n):
            overlap += image[i] * weights[i] * images[earlier, i]
        overlap /= squares[earlier]
        for i in span(0, n):
            image[i] -= overlap * images[earlier, i]
            step[i] -= overlap * steps[earlier, i]
    size = length = error = 0.0
    for i in span(0, n):
        size += image[i] * weights[i] * image[i]
        length += remainder[i] * weights[i] * image[i]
    if not 0.0 < size < np.inf:
        return -1.0
    squares[k] = size
    length /= size
    for i in span(0, n):
        out[i] += length * step[i]
        remainder[i] -= length * image[i]
        error += weights[i] * remainder[i] ** 2
    return error
