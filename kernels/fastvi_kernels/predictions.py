"""The predictions of the variables and of the multipliers, each in one pass.

A pair such as ``c, row_term`` is a matrix product in two factors, multiplied entry by entry. A
diagonal matrix passes its entries and its operand, and so costs no pass of its own.
"""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import Entries, Vector, at, clamp, shard, shard_count, total_of


@kernel()
def forward_step(
    out: Vector,
    x: Vector,
    Fx: Vector,
    c: Entries,
    row_term: Vector,
    beta: float,
    lower: Entries,
    upper: Entries,
) -> None:
    """Take the projected step ``out = clip(x - β (Fx - c row_term))``.

    Parameters
    ----------
    out : array, shape (n,)
        Receives the prediction.
    x, Fx : array, shape (n,)
        The iterate, and the operator there.
    c : float or array, shape (n,)
    row_term : array, shape (n,)
        Their product, entry by entry, is ``Aᵀλ``.
    beta : float
        The step ``β``.
    lower, upper : float or array, shape (n,)
        The box.
    """
    for i in prange(len(out)):
        step = x[i] - beta * (Fx[i] - at(c, i) * row_term[i])
        out[i] = clamp(step, at(lower, i), at(upper, i))


@kernel(reorder=True)
def resolvent(
    out: Vector,
    x: Vector,
    c: Entries,
    row_term: Vector,
    N: Entries,
    offset: Entries,
    inverse: Entries,
    lower: Entries,
    upper: Entries,
) -> float:
    """Solve a diagonal proximal subproblem: ``out = clip(inverse (N x - offset + c row_term))``.

    Parameters
    ----------
    out : array, shape (n,)
        Receives the prediction.
    x : array, shape (n,)
        The iterate.
    c : float or array, shape (n,)
    row_term : array, shape (n,)
        Their product, entry by entry, is ``Aᵀλ``.
    N : float or array, shape (n,)
        The weight of the proximal term.
    offset, inverse : float or array, shape (n,)
        For the operator ``M x + q``, these are ``q`` and ``1 / (M + N)``.
    lower, upper : float or array, shape (n,)
        The box.

    Returns
    -------
    float
        ``‖x - out‖²`` with the weights ``N``.
    """
    count = shard_count(len(out))
    sums = np.empty(count)
    for k in prange(count):
        total = 0.0
        for i in shard(k, count, len(out)):
            free = at(inverse, i) * (at(N, i) * x[i] - at(offset, i) + at(c, i) * row_term[i])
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
    """Predict the multipliers ``λ̃ = β (clip(v, lb, ub) - v)``, with ``v = A x - λ/β``.

    Parameters
    ----------
    predicted, change : array, shape (m,)
        Receive ``λ̃`` and ``Δλ = λ - λ̃``.
    multipliers, Ax : array, shape (m,)
        ``λ``, and the values of the rows.
    beta : float
        The step ``β``.
    lb, ub : float or array, shape (m,)
        The bounds of the rows.

    Returns
    -------
    float
        ``‖Δλ‖²``.
    """
    count = shard_count(len(predicted))
    sums = np.empty(count)
    for k in prange(count):
        total = 0.0
        for i in shard(k, count, len(predicted)):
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
    """Set ``out = λ - H (a x + b y - rhs)``. Each has one entry for each row."""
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
    """Predict the multipliers ``out = λ - τ H e``, with ``e = a new_x + b new_y - rhs``.

    Every vector has one entry for each row.

    Returns
    -------
    ee, eu, ev, uu, vv : float
        Products with the weights ``H`` of ``e``, ``u = a (x - new_x)`` and ``v = b (y - new_y)``.
    """
    count = shard_count(len(out))
    sums = np.empty((5, count))
    for k in prange(count):
        ee = eu = ev = uu = vv = 0.0
        for i in shard(k, count, len(out)):
            e = at(a, i) * new_x[i] + at(b, i) * new_y[i] - at(rhs, i)
            u = at(a, i) * (x[i] - new_x[i])
            v = at(b, i) * (y[i] - new_y[i])
            h = at(H, i)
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
