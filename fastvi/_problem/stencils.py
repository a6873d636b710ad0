"""Second-order differences that stay within bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector

EPSILON = 2.0**-52
_TOO_BENT = 1e-3  # the change of a slope over one step, beside the largest slope of its row


def stencil(
    at: Callable[[float], Any], center: Any, t: float, h: float, low: float, high: float
) -> tuple[Any, Any, Any]:
    """The slope at ``t``, the second difference, and the slope's error per unit of rounding."""
    if low <= t - h and t + h <= high:
        near, far = at(t + h), at(t - h)
        slope, bend, spread = (near - far) / (2 * h), near + far - 2 * center, 1.0
    else:
        step = h if t - h < low else -h
        near, far = at(t + step), at(t + 2 * step)
        slope, spread = (4 * near - far - 3 * center) / (2 * step), 4.0
        bend = far + center - 2 * near
    return slope, bend, spread * np.maximum(abs(near), abs(far)) / (2 * h)


def differenced_jacobian(
    g: Callable[[Vector], Vector], x: Vector, center: Vector, lower: Vector, upper: Vector
) -> Vector:
    """A constraint is near zero where it matters, so its slopes set the steps, not its value."""
    share, J = EPSILON ** (1 / 3), np.zeros((len(center), len(x)))
    steps = np.minimum(share * np.maximum(np.abs(x), 1.0), (upper - lower) / 4)
    bends, columns = J.copy(), np.flatnonzero(steps)
    while len(columns):
        for j in columns.tolist():

            def at(position: float, j: int = j) -> Vector:
                moved = x.copy()
                moved[j] = position
                return g(moved)

            J[:, j], bends[:, j], _ = stencil(at, center, x[j], steps[j], lower[j], upper[j])
        allowed = _TOO_BENT * steps * np.abs(J).max(axis=1, keepdims=True)
        shortest = share * np.maximum(np.abs(x), 1e-10)
        columns = np.flatnonzero(~(np.abs(bends) <= allowed).all(axis=0) & (steps > shortest))
        steps[columns] = np.maximum(1e-3 * steps, shortest)[columns]
    return J
