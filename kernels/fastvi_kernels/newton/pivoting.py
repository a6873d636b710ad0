"""The vector work of complementary pivoting, in the terms of ``fastvi._newton.pivoting``.

A ``path`` is a table with a column for each unknown, of which ``t`` is the last. Its rows are the
unknowns, their perturbations, and their lower and upper limits.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..compiler.compilation import jit
from ..linalg.markowitz import Lines
from ..scalars import Entries, Indices, Offsets, Table, Vector, at, clamp, helper, span
from .active_set import value_and_dual

Sides = NDArray[np.int8]

AT_LOWER, BETWEEN, AT_UPPER = -1, 0, 1
VALUE, PERTURBATION, LOW, HIGH = range(4)
UNBLOCKED, NOT_FINITE = -1, -2
_SMALLEST_PIVOT = 1e-11  # of the largest entry of its column
_TIE = 1e-12  # of an unknown: how far it may pass its limit in a tie
_TIE_SPREAD = 10.0  # for the rounding that updates of the basis gather
_NEAR_MARGIN = 1e-8  # of the largest multiplier: how far from zero the others begin
_RAY_MARGIN = 1e4  # the same, far out on Lemke's ray


@helper
def _random(i: int, seed: int) -> float:
    """Return a repeatable number from 0.5 to 1.5, by the mixing steps of SplitMix64."""
    z = np.uint64(2 * i + seed + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return 0.5 + float(z >> np.uint64(11)) * 2.0**-53


@jit
def start_beside(
    sides: Sides,
    values: Vector,
    multipliers: Vector,
    w: Vector,
    Q: Vector,
    bounds: Table,
    n: int,
    on_ray: bool,
) -> None:
    """Find complementary values and multipliers near ``w``, or on Lemke's ray."""
    largest_w = largest_multiplier = 0.0
    for i in range(len(w)):
        largest_w = max(largest_w, abs(w[i]))
        largest_multiplier = max(largest_multiplier, abs(value_and_dual(w, Q, i, n)[1]))
    margin = (_RAY_MARGIN if on_ray else _NEAR_MARGIN) * (largest_multiplier or 1.0)

    for i in range(len(w)):
        lower, upper = bounds[0, i], bounds[1, i]
        value, multiplier = value_and_dual(w, Q, i, n)
        value = clamp(value, lower, upper)
        # A row is active if it has a multiplier. Otherwise the value tells.
        by_value = i < n or multiplier == 0.0
        at_lower = value == lower if by_value else multiplier > 0.0
        at_upper = value == upper if by_value else multiplier < 0.0
        sides[i], values[i] = BETWEEN, value
        if lower > -math.inf and (at_lower or on_ray or lower == upper):
            sides[i], values[i] = AT_LOWER, lower
        elif upper < math.inf and (at_upper or on_ray):
            sides[i], values[i] = AT_UPPER, upper

        # Multipliers get the right sign, and begin clear of zero by random amounts.
        noise = _random(i, 0)
        size = abs(multiplier) * (1.0 if sides[i] * multiplier < 0.0 else noise)
        least = (margin if i < n else 0.0) + _NEAR_MARGIN * largest_w
        multipliers[i] = multiplier if lower == upper else -sides[i] * max(size, noise * least)


@helper
def _describe(path: Table, columns: Offsets, side: int, bounds: Table, i: int, n: int) -> None:
    """Set the column and the limits of an unknown from its side."""
    lower, upper = bounds[0, i], bounds[1, i]
    is_in_w = (side == BETWEEN) == (i < n)
    columns[i] = i if is_in_w else len(columns) + i
    if side == BETWEEN:
        path[LOW, i], path[HIGH, i] = lower, upper
    elif side == AT_UPPER:
        path[LOW, i], path[HIGH, i] = -math.inf, 0.0
    else:  # an equation's multiplier has either sign
        path[LOW, i], path[HIGH, i] = 0.0 if lower < upper else -math.inf, math.inf


@jit
def begin_path(
    path: Table,
    columns: Offsets,
    w: Vector,
    Q: Vector,
    start: tuple[Sides, Vector, Vector],
    bounds: Table,
    n: int,
) -> None:
    """Fill the path, and the column of each unknown, and write the start as ``w`` and ``Q``."""
    (sides, values, multipliers), t = start, len(w)
    for i in range(t):
        w[i], Q[i] = value_and_dual(values, multipliers, i, n)
        path[VALUE, i] = value = multipliers[i] if sides[i] else values[i]
        _describe(path, columns, sides[i], bounds, i, n)
        is_nearer_low = value - path[LOW, i] <= path[HIGH, i] - value
        path[PERTURBATION, i] = _random(i, 1) if is_nearer_low else -_random(i, 1)
    path[VALUE, t] = path[PERTURBATION, t] = 0.0
    path[LOW, t], path[HIGH, t] = -math.inf, 1.0
    columns[t] = t


