"""The componentwise root and the correction of the logarithmic-quadratic proximal method."""

import math

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import (
    Entries,
    Vector,
    at,
    clamp,
    helper,
    shard,
    shard_count,
    total_of,
)

FLOOR = 1e-100  # entries shrink geometrically; their squares must stay out of the denormals
_FAR = 1e8  # steps: so distant a bound bends the step by less than its own rounding would


@helper
def positive_root(a: float, p: float, c: float) -> float:
    """Of ``a t² + p t - c``, without cancellation for either sign of ``p``."""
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
    pull: Vector,
    r: Entries,
    mu: float,
    lower: Entries,
    upper: Entries,
) -> float:
    """Solve for ``t`` inside the box, and return ``‖x - t‖²_r``. On the orthant, that is

    ``slope t + offset + stiffness (t - anchor) - c pull + r [(t - x) + mu (x - x²/t)] = 0``.

    Elsewhere the last term measures from the lower bound, or from the upper if there is no other,
    and the far side clips. With no bound it takes its limit, ``mu (t - x)``.
    """
    sums = np.empty(shard_count(len(out)))
    for k in prange(len(sums)):
        total = 0.0
        for i in shard(k, len(sums), len(out)):
            ri, stiff, low, high = at(r, i), at(stiffness, i), at(lower, i), at(upper, i)
            a = at(slope, i) + stiff + ri
            force = (
                at(slope, i) * x[i]
                + at(offset, i)
                + stiff * (x[i] - anchor[i])
                - at(c, i) * pull[i]
            )
            sign, bound = (1.0, low) if low > -math.inf else (-1.0, high)
            room = sign * (x[i] - bound)
            p = sign * force - (a - ri * mu) * room
            t = bound + sign * max(positive_root(a, p, ri * mu * room * room), FLOOR)
            unbent = force / (a + ri * mu)
            t = clamp(
                t if room <= _FAR * abs(unbent) and room < 1e150 else x[i] - unbent, low, high
            )
            out[i] = t
            total += ri * (x[i] - t) ** 2
        sums[k] = total
    return total_of(sums)


@kernel()
def lqp_correct(
    x: Vector,
    slope: Entries,
    value: Vector,
    offset: Entries,
    c: Entries,
    pull: Vector,
    inverse_G: Entries,
    length: float,
    sigma: float,
    lower: Entries,
    upper: Entries,
) -> None:
    """``x = (1 - σ) x + σ clip(x - length G⁻¹d)``, with ``d = slope value + offset - c pull``."""
    for i in prange(len(x)):
        d = at(slope, i) * value[i] + at(offset, i) - at(c, i) * pull[i]
        low, high = at(lower, i), at(upper, i)
        projected = clamp(x[i] - length * at(inverse_G, i) * d, low, high)
        x[i] = clamp(x[i] + sigma * (projected - x[i]), low + FLOOR, high)
