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
    force: Vector,
    lower: Entries,
    upper: Entries,
    value_unit: Entries,
    force_unit: Entries,
) -> tuple[float, float]:
    """``out = value - clip(value - force, lower, upper)``, with each measured in its own unit.

    Returns the largest ``|out|`` and the largest ``|value|``.
    """
    worst = size = 0
    for i in prange(len(out)):
        per_unit = 1.0 / at(value_unit, i)
        least, most = (value[i] - at(upper, i)) * per_unit, (value[i] - at(lower, i)) * per_unit
        pull = force[i] / at(force_unit, i)
        # Multiplying by zero turns an infinite force, which clipping would hide, into NaN.
        out[i] = entry = clamp(pull, least, most) + 0.0 * force[i] + 0.0 * value[i]
        worst, size = max(worst, magnitude(entry)), max(size, magnitude(value[i]))
    return from_magnitude(worst), from_magnitude(size)


@kernel()
def step_against(
    out: Vector, x: Vector, force: Vector, x_unit: Entries, force_unit: Entries, length: float
) -> None:
    """``out = x - length * force``, with the force converted from its unit to that of ``x``."""
    for i in prange(len(out)):
        out[i] = x[i] - length * (force[i] * (at(x_unit, i) / at(force_unit, i)))


@kernel()
def step_taken(image: Vector, x: Vector, x_unit: Entries, length: float) -> float:
    """Replace ``image`` by ``(x - image) / length`` in that unit. Returns its largest magnitude."""
    worst = 0
    for i in prange(len(image)):
        image[i] = entry = (x[i] - image[i]) / (length * at(x_unit, i))
        worst = max(worst, magnitude(entry))
    return from_magnitude(worst)


@kernel(reorder=True)
def secant(x: Vector, Fx: Vector, y: Vector, Fy: Vector) -> tuple[float, float, float]:
    """``(Fx - Fy)·(x - y)``, ``‖x - y‖²`` and ``‖Fx‖² + ‖Fy‖²``: the evidence on monotonicity."""
    count = shard_count(len(x))
    sums = np.empty((3, count))
    for k in prange(count):
        slope = distance = size = 0.0
        for i in shard(k, count, len(x)):
            step = x[i] - y[i]
            slope += (Fx[i] - Fy[i]) * step
            distance += step * step
            size += Fx[i] * Fx[i] + Fy[i] * Fy[i]
        sums[0, k] = slope
        sums[1, k] = distance
        sums[2, k] = size
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])
