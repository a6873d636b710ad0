"""Sums, norms and correction updates."""

import numpy as np

from .launch import kernel
from .scalars import Entries, Vector, at, clamp, from_magnitude, magnitude, span


@kernel()
def affine(start: int, stop: int, out: Vector, a: Entries, x: Vector, offset: Entries) -> None:
    """``out = a x + offset``."""
    for i in span(start, stop):
        out[i] = at(a, i) * x[i] + at(offset, i)


@kernel()
def weighted_sum(
    start: int, stop: int, out: Vector, a: Entries, x: Vector, b: Entries, y: Vector
) -> None:
    """``out = a x + b y``."""
    for i in span(start, stop):
        out[i] = at(a, i) * x[i] + at(b, i) * y[i]


@kernel()
def spread_pair(
    start: int, stop: int, x: Vector, a: Entries, b: Entries, offset: Entries, out: Vector
) -> None:
    """``out = (a x, b x) + offset``, which is twice as long as ``x``."""
    half = np.uint64(len(x))
    for i in span(start, stop):
        out[i] = at(a, i) * x[i] + at(offset, i)
        out[half + i] = at(b, i) * x[i] + at(offset, half + i)


@kernel()
def accumulate(start: int, stop: int, out: Vector, a: Entries, x: Vector) -> None:
    """``out += a x``."""
    for i in span(start, stop):
        out[i] += at(a, i) * x[i]


@kernel(returns=1)
def inner(start: int, stop: int, x: Vector, weight: Entries, y: Vector) -> float:
    """The inner product of a diagonal G-norm."""
    total = 0.0
    for i in span(start, stop):
        total += x[i] * at(weight, i) * y[i]
    return total


@kernel(returns=1)
def squared_distance(start: int, stop: int, x: Vector, weight: Entries, y: Vector) -> float:
    """``‖x - y‖²`` in a diagonal G-norm."""
    total = 0.0
    for i in span(start, stop):
        total += at(weight, i) * (x[i] - y[i]) ** 2
    return total


@kernel(returns=1, combine=np.maximum)
def largest(start: int, stop: int, x: Vector) -> float:
    """The largest absolute entry, NaN if there is one."""
    top = 0
    for i in span(start, stop):
        top = max(top, magnitude(x[i]))
    return from_magnitude(top)


@kernel()
def move_towards(start: int, stop: int, w: Vector, target: Vector, length: float) -> None:
    """The correction ``w -= length (w - target)``."""
    for i in span(start, stop):
        w[i] -= length * (w[i] - target[i])


@kernel()
def descend(
    start: int, stop: int, w: Vector, d: Vector, length: float, lower: Entries, upper: Entries
) -> None:
    """The correction ``w = clip(w - length d)``."""
    for i in span(start, stop):
        w[i] = clamp(w[i] - length * d[i], at(lower, i), at(upper, i))


@kernel()
def difference(start: int, stop: int, out: Vector, x: Vector, y: Vector) -> None:
    """``out = x - y``, where ``out`` may be in single precision."""
    for i in span(start, stop):
        out[i] = x[i] - y[i]
