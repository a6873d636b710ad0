"""The natural residual, in a form that a huge ``x`` cannot round to zero."""

import numpy as np
from numba import prange

from ..compiler.launch import kernel
from ..scalars import (
    Entries,
    Vector,
    at,
    clamp,
    from_magnitude,
    magnitude,
    shard,
    shard_count,
    total_of,
)


@kernel()
def box_residual(
    out: Vector,
    value: Vector,
    dual: Vector,
    lower: Entries,
    upper: Entries,
    value_unit: Entries,
    dual_unit: Entries,
) -> tuple[float, float]:
    """Write ``value - clip(value - dual, lower, upper)``, with each measured in its own unit.

    It is computed as ``clip(dual, value - upper, value - lower)``, in which a huge value cannot
    round the dual away. Return the largest ``|out|`` and the largest ``|value|``.
    """
    worst = size = 0
    for i in prange(len(out)):
        per_unit = 1.0 / at(value_unit, i)
        least = (value[i] - at(upper, i)) * per_unit
        most = (value[i] - at(lower, i)) * per_unit
        scaled_dual = dual[i] / at(dual_unit, i)
        # Multiplying by zero turns an infinite dual, which clipping would hide, into NaN.
        entry = clamp(scaled_dual, least, most) + 0.0 * dual[i] + 0.0 * value[i]
        out[i] = entry
        worst = max(worst, magnitude(entry))
        size = max(size, magnitude(value[i]))
    return from_magnitude(worst), from_magnitude(size)


@kernel()
def step_against(
    out: Vector, x: Vector, dual: Vector, x_unit: Entries, dual_unit: Entries, length: float
) -> None:
    """Write ``x - length * dual``, with the dual converted from its unit to that of ``x``."""
    for i in prange(len(out)):
        out[i] = x[i] - length * (dual[i] * (at(x_unit, i) / at(dual_unit, i)))


@kernel()
def step_taken(image: Vector, x: Vector, x_unit: Entries, length: float) -> float:
    """Replace ``image`` by ``(x - image) / (length * x_unit)``. Return its largest magnitude."""
    worst = 0
    for i in prange(len(image)):
        entry = (x[i] - image[i]) / (length * at(x_unit, i))
        image[i] = entry
        worst = max(worst, magnitude(entry))
    return from_magnitude(worst)


@kernel(reorder=True)
def secant(x: Vector, Fx: Vector, y: Vector, Fy: Vector) -> tuple[float, float, float]:
    """Return ``(Fx - Fy)·(x - y)``, ``‖x - y‖²`` and ``‖Fx‖² + ‖Fy‖²``, to test monotonicity."""
    count = shard_count(len(x))
    sums = np.empty((3, count))
    for k in prange(count):
        inner_product = distance = size = 0.0
        for i in shard(k, count, len(x)):
            step = x[i] - y[i]
            inner_product += (Fx[i] - Fy[i]) * step
            distance += step * step
            size += Fx[i] * Fx[i] + Fy[i] * Fy[i]
        sums[0, k] = inner_product
        sums[1, k] = distance
        sums[2, k] = size
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])
