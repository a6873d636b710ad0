"""Second-order differences that stay within bounds, for gradients of costs and constraints."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.scalars import Flags, Vector

EPSILON = 2.0**-52
SINGLE_EPSILON = 2.0**-23
_SHORTENING = 1e-3  # the factor on a step that is too long
_LEAST_SIZE = 1e-10  # the size assumed of a variable at zero, so that shortening ends


class Derivatives(NamedTuple):
    """The outcome of ``differentiate``.

    Each array is indexed first by the variable, and then as the function's value is.
    """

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

    Several functions are differenced at once if ``x`` has a column for each, and ``value`` a row.
    """
    lower, upper = box
    own = x[first : first + len(lower)]
    sizes = np.abs(own)
    share = relative_step(precision)
    # With at most a quarter of the interval, two steps always fit on one side.
    steps = np.minimum(share * np.maximum(sizes, 1.0), (upper - lower) / 4)
    shortest = share * np.maximum(sizes, _LEAST_SIZE)
    near, far = np.full((2, len(own), *np.shape(value)), value)
    is_pending = steps != 0.0
    while True:
        # Central where there is room, and otherwise one-sided, away from the bound.
        fits_behind = lower <= own - steps
        is_central = fits_behind & (own + steps <= upper)
        step = np.where(fits_behind & ~is_central, -steps, steps)
        near_places = own + step
        far_places = own + np.where(is_central, -1.0, 2.0) * step
        for j in np.flatnonzero(is_pending.reshape(len(own), -1).any(axis=1)).tolist():
            near[j] = g(_moved(x, first + j, near_places[j]))
            far[j] = g(_moved(x, first + j, far_places[j]))
        found = _derivatives(value, near, far, step, is_central)
        is_pending = is_too_long(found) & (steps > shortest)
        if not is_pending.any():
            return found
        steps = np.where(is_pending, np.maximum(_SHORTENING * steps, shortest), steps)


def _moved(x: Vector, j: int, place: Any) -> Vector:
    moved = x.copy()
    moved[j] = place
    return moved


def _derivatives(
    value: Any, near: Vector, far: Vector, step: Vector, is_central: Flags
) -> Derivatives:
    """Apply the central or the one-sided formula to the values of the function.

    ``near`` is the value after one step, and ``far`` that after one step back or two ahead.
    """
    shape = step.shape + (1,) * (near.ndim - step.ndim)
    is_central = is_central.reshape(shape)
    span = np.where(step, 2.0 * step, np.inf).reshape(shape)  # a fixed variable gets 0
    near_change = near - value
    far_change = far - value
    gradients = np.where(is_central, near - far, 4.0 * near_change - far_change) / span
    second_differences = far_change + np.where(is_central, near_change, -2.0 * near_change)
    amplification = np.where(is_central, 1.0, 4.0) / np.abs(span)
    rounding = amplification * np.maximum(np.abs(near), np.abs(far))
    return Derivatives(gradients, second_differences, rounding, np.abs(step))
