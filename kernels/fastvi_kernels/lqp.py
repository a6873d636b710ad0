"""The componentwise root and the correction of the logarithmic-quadratic proximal method."""

import math

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import Entries, Vector, at, clamp, helper, shard, shard_count, total_of

FLOOR = 1e-100  # entries shrink geometrically; their squares must stay out of the denormals
_FAR = 1e8  # steps: so distant a bound bends the step by less than its own rounding would
_HUGE = 1e150  # the square of a larger distance could overflow


@helper
def positive_root(a: float, p: float, c: float) -> float:
    """Return the positive root of ``a t² + p t - c``, without cancellation for either sign of p."""
    stable = abs(p) + math.sqrt(p * p + 4.0 * a * c)
    return (2.0 * c if p > 0.0 else stable) / (stable if p > 0.0 else 2.0 * a)


@kernel(reorder=True)
def lqp_root(
    out: Vector,
    x: Vector,
    slope: Entries,
    offset: Entries,
    stiffness: Entries,
    anchor: Vector,
    c: Entries,
    row_term: Vector,
    r: Entries,
    mu: float,
    lower: Entries,
    upper: Entries,
) -> float:
    """Solve the LQP equation for each entry ``t``, strictly inside its bound.

    On the orthant the equation is a quadratic in ``t``::

        slope t + offset + stiffness (t - anchor) - c row_term + r [(t - x) + mu (x - x²/t)] = 0

    Elsewhere the last term measures from the lower bound, or from the upper if there is no other,
    and the far side clips. With no bound it takes its limit, ``mu (t - x)``.

    Parameters
    ----------
    out : array, shape (n,)
        Receives the roots.
    x : array, shape (n,)
        The current iterate, inside the box.
    slope, offset : float or array, shape (n,)
        The diagonal operator ``slope t + offset``.
    stiffness : float or array, shape (n,)
        The weight of a quadratic penalty on ``t - anchor``.
    anchor : array, shape (n,)
        The centre of that penalty.
    c : float or array, shape (n,)
    row_term : array, shape (n,)
        Their product, entry by entry, is ``Aᵀλ``.
    r : float or array, shape (n,)
        The weight of the proximal term.
    mu : float
        The weight of its logarithmic part, in (0, 1).
    lower, upper : float or array, shape (n,)
        The box.

    Returns
    -------
    float
        ``‖x - out‖²`` with the weights ``r``.
    """
    count = shard_count(len(out))
    sums = np.empty(count)
    for k in prange(count):
        total = 0.0
        for i in shard(k, count, len(out)):
            weight = at(r, i)
            low = at(lower, i)
            high = at(upper, i)
            a = at(slope, i) + at(stiffness, i) + weight
            penalty = at(stiffness, i) * (x[i] - anchor[i])
            at_x = at(slope, i) * x[i] + at(offset, i) + penalty - at(c, i) * row_term[i]

            # The quadratic is in the distance from the bound.
            has_lower = low > -math.inf
            sign = 1.0 if has_lower else -1.0
            bound = low if has_lower else high
            room = sign * (x[i] - bound)
            p = sign * at_x - (a - weight * mu) * room
            root = bound + sign * max(positive_root(a, p, weight * mu * room * room), FLOOR)

            free_step = at_x / (a + weight * mu)
            is_near = room <= _FAR * abs(free_step) and room < _HUGE
            t = clamp(root if is_near else x[i] - free_step, low, high)
            out[i] = t
            total += weight * (x[i] - t) ** 2
        sums[k] = total
    return total_of(sums)


@kernel()
def lqp_correct(
    x: Vector,
    slope: Entries,
    value: Vector,
    offset: Entries,
    c: Entries,
    row_term: Vector,
    inverse_G: Entries,
    length: float,
    sigma: float,
    lower: Entries,
    upper: Entries,
) -> None:
    """Correct ``x`` in place, to ``(1 - σ) x + σ clip(x - length G⁻¹d)``.

    The direction is ``d = slope value + offset - c row_term``.

    Parameters
    ----------
    x : array, shape (n,)
        The iterate, which stays inside the box.
    slope, offset, c : float or array, shape (n,)
    value, row_term : array, shape (n,)
        The terms of the direction.
    inverse_G : float or array, shape (n,)
        The diagonal of ``G⁻¹``.
    length : float
        The length of the step.
    sigma : float
        The share ``σ`` of the projected point, in (0, 1).
    lower, upper : float or array, shape (n,)
        The box.
    """
    for i in prange(len(x)):
        d = at(slope, i) * value[i] + at(offset, i) - at(c, i) * row_term[i]
        low = at(lower, i)
        high = at(upper, i)
        projected = clamp(x[i] - length * at(inverse_G, i) * d, low, high)
        x[i] = clamp(x[i] + sigma * (projected - x[i]), low + FLOOR, high)
