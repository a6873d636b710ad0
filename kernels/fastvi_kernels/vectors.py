"""Sums of vectors, and products with diagonal matrices."""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import Entries, Floats, Vector, at


@kernel()
def affine(out: Vector, a: Entries, x: Vector, offset: Entries) -> None:
    """Set ``out = a x + offset``."""
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(offset, i)


@kernel()
def weighted_sum(out: Vector, a: Entries, x: Vector, b: Entries, y: Vector) -> None:
    """Set ``out = a x + b y``."""
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(b, i) * y[i]


@kernel()
def spread_pair(x: Vector, a: Entries, b: Entries, offset: Entries, out: Vector) -> None:
    """Set ``out = (a x, b x) + offset``, which is twice as long as ``x``."""
    half = np.uint64(len(x))  # as a parallel loop's index is
    for i in prange(len(x)):
        out[i] = at(a, i) * x[i] + at(offset, i)
        second = half + np.uint64(i)
        out[second] = at(b, i) * x[i] + at(offset, second)


@kernel()
def sum_pair(out: Vector, a: Entries, b: Entries, x: Vector, offset: Entries) -> None:
    """Set ``out = a x₁ + b x₂ + offset``, for the two halves of ``x``."""
    half = np.uint64(len(out))
    for i in prange(len(out)):
        out[i] = at(a, i) * x[i] + at(b, i) * x[half + np.uint64(i)] + at(offset, i)


@kernel()
def difference(out: Floats, x: Vector, y: Vector) -> None:
    """Set ``out = x - y``, where ``out`` may be in single precision."""
    for i in prange(len(out)):
        out[i] = x[i] - y[i]


@kernel()
def add_shift(out: Vector, a: Entries, x: Vector, offset: Vector) -> None:
    """Add ``a x - offset`` to ``out``."""
    for i in prange(len(out)):
        out[i] += at(a, i) * x[i] - offset[i]
