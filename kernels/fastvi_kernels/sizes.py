"""How large a solution and its forces are. ``fastvi._driver.sizes`` says what for."""

import numpy as np

from .compilation import jit
from .scalars import Entries, Vector, at, helper

EXACT = 0.01  # of tol: a residual this small, as after Newton's steps, may skip the weights
BEYOND_DOUBT = 1e-5  # of the relative target: below it, no weights could change the verdict
_NEGLIGIBLE = 1e-6  # of the largest offset: the least that sizes drawn from the offsets can be
_OUTGROWTH = 100.0  # how far x may exceed what the data explain, and still set the size
_CANCELLATION = 1e4  # the same, for the terms that set the rounding
_SMALLEST = 1e-8  # of a callable's solution, which no data tell from zero


@jit
def extents(
    value: Vector, force: Vector, offset: Entries, weight: Entries
) -> tuple[float, float, float]:
    """The largest ``|value| / weight``, ``|force| weight`` and ``|offset| weight``."""
    values = forces = offsets = 0.0
    for i in range(len(value)):
        w = at(weight, i)
        values, forces = max(values, abs(value[i]) / w), max(forces, abs(force[i]) * w)
        offsets = max(offsets, abs(at(offset, i)) * w)
    return values, forces, offsets


@jit
def active_data(
    value: Vector,
    force: Vector,
    offset: Entries,
    lower: Entries,
    upper: Entries,
    weight: Entries,
    value_size: float,
    force_size: float,
) -> tuple[float, float, float]:
    """The largest bound that holds its value, and the largest offset where none does.

    Also the smallest bound that is not zero. Bounds are divided by the weights, and offsets
    multiplied. The two sizes say how to compare a distance with a force.
    """
    held = driven = 0.0
    smallest = np.inf
    for i in range(len(value)):
        w, low, high = at(weight, i), at(lower, i), at(upper, i)
        reached = value[i] - force[i] * w * w * (value_size / force_size)
        if reached <= low or reached >= high:
            held = max(held, abs(low if reached <= low else high) / w)
        else:
            driven = max(driven, abs(at(offset, i)) * w)
        smallest = min(smallest, abs(low) / w if low else np.inf, abs(high) / w if high else np.inf)
    return held, driven, smallest


@helper
def explained_sizes(
    extent: float,
    offsets: float,
    prices: float,
    held: float,
    driven: float,
    smallest: float,
    slope: float,
    start: float,
    unit: float,
    is_affine: bool,
) -> tuple[float, float, float, float]:
    """The sizes of x and of its forces; then those of their terms before they cancel.

    ``start`` is the extent of the start, and ``unit`` the least that the caller's 1 amounts to.
    """
    driven = max(driven, _NEGLIGIBLE * offsets, min(prices, max(offsets, slope * held)))
    reach = driven / slope if slope else 0.0  # how far such forces can move x
    if start and not (driven or held):  # no data give a size, and a start may be an earlier zero
        start = max(start, _SMALLEST * unit)
    # Zero has no size, so it takes that of the least that the data could have made it.
    least = min(smallest, _NEGLIGIBLE * reach or np.inf, start or np.inf)
    least = least if least < np.inf else extent or 1.0
    hidden = 0.0 if is_affine else min(start or np.inf, unit)  # terms inside a callable
    least, explained = max(least, _SMALLEST * hidden), max(held, reach)
    length = max(min(extent, _OUTGROWTH * explained), least)
    force = max(driven, slope * max(held, least)) or 1.0  # F = 0 has no size at all
    gross_length = max(min(extent, max(_CANCELLATION * explained, hidden)), length)
    gross_force = max(force, slope * gross_length, min(prices, _CANCELLATION * force))
    return length, force, gross_length, gross_force
