"""Accurate solves from factors that had to be shifted."""

import numpy as np

from ..compiler.compilation import reordered
from ..scalars import Flags, Indices, Vector, span
from .factors import Factors, Pattern
from .substitution import substitute


@reordered
def conjugate_residuals(
    out: Vector,
    rhs: Vector,
    accuracy: float,
    K: tuple[Indices, Indices, Vector],
    diagonal: Vector,
    free: Flags,
    pattern: Pattern,
    factors: Factors,
    steps: Vector,
    images: Vector,
) -> tuple[int, float]:
    """Solve ``(K + diagonal) out = rhs``. Returns the rounds taken and the squared error left.

    Plain refinement crawls along every eigenvalue below the shift; this removes one a round.
    ``steps`` and ``images`` have a row of scratch space for each round that is allowed.
    """
    (indptr, indices, data), n, most = K, len(out), len(steps)
    weights, remainder, scratch, squares = np.empty(n), np.empty(n), np.empty(n), np.empty(most)
    error = 0.0
    for i in span(0, n):
        weights[i] = free[i] / (1.0 + diagonal[i])
        remainder[i] = rhs[i] * free[i]
        out[i] = 0.0
        error += weights[i] * remainder[i] ** 2
    enough = accuracy**2 * error
    for k in range(most):
        if error <= enough:
            return k, error
        step, image = steps[k], images[k]
        substitute(step, remainder, scratch, pattern, factors)
        for i in span(0, n):
            total = diagonal[i] * step[i]
            p, end = np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])
            while p < end:
                total, p = total + data[p] * step[np.uint32(indices[p])], p + np.uint64(1)
            image[i] = total * free[i]
        for earlier in range(k):
            overlap = 0.0
            for i in span(0, n):
                overlap += image[i] * weights[i] * images[earlier, i]
            overlap /= squares[earlier]
            for i in span(0, n):
                image[i] -= overlap * images[earlier, i]
                step[i] -= overlap * steps[earlier, i]
        size = length = 0.0
        for i in span(0, n):
            size += image[i] * weights[i] * image[i]
            length += remainder[i] * weights[i] * image[i]
        if not 0.0 < size < np.inf:
            break
        squares[k], length, error = size, length / size, 0.0
        for i in span(0, n):
            out[i] += length * step[i]
            remainder[i] -= length * image[i]
            error += weights[i] * remainder[i] ** 2
    return most, error
