"""Euclidean projections. Balls, simplices and cones are segments of ``x``, projected in place."""

import math

import numpy as np
from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .scalars import Entries, Indices, Vector, at, clamp, span


@kernel()
def project_box(x: Vector, lower: Entries, upper: Entries) -> None:
    """In place. The orthant is ``lower = 0.0, upper = inf``."""
    for i in prange(len(x)):
        x[i] = clamp(x[i], at(lower, i), at(upper, i))


@kernel(work=3, reorder=True)
def project_balls(
    firsts: Indices, ends: Indices, radii: Vector, x: Vector, center: Entries
) -> None:
    for k in prange(len(firsts)):
        squares = 0.0
        for i in span(firsts[k], ends[k]):
            squares += (x[i] - at(center, i)) ** 2
        length = math.sqrt(squares)
        if length == np.inf:  # the squares overflowed
            length = 0.0
            for i in span(firsts[k], ends[k]):
                length = math.hypot(length, x[i] - at(center, i))
        if length > radii[k]:
            shrink = radii[k] / length
            for i in span(firsts[k], ends[k]):
                x[i] = at(center, i) + shrink * (x[i] - at(center, i))


@kernel(work=3)
def project_simplices(firsts: Indices, ends: Indices, totals: Vector, x: Vector) -> None:
    """Michelot's iteration: raise a threshold until the entries above it sum to the total."""
    for k in prange(len(firsts)):
        # Measuring from the top keeps the sum exact when the entries dwarf the total.
        top = -np.inf
        for i in span(firsts[k], ends[k]):
            top = max(top, x[i])
        threshold, kept = -totals[k], ends[k] - firsts[k] + 1
        while True:
            above, count = 0.0, 0
            for i in span(firsts[k], ends[k]):
                inside = x[i] - top >= threshold
                above += x[i] - top if inside else 0.0
                count += inside
            if count >= kept or count == 0:
                break
            threshold, kept = (above - totals[k]) / count, count
        for i in span(firsts[k], ends[k]):
            x[i] = clamp((x[i] - top) - threshold, 0.0, np.inf)


@kernel(work=3)
def project_cones(firsts: Indices, ends: Indices, slopes: Vector, x: Vector) -> None:
    """Onto ``norm(x[1:]) <= slope * x[0]`` with ``x[0] >= 0``."""
    for k in prange(len(firsts)):
        head, slope = x[firsts[k]], slopes[k]
        squares = 0.0
        for i in span(firsts[k] + 1, ends[k]):
            squares += x[i] * x[i]
        length = math.sqrt(squares)
        if length <= slope * head and head >= 0.0:
            continue
        head = clamp((head + slope * length) / (1.0 + slope * slope), 0.0, np.inf)
        shrink = slope * head / length if length > 0.0 else 0.0
        x[firsts[k]] = head
        for i in span(firsts[k] + 1, ends[k]):
            x[i] *= shrink


@jit
def tidy_bounds(lower: Vector, upper: Vector, infinite: float) -> int:
    """Make magnitudes above ``infinite`` infinite. Returns the first empty interval, or -1."""
    for i in range(len(lower)):
        if abs(lower[i]) > infinite:
            lower[i] *= np.inf
        if abs(upper[i]) > infinite:
            upper[i] *= np.inf
        if not lower[i] <= upper[i] or lower[i] == np.inf or upper[i] == -np.inf:
            return i
    return -1
