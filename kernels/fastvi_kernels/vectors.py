"""Sums of vectors, and products with diagonal matrices."""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import (
    Entries,
    Vector,
    at,
)


@kernel()
def affine(out: Vector, a: Entries, x: Vector, offset: Entries) -> None:
    """``out = a x + offset``."""
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(offset, i)


@kernel()
def weighted_sum(out: Vector, a: Entries, x: Vector, b: Entries, y: Vector) -> None:
    """``out = a x + b y``."""
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(b, i) * y[i]


@kernel()
def spread_pair(x: Vector, a: Entries, b: Entries, offset: Entries, out: Vector) -> None:
    """``out = (a x, b x) + offset``, which is twice as long as ``x``."""
    half = len(x)
    for i in prange(len(x)):
        out[i] = at(a, i) * x[i] + at(offset, i)
        out[half + np.int64(i)] = at(b, i) * x[i] + at(offset, half + np.int64(i))


@kernel()
def sum_pair(out: Vector, a: Entries, b: Entries, x: Vector, offset: Entries) -> None:
    """``out = a x₁ + b x₂ + offset``, for the two halves of ``x``."""
    half = len(out)
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(b, i) * x[half + np.int64(i)] + at(offset, i)


@kernel()
def difference(out: Vector, x: Vector, y: Vector) -> None:
    """``out = x - y``, where ``out`` may be in single precision."""
    for i in prange(len(out)):
        out[i] = x[i] - y[i]


@kernel()
def add_shift(out: Vector, a: Entries, x: Vector, offset: Vector) -> None:
    """``out += a x - offset``."""
    for i in prange(len(out)):
        out[i] += at(a, i) * x[i] - offset[i]
