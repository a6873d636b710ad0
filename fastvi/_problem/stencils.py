"""Second-order differences that stay within bounds, for gradients of costs and constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

EPSILON = 2.0**-52
_SHORTENING = 1e-3  # from a step that is too long to the next
_LEAST_SIZE = 1e-10  # assumed of a variable at zero, so that shortening ends


class Derivatives(NamedTuple):
    """Each array is indexed first by the variable, and then as the function's value is."""

    gradients: Vector
    second_differences: Vector
    rounding: Vector  # the error in the gradients, per unit of relative error in the values
    steps: Vector


def relative_step(precision: float) -> float:
    """Return the step that balances rounding against the error of a second-order formula."""
    return float(precision ** (1 / 3))


def differentiate(
    g: Callable[[Vector], Any],
    x: Vector,
    value: Any,
    box: tuple[Vector, Vector],
    is_too_long: Callable[[Derivatives], Flags],
    *,
    precision: float = EPSILON,
    first: int = 0,
) -> Derivatives:
    """Difference ``g``, which has this ``value`` at ``x``, in the variables from ``first`` on.

    ``box`` holds their bounds. A variable below 1 may be in small units, or only near zero. So its
    step begins as that of a variable of size 1, and shortens towards its own while ``is_too_long``.
    """
    lower, upper = box
    n = len(lower)
    sizes = np.abs(x[first : first + n])
    share = relative_step(precision)
    steps = np.minimum(share * np.maximum(sizes, 1.0), (upper - lower) / 4)  # two fit on one side
    shortest = share * np.maximum(sizes, _LEAST_SIZE)
    table = np.zeros((n, 3, *np.shape(value)))
    found = Derivatives(table[:, 0], table[:, 1], table[:, 2], steps)
    pending = steps.nonzero()[0]
    while len(pending):
        for j in pending.tolist():
            table[j] = _stencil(g, x, value, first + j, steps.item(j), lower[j], upper[j])
        pending = (is_too_long(found) & (steps > shortest)).nonzero()[0]
        steps[pending] = np.maximum(_SHORTENING * steps[pending], shortest[pending])
    return found


def _stencil(
    g: Callable[[Vector], Any], x: Vector, value: Any, j: int, h: float, low: float, high: float
) -> tuple[Any, Any, Any]:
    """Return the derivative in ``x[j]``, the second difference, and the gain of rounding."""
    t = x.item(j)

    def after(step: float) -> Any:
        moved = x.copy()
        moved[j] = t + step
        return g(moved)

    if low <= t - h and t + h <= high:  # central
        near = after(h)
        far = after(-h)
        derivative = (near - far) / (2 * h)
        second_difference = near + far - 2 * value
        weight = 1.0
    else:  # one-sided, away from the bound
        step = h if t - h < low else -h
        near = after(step)
        far = after(2 * step)
        derivative = (4 * near - far - 3 * value) / (2 * step)
        second_difference = far + value - 2 * near
        weight = 4.0
    return derivative, second_difference, weight * np.maximum(abs(near), abs(far)) / (2 * h)