@jit
def pool_columns(
    indptr: Indices, indices: Indices, data: Vector, shift: Entries, covering: Vector
) -> Lines:
    """Return ``[K + diag(shift), covering, -I]`` by columns, from those of K."""
    size = len(covering)
    starts = np.empty(2 * size + 2, np.int64)
    rows, values = np.empty(len(data) + 3 * size, np.int32), np.empty(len(data) + 3 * size)
    end = 0
    for j in range(size):
        starts[j], diagonal = end, at(shift, j)
        for k in span(indptr[j], indptr[j + 1]):
            if indices[k] == j:
                diagonal += data[k]
            elif data[k]:
                rows[end], values[end] = indices[k], data[k]
                end += 1
        rows[end], values[end] = j, diagonal
        end += diagonal != 0.0
    starts[size] = end
    for i in range(size):
        rows[end], values[end] = i, covering[i]
        end += covering[i] != 0.0
    for i in range(size):
        starts[size + 1 + i] = end + i
        rows[end + i], values[end + i] = i, -1.0
    starts[-1] = end + size
    return starts, rows, values


@jit
def scatter_column(out: Vector, pool: Lines, column: int) -> None:
    starts, rows, values = pool
    for i in span(0, len(out)):
        out[i] = 0.0
    for k in span(starts[column], starts[column + 1]):
        out[rows[k]] = values[k]


@helper
def _rate(column: Vector, sign: float, place: int) -> float:
    return sign if place == len(column) else -sign * column[place]


@helper
def _room(path: Table, i: int, rate: float) -> float:
    room = path[HIGH, i] - path[VALUE, i] if rate > 0.0 else path[VALUE, i] - path[LOW, i]
    return float(max(room, 0.0))


@jit
def ratio_test(path: Table, moving: Offsets, column: Vector, sign: float, is_shifted: bool) -> int:
    """Return the place in ``moving`` of the unknown that first meets a limit.

    Those are the basic unknowns and then the entering one, whose solved column is given. Without
    such a place, return ``UNBLOCKED`` or ``NOT_FINITE``.
    """
    t, steepest, largest, total = len(column), 0.0, 0.0, 0.0
    for place in span(0, t):
        steepest = max(steepest, abs(column[place]))
        largest = max(largest, abs(path[VALUE, place]))
        total += column[place]
    if not math.isfinite(total):
        return NOT_FINITE

    # The entering unknown's own limit needs no exchange, so it counts at any rate.
    candidates, count, longest = np.empty(t + 1, np.int64), 0, math.inf
    for place in range(t + 1):
        if place == t or abs(column[place]) > _SMALLEST_PIVOT * steepest:
            i, rate = moving[place], _rate(column, sign, place)
            # A shift separates ties by little, and those gaps are real. Else they are rounding.
            size = abs(path[VALUE, i]) if is_shifted else _TIE_SPREAD * largest
            longest = min(longest, (_room(path, i, rate) + _TIE * size) / abs(rate))
            candidates[count] = place
            count += 1
    if longest == math.inf:
        return UNBLOCKED

    first, least = UNBLOCKED, math.inf
    for place in candidates[:count]:
        i, rate = moving[place], _rate(column, sign, place)
        room = _room(path, i, rate)
        if i == t and room - _TIE <= longest * abs(rate):
            return int(place)  # reaching t = 1 wins any tie, since it ends the path
        perturbed_length = -path[PERTURBATION, i] / rate
        if room / abs(rate) <= longest and (first < 0 or perturbed_length < least):
            first, least = place, perturbed_length
    return first


@jit
def move_along_edge(path: Table, moving: Offsets, column: Vector, sign: float, place: int) -> bool:
    """Step until the unknown at this place meets its limit. Return whether it was rising."""
    leaving, leaving_rate = moving[place], _rate(column, sign, place)
    length = _room(path, leaving, leaving_rate) / abs(leaving_rate)
    perturbed_length = -path[PERTURBATION, leaving] / leaving_rate
    for k in range(len(moving)):
        rate = _rate(column, sign, k)
        if rate:
            path[VALUE, moving[k]] += length * rate
            path[PERTURBATION, moving[k]] += perturbed_length * rate
    return leaving_rate > 0.0


@jit
def swap_pair(
    path: Table, columns: Offsets, sides: Sides, bounds: Table, n: int, i: int, is_rising: bool
) -> None:
    """Unknown ``i`` has met a limit, and from now on stands for the other of its pair."""
    if sides[i] == BETWEEN:
        path[VALUE, i] = 0.0
        sides[i] = AT_UPPER if is_rising else AT_LOWER
    else:
        path[VALUE, i] = bounds[0, i] if sides[i] == AT_LOWER else bounds[1, i]
        sides[i] = BETWEEN
    _describe(path, columns, sides[i], bounds, i, n)


@jit
def note_sides(noted: Sides, sides: Sides, overwrite: bool) -> bool:
    """Return whether the sides are the noted ones."""
    is_same = True
    for i in span(0, len(sides)):
        is_same &= noted[i] == sides[i]
        noted[i] = sides[i] if overwrite else noted[i]
    return is_same


@jit
def end_of_path(w: Vector, path: Table, sides: Sides, bounds: Table, n: int) -> None:
    for i in range(len(w)):
        if (sides[i] == BETWEEN) == (i < n):
            w[i] = path[VALUE, i]
        elif i < n:
            w[i] = bounds[0, i] if sides[i] == AT_LOWER else bounds[1, i]
        else:
            w[i] = 0.0
