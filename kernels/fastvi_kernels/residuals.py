"""The natural residual, in a form that a huge ``x`` cannot round to zero."""

import numpy as np

from .launch import kernel
from .scalars import Entries, Vector, at, clamp, from_magnitude, magnitude, span


@kernel(returns=2, combine=np.maximum, reorder=False)
def box_residual(
    start: int,
    stop: int,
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
    for i in span(start, stop):
        per_unit = 1.0 / at(value_unit, i)
        least, most = (value[i] - at(upper, i)) * per_unit, (value[i] - at(lower, i)) * per_unit
        pull = force[i] / at(force_unit, i)
        # Multiplying by zero turns an infinite force, which clipping would hide, into NaN.
        out[i] = entry = clamp(pull, least, most) + 0.0 * force[i] + 0.0 * value[i]
        worst, size = max(worst, magnitude(entry)), max(size, magnitude(value[i]))
    return from_magnitude(worst), from_magnitude(size)


@kernel(returns=3)
def secant(
    start: int, stop: int, x: Vector, Fx: Vector, y: Vector, Fy: Vector
) -> tuple[float, float, float]:
    """``(Fx - Fy)·(x - y)``, ``‖x - y‖²`` and ``‖Fx‖² + ‖Fy‖²``: the evidence on monotonicity."""
    slope = distance = size = 0.0
    for i in span(start, stop):
        step = x[i] - y[i]
        slope += (Fx[i] - Fy[i]) * step
        distance += step * step
        size += Fx[i] * Fx[i] + Fy[i] * Fy[i]
    return slope, distance, size
