"""Inner products and norms, in the metric of a diagonal G."""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import Entries, Vector, at, from_magnitude, magnitude, shard, shard_count, total_of


@kernel(reorder=True)
def inner(x: Vector, weight: Entries, y: Vector) -> float:
    """Return ``xᵀ G y``, the inner product of a diagonal G-norm.

    Parameters
    ----------
    x, y : array, shape (n,)
        The two vectors.
    weight : float or array, shape (n,)
        The diagonal of G.
    """
    count = shard_count(len(x))
    sums = np.empty(count)
    for k in prange(count):
        total = 0.0
        for i in shard(k, count, len(x)):
            total += x[i] * at(weight, i) * y[i]
        sums[k] = total
    return total_of(sums)


@kernel(reorder=True)
def squared_distance(x: Vector, weight: Entries, y: Vector) -> float:
    """Return ``‖x - y‖²`` in a diagonal G-norm.

    Parameters
    ----------
    x, y : array, shape (n,)
        The two vectors.
    weight : float or array, shape (n,)
        The diagonal of G.
    """
    count = shard_count(len(x))
    sums = np.empty(count)
    for k in prange(count):
        total = 0.0
        for i in shard(k, count, len(x)):
            total += at(weight, i) * (x[i] - y[i]) ** 2
        sums[k] = total
    return total_of(sums)


@kernel()
def largest(x: Vector) -> float:
    """Return the largest absolute entry, or NaN if there is one."""
    top = 0  # a maximum of integers is the same in any order
    for i in prange(len(x)):
        top = max(top, magnitude(x[i]))
    return from_magnitude(top)
