"""The loops of ``fastvi._problem.stopping``, which the compiled small solve calls too.

Vectors have the n variables first. The rows of ``pairs`` are the values, the forces, and the lower
and upper bounds, and ``sizes`` has the first two. ``row_sums`` are of ``|M|``, and then of ``|A|``.
"""

import numpy as np

from ..compiler.exact import borrowing
from ..scalars import Entries, Table, Vector, at, helper, span

_LEEWAY = 100.0  # how far a size may exceed its own terms, and x what the data explain
_BALANCED = 0.1  # of an offset: the force that may be left where other terms balance it
_RANGE = 1e-5  # of the overall size: the least that a vanishing x or λ counts as


@helper
def _share(error: float, size: float) -> float:
    """Divide, within 0 and 1. No error is 0 even where the size is 0."""
    return 0.0 if error <= 0.0 else error / size if error < size else 1.0


@borrowing
def write_pairs(
    pairs: Table,
    first: int,
    values: Vector,
    forces: Vector,
    price: Entries,
    lower: Entries,
    upper: Entries,
) -> None:
    """Fill the columns from ``first`` on. The ``price`` of a simplex is taken off its forces."""
    for i in range(len(values)):
        pairs[0, first + i] = values[i]
        pairs[1, first + i] = forces[i] - at(price, i)
        pairs[2, first + i] = at(lower, i)
        pairs[3, first + i] = at(upper, i)


@borrowing
def relative_entries(out: Vector, pairs: Table, sizes: Table, noise: Entries, n: int) -> None:
    """Measure how far each value and its force are from complementary, each over its size."""
    for i in range(len(out)):
        value, force, lower, upper = pairs[0, i], pairs[1, i], pairs[2, i], pairs[3, i]
        own_noise = at(noise, i)  # read in a branch, a number becomes a slow masked load
        row_noise = 0.0 if i < n else own_noise
        room = value - lower if force > 0.0 else upper - value
        unbalanced = _share(abs(force) - (own_noise - row_noise), sizes[1, i])
        unabsorbed = min(unbalanced, _share(room - row_noise, sizes[0, i]))
        violation = max(lower - value, value - upper)
        out[i] = max(unabsorbed, _share(violation - row_noise, sizes[0, i]))


@borrowing
def overall_sizes(
    magnitudes: Vector, pairs: Table, extents: Entries, q: Entries, row_sums: Vector, n: int
) -> tuple[float, float]:
    """Size x and the forces by the data that hold the point, which a runaway cannot inflate.

    ``magnitudes`` gets ``|x|`` and ``|λ|``, raised to what a vanishing one counts as.
    """
    largest = slope = bounds = offsets = 0.0
    least_length = least_offset = np.inf
    for i in range(len(magnitudes)):
        value, force, lower, upper = pairs[0, i], pairs[1, i], pairs[2, i], pairs[3, i]
        bound = abs(lower if value - lower <= upper - value else upper)
        unit = 1.0 if i < n else row_sums[i] or 1.0
        if i < n:
            bound = at(extents, i) or bound
            largest = max(largest, abs(value))
            slope = max(slope, row_sums[i])
            offset = abs(at(q, i))
            least_offset = min(least_offset, offset or np.inf)
            if lower < value < upper and abs(force) < _BALANCED * offset:
                offsets = max(offsets, offset)
        if 0.0 < bound < np.inf:  # it counts as far as the value reaches it
            bounds = max(bounds, min(bound, abs(value)) / unit)
            least_length = min(least_length, bound / unit)

    least_length = min(least_length, least_offset / slope if slope else np.inf)
    least_length = least_length if least_length < np.inf else largest  # there are no data
    least_force = min(least_offset, slope * least_length if slope else np.inf)
    least_force = least_force if least_force < np.inf else 1.0  # F is zero
    explained = max(bounds, offsets / slope if slope else 0.0)
    length = max(min(largest, _LEEWAY * explained), least_length)
    force = max(offsets, slope * bounds, least_force)
    for i in span(0, n):
        reach = force / row_sums[i] if force < length * row_sums[i] else length
        offset = abs(at(q, i))
        if 0.0 < offset < _RANGE * reach * row_sums[i]:  # its own offset gives a finer size
            reach = max(offset / (_RANGE * row_sums[i]), _RANGE * reach)
        magnitudes[i] = max(abs(pairs[0, i]), least_length, _RANGE * reach)
    for i in span(n, len(magnitudes)):
        least = max(least_force, _RANGE * force) / (row_sums[i] or 1.0)
        magnitudes[i] = max(abs(pairs[1, i]), least)
    return length, force


@borrowing
def entry_sizes(
    sizes: Table,
    magnitudes: Vector,
    terms: Vector,
    row_sums: Vector,
    n: int,
    overall: tuple[float, float],
) -> None:
    """Give each entry the overall size, but no more than a multiple of its own terms."""
    length, force = overall
    for i in span(0, n):
        sizes[0, i] = min(length, _LEEWAY * magnitudes[i])
        sizes[1, i] = min(force, _LEEWAY * terms[i])
    for i in span(n, len(terms)):
        own = min(length * row_sums[i], _LEEWAY * terms[i])
        sizes[0, i] = own if row_sums[i] else _RANGE * length  # its bounds may be mere rounding
        sizes[1, i] = min(force / (row_sums[i] or 1.0), _LEEWAY * magnitudes[i])
