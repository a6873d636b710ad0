"""The predictions of the variables and of the multipliers, each in one pass.

A pair such as ``c, pull`` is a matrix product in two factors, multiplied entry by entry. A
diagonal matrix passes its entries and its operand, and so costs no pass of its own.
"""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import (
    Entries,
    Vector,
    at,
    clamp,
    shard,
    shard_count,
    total_of,
)


@kernel()
def forward_step(
    out: Vector,
    x: Vector,
    Fx: Vector,
    c: Entries,
    pull: Vector,
    beta: float,
    lower: Entries,
    upper: Entries,
) -> None:
    """``out = clip(x - β (Fx - c pull))``."""
    for i in prange(len(out)):
        step = x[i] - beta * (Fx[i] - at(c, i) * pull[i])
        out[i] = clamp(step, at(lower, i), at(upper, i))


@kernel(reorder=True)
def resolvent(
    out: Vector,
    x: Vector,
    c: Entries,
    pull: Vector,
    N: Entries,
    offset: Entries,
    inverse: Entries,
    lower: Entries,
    upper: Entries,
) -> float:
    """``out = clip(inverse (N x - offset + c pull))``. Returns ``‖x - out‖²_N``."""
    sums = np.empty(shard_count(len(out)))
    for k in prange(len(sums)):
        total = 0.0
        for i in shard(k, len(sums), len(out)):
            free = at(inverse, i) * (at(N, i) * x[i] - at(offset, i) + at(c, i) * pull[i])
            t = clamp(free, at(lower, i), at(upper, i))
            out[i] = t
            total += at(N, i) * (x[i] - t) ** 2
        sums[k] = total
    return total_of(sums)


@kernel(reorder=True)
def multiplier_step(
    predicted: Vector,
    change: Vector,
    multipliers: Vector,
    Ax: Vector,
    beta: float,
    lb: Entries,
    ub: Entries,
) -> float:
    """``λ̃ = β (clip(v, lb, ub) - v)`` with ``v = A x̃ - λ/β``; also ``Δλ``. Returns ``‖Δλ‖²``."""
    sums = np.empty(shard_count(len(predicted)))
    for k in prange(len(sums)):
        total = 0.0
        for i in shard(k, len(sums), len(predicted)):
            # The same value, arranged so that Δλ is exact when it is far smaller than λ.
            delta = clamp(multipliers[i], beta * (Ax[i] - at(ub, i)), beta * (Ax[i] - at(lb, i)))
            change[i] = delta
            predicted[i] = multipliers[i] - delta
            total += delta * delta
        sums[k] = total
    return total_of(sums)


@kernel()
def penalised_multipliers(
    out: Vector,
    multipliers: Entries,
    H: Entries,
    a: Entries,
    x: Vector,
    b: Entries,
    y: Vector,
    rhs: Entries,
) -> None:
    """``out = λ - H (a x + b y - rhs)``."""
    for i in prange(len(out)):
        out[i] = at(multipliers, i) - at(H, i) * (at(a, i) * x[i] + at(b, i) * y[i] - at(rhs, i))


@kernel(reorder=True)
def coupled_multipliers(
    out: Vector,
    multipliers: Vector,
    H: Entries,
    tau: float,
    a: Entries,
    x: Vector,
    new_x: Vector,
    b: Entries,
    y: Vector,
    new_y: Vector,
    rhs: Entries,
) -> tuple[float, float, float, float, float]:
    """``out = λ - τ H e``, with ``e = a new_x + b new_y - rhs``.

    With ``u = a (x - new_x)`` and ``v = b (y - new_y)``, returns the H-products ee, eu, ev, uu, vv.
    """
    count = shard_count(len(out))
    sums = np.empty((5, count))
    for k in prange(count):
        ee = eu = ev = uu = vv = 0.0
        for i in shard(k, count, len(out)):
            e = at(a, i) * new_x[i] + at(b, i) * new_y[i] - at(rhs, i)
            u, v, h = at(a, i) * (x[i] - new_x[i]), at(b, i) * (y[i] - new_y[i]), at(H, i)
            out[i] = multipliers[i] - tau * h * e
            ee += h * e * e
            eu += h * e * u
            ev += h * e * v
            uu += h * u * u
            vv += h * v * v
        sums[0, k] = ee
        sums[1, k] = eu
        sums[2, k] = ev
        sums[3, k] = uu
        sums[4, k] = vv
    return (
        total_of(sums[0]),
        total_of(sums[1]),
        total_of(sums[2]),
        total_of(sums[3]),
        total_of(sums[4]),
    )
