"""The natural residual, in a form that a huge ``x`` cannot round to zero."""

import numpy as np

from .launch import kernel
from .scalars import Entries, Vector, at, clamp, from_magnitude, magnitude, span


@kernel(returns=3, combine=np.maximum, reorder=False)
def box_residual(
    start: int,
    stop: int,
    out: Vector,
    value: Vector,
    force: Vector,
    lower: Entries,
    upper: Entries,
    value_unit: Entries,
    force_unit: float,
) -> tuple[float, float, float]:
    """``out = value - clip(value - force, lower, upper)``.

    Returns the largest ``|out|``; the same with values divided by ``value_unit`` and forces
    multiplied by ``value_unit / force_unit``; and the largest ``|value|``.
    """
    plain = rescaled = size = 0
    for i in span(start, stop):
        least, most, unit = value[i] - at(upper, i), value[i] - at(lower, i), at(value_unit, i)
        # Multiplying by zero turns an infinite force, which clipping would hide, into NaN.
        entry = clamp(force[i], least, most) + 0.0 * force[i] + 0.0 * value[i]
        out[i] = entry
        plain = max(plain, magnitude(entry))
        pull = force[i] * (unit / force_unit)
        rescaled = max(rescaled, magnitude(clamp(pull, least / unit, most / unit)))
        size = max(size, magnitude(value[i]))
    return from_magnitude(plain), from_magnitude(rescaled), from_magnitude(size)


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
