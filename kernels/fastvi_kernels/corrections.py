"""The directions of the prediction-correction methods, and the steps along them.

A pair such as ``c, pull`` is a matrix product in two factors, multiplied entry by entry. A
diagonal matrix passes its entries and its operand, and so costs no pass of its own.
"""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import (
    Entries,
    Vector,
    at,
    clamp,
    shard,
    shard_count,
    total_of,
)


@kernel()
def move_towards(w: Vector, target: Vector, length: float) -> None:
    """The correction ``w -= length (w - target)``."""
    for i in prange(len(w)):
        w[i] -= length * (w[i] - target[i])


@kernel()
def descend(w: Vector, d: Vector, length: float, lower: Entries, upper: Entries) -> None:
    """The correction ``w = clip(w - length d)``."""
    for i in prange(len(w)):
        w[i] = clamp(w[i] - length * d[i], at(lower, i), at(upper, i))


@kernel()
def accumulate(out: Vector, a: Entries, x: Vector) -> None:
    """``out += a x``."""
    for i in prange(len(out)):
        out[i] += at(a, i) * x[i]


@kernel(reorder=True)
def adm_direction(
    d: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
    c: Entries,
    pull: Vector,
    beta: float,
) -> tuple[float, float, float]:
    """``d = Δx + β (c pull - Fx + F_predicted)``. Returns ``‖Δx‖²``, ``Δx·d`` and ``‖d‖²``."""
    count = shard_count(len(d))
    sums = np.empty((3, count))
    for k in prange(count):
        moved = phi = squares = 0.0
        for i in shard(k, count, len(d)):
            delta = x[i] - predicted[i]
            entry = delta + beta * (at(c, i) * pull[i] - (Fx[i] - F_predicted[i]))
            d[i] = entry
            moved += delta * delta
            phi += delta * entry
            squares += entry * entry
        sums[0, k] = moved
        sums[1, k] = phi
        sums[2, k] = squares
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])


@kernel(reorder=True)
def skewed_direction(
    d: Vector,
    x: Vector,
    predicted: Vector,
    c: Entries,
    pull: Vector,
    r: Entries,
    inverse_r: Entries,
) -> tuple[float, float]:
    """``d = p / r`` with ``p = r Δx + c pull``. Returns ``Δx·p`` and ``d·p``."""
    count = shard_count(len(d))
    sums = np.empty((2, count))
    for k in prange(count):
        phi = squares = 0.0
        for i in shard(k, count, len(d)):
            delta = x[i] - predicted[i]
            p = at(r, i) * delta + at(c, i) * pull[i]
            entry = p * at(inverse_r, i)
            d[i] = entry
            phi += delta * p
            squares += entry * p
        sums[0, k] = phi
        sums[1, k] = squares
    return total_of(sums[0]), total_of(sums[1])


@kernel(reorder=True)
def subproblem_error(
    error: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
) -> tuple[float, float, float]:
    """``error = F_predicted - Fx``. Returns ``‖Δx‖²``, ``Δx·error`` and ``‖error‖²``."""
    count = shard_count(len(error))
    sums = np.empty((3, count))
    for k in prange(count):
        moved = lean = squares = 0.0
        for i in shard(k, count, len(error)):
            delta, entry = x[i] - predicted[i], F_predicted[i] - Fx[i]
            error[i] = entry
            moved += delta * delta
            lean += delta * entry
            squares += entry * entry
        sums[0, k] = moved
        sums[1, k] = lean
        sums[2, k] = squares
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])
