"""Curtis and Reid's scaling, where the factor of an entry is the product of three unknown ones."""

import numpy as np

from ..compiler.compilation import jit
from ..scalars import IndexTable, Vector, span

_MOST_ROUNDS = 50
_ENOUGH = 1e-6  # of the first squared gradient; factors need only be right to a few percent


@jit
def _multiply(out: Vector, owners: IndexTable, x: Vector) -> None:
    for i in span(0, len(out)):
        out[i] = 0.0
    for k in span(0, len(owners)):
        a, b, c = owners[k, 0], owners[k, 1], owners[k, 2]
        total = x[a] + x[b] + x[c]
        out[a] += total
        out[b] += total
        out[c] += total


@jit
def balance_logarithms(x: Vector, owners: IndexTable, logarithms: Vector) -> None:
    """Minimise the squares of each logarithm plus the ``x`` of its owners. ``x`` arrives as zeros.

    These are conjugate gradients on the normal equations, with a diagonal preconditioner.
    """
    n = len(x)
    counts, residual, step, image = np.ones(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for k in span(0, len(owners)):
        for j in range(3):
            counts[owners[k, j]] += 1.0
            residual[owners[k, j]] -= logarithms[k]
    first = last = 0.0
    for _ in range(_MOST_ROUNDS):
        square = 0.0
        for i in span(0, n):
            square += residual[i] ** 2 / counts[i]
        first = first or square
        if square <= _ENOUGH * first:
            return
        for i in span(0, n):
            step[i] = residual[i] / counts[i] + (square / last if last else 0.0) * step[i]
        last = square
        _multiply(image, owners, step)
        curvature = 0.0
        for i in span(0, n):
            curvature += step[i] * image[i]
        if not curvature > 0.0:
            return
        for i in span(0, n):
            x[i] += square / curvature * step[i]
            residual[i] -= square / curvature * image[i]
