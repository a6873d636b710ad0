"""Euclidean projections. Balls, simplices and cones are segments of ``x``, projected in place."""

import math

import numpy as np
from numba import prange

from .compiler.compilation import jit
from .compiler.launch import kernel
from .scalars import Entries, Indices, Vector, at, clamp, span


@kernel()
def project_box(x: Vector, lower: Entries, upper: Entries) -> None:
    """Project onto the box ``lower <= x <= upper``, in place.

    Parameters
    ----------
    x : array, shape (n,)
        The point. An entry that is NaN stays so.
    lower, upper : float or array, shape (n,)
        The bounds, which may be infinite. For the orthant they are 0 and ``inf``.
    """
    for i in prange(len(x)):
        x[i] = clamp(x[i], at(lower, i), at(upper, i))


@kernel(work=3, reorder=True)
def project_balls(
    firsts: Indices, ends: Indices, radii: Vector, x: Vector, center: Entries
) -> None:
    """Project segments of ``x`` onto Euclidean balls, in place.

    Parameters
    ----------
    firsts, ends : int32 array, shape (m,)
        Ball ``k`` holds ``x[firsts[k]:ends[k]]``. These segments do not overlap.
    radii : array, shape (m,)
        The radius of each ball.
    x : array, shape (n,)
        The point. Entries outside the segments stay as they are.
    center : float or array, shape (n,)
        The centres, each at the same places as its segment.
    """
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
    """Project segments of ``x`` onto simplices, in place.

    Michelot's iteration raises a threshold until the excess of the entries above it is the total.

    Parameters
    ----------
    firsts, ends : int32 array, shape (m,)
        Simplex ``k`` holds ``x[firsts[k]:ends[k]]``. These segments do not overlap.
    totals : array, shape (m,)
        What the nonnegative entries of each simplex sum to.
    x : array, shape (n,)
        The point. Entries outside the segments stay as they are.
    """
    for k in prange(len(firsts)):
        # Measuring from the top keeps the sum exact when the entries dwarf the total.
        top = -np.inf
        for i in span(firsts[k], ends[k]):
            top = max(top, x[i])
        threshold = -totals[k]
        kept = ends[k] - firsts[k] + 1
        while True:
            above = 0.0
            count = 0
            for i in span(firsts[k], ends[k]):
                inside = x[i] - top >= threshold
                above += x[i] - top if inside else 0.0
                count += inside
            if count >= kept or count == 0:
                break
            threshold = (above - totals[k]) / count
            kept = count
        for i in span(firsts[k], ends[k]):
            x[i] = clamp((x[i] - top) - threshold, 0.0, np.inf)


@kernel(work=3)
def project_cones(firsts: Indices, ends: Indices, slopes: Vector, x: Vector) -> None:
    """Project segments of ``x`` onto second-order cones, in place.

    Parameters
    ----------
    firsts, ends : int32 array, shape (m,)
        Cone ``k`` holds ``x[firsts[k]:ends[k]]``. These segments do not overlap.
    slopes : array, shape (m,)
        A segment ``s`` is in its cone if ``‖s[1:]‖ <= slope * s[0]`` and ``s[0] >= 0``.
    x : array, shape (n,)
        The point. Entries outside the segments stay as they are.
    """
    for k in prange(len(firsts)):
        head = x[firsts[k]]
        slope = slopes[k]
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
    """Make magnitudes above ``infinite`` infinite. Return the first empty interval, or -1."""
    for i in range(len(lower)):
        if abs(lower[i]) > infinite:
            lower[i] *= np.inf
        if abs(upper[i]) > infinite:
            upper[i] *= np.inf
        if not lower[i] <= upper[i] or lower[i] == np.inf or upper[i] == -np.inf:
            return i
    return -1
