"""The directions of the prediction-correction methods, and the steps along them.

A pair such as ``c, row_term`` is a matrix product in two factors, multiplied entry by entry. A
diagonal matrix passes its entries and its operand, and so costs no pass of its own.
"""

import numpy as np
from numba import prange

from .compiler.launch import kernel
from .scalars import Entries, Vector, at, clamp, shard, shard_count, total_of


@kernel()
def move_towards(w: Vector, target: Vector, length: float) -> None:
    """Correct ``w`` in place, to ``w - length (w - target)``.

    Parameters
    ----------
    w, target : array, shape (n,)
        The iterate and its prediction.
    length : float
        The length of the step, where 1 reaches the prediction.
    """
    for i in prange(len(w)):
        w[i] -= length * (w[i] - target[i])


@kernel()
def descend(w: Vector, d: Vector, length: float, lower: Entries, upper: Entries) -> None:
    """Correct ``w`` in place, to the projection of ``w - length d`` onto a box.

    Parameters
    ----------
    w, d : array, shape (n,)
        The iterate and the direction.
    length : float
        The length of the step.
    lower, upper : float or array, shape (n,)
        The box.
    """
    for i in prange(len(w)):
        w[i] = clamp(w[i] - length * d[i], at(lower, i), at(upper, i))


@kernel()
def accumulate(out: Vector, a: Entries, x: Vector) -> None:
    """Add ``a x`` to ``out``.

    Parameters
    ----------
    out, x : array, shape (n,)
    a : float or array, shape (n,)
    """
    for i in prange(len(out)):
        out[i] += at(a, i) * x[i]


@kernel(reorder=True)
def adm_direction(
    d: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
    c: Entries,
    row_term: Vector,
    beta: float,
) -> tuple[float, float, float]:
    """Find the direction ``d = Δx + β (c row_term - Fx + F_predicted)``.

    Parameters
    ----------
    d : array, shape (n,)
        Receives the direction.
    x, predicted : array, shape (n,)
        The iterate and its prediction. ``Δx`` is the first less the second.
    Fx, F_predicted : array, shape (n,)
        The operator at those two points.
    c : float or array, shape (n,)
    row_term : array, shape (n,)
        Their product, entry by entry, is the rows' share, such as ``AᵀΔλ``.
    beta : float
        The step ``β`` of the prediction.

    Returns
    -------
    moved, phi, squares : float
        ``‖Δx‖²``, ``Δx·d`` and ``‖d‖²``.
    """
    count = shard_count(len(d))
    sums = np.empty((3, count))
    for k in prange(count):
        moved = phi = squares = 0.0
        for i in shard(k, count, len(d)):
            delta = x[i] - predicted[i]
            entry = delta + beta * (at(c, i) * row_term[i] - (Fx[i] - F_predicted[i]))
            d[i] = entry
            moved += delta * delta
            phi += delta * entry
            squares += entry * entry
        sums[0, k] = moved
        sums[1, k] = phi
        sums[2, k] = squares
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])


@kernel(reorder=True)
def skewed_direction(
    d: Vector,
    x: Vector,
    predicted: Vector,
    c: Entries,
    row_term: Vector,
    r: Entries,
    inverse_r: Entries,
) -> tuple[float, float]:
    """Find the direction ``d = p / r``, with ``p = r Δx + c row_term``.

    Parameters
    ----------
    d : array, shape (n,)
        Receives the direction.
    x, predicted : array, shape (n,)
        The iterate and its prediction. ``Δx`` is the first less the second.
    c : float or array, shape (n,)
    row_term : array, shape (n,)
        Their product, entry by entry, is the rows' share, such as ``AᵀΔλ``.
    r, inverse_r : float or array, shape (n,)
        The diagonal of G for these variables, and that of its inverse.

    Returns
    -------
    phi, squares : float
        ``Δx·p``, and ``d·p``, which is ``‖d‖²`` in the G-norm.
    """
    count = shard_count(len(d))
    sums = np.empty((2, count))
    for k in prange(count):
        phi = squares = 0.0
        for i in shard(k, count, len(d)):
            delta = x[i] - predicted[i]
            p = at(r, i) * delta + at(c, i) * row_term[i]
            entry = p * at(inverse_r, i)
            d[i] = entry
            phi += delta * p
            squares += entry * p
        sums[0, k] = phi
        sums[1, k] = squares
    return total_of(sums[0]), total_of(sums[1])


@kernel(reorder=True)
def subproblem_error(
    error: Vector,
    x: Vector,
    predicted: Vector,
    Fx: Vector,
    F_predicted: Vector,
) -> tuple[float, float, float]:
    """Find ``F_predicted - Fx``, the error of a prediction that kept F at its old value.

    Parameters
    ----------
    error : array, shape (n,)
        Receives the error.
    x, predicted : array, shape (n,)
        The iterate and its prediction. ``Δx`` is the first less the second.
    Fx, F_predicted : array, shape (n,)
        The operator at those two points.

    Returns
    -------
    moved, cross, squares : float
        ``‖Δx‖²``, ``Δx·error`` and ``‖error‖²``.
    """
    count = shard_count(len(error))
    sums = np.empty((3, count))
    for k in prange(count):
        moved = cross = squares = 0.0
        for i in shard(k, count, len(error)):
            delta = x[i] - predicted[i]
            entry = F_predicted[i] - Fx[i]
            error[i] = entry
            moved += delta * delta
            cross += delta * entry
            squares += entry * entry
        sums[0, k] = moved
        sums[1, k] = cross
        sums[2, k] = squares
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])


@kernel(reorder=True)
def note_move(last_x: Vector, last_Fx: Vector, x: Vector, Fx: Vector) -> tuple[float, float, float]:
    """Return ``‖x - last_x‖²``, ``‖Fx - last_Fx‖²`` and ``‖x‖²``, and keep the new two."""
    count = shard_count(len(x))
    sums = np.empty((3, count))
    for k in prange(count):
        moved = changed = size = 0.0
        for i in shard(k, count, len(x)):
            moved += (x[i] - last_x[i]) ** 2
            changed += (Fx[i] - last_Fx[i]) ** 2
            size += x[i] ** 2
            last_x[i] = x[i]
            last_Fx[i] = Fx[i]
        sums[0, k] = moved
        sums[1, k] = changed
        sums[2, k] = size
    return total_of(sums[0]), total_of(sums[1]), total_of(sums[2])


@kernel(reorder=True)
def momentum_test(x: Vector, new_x: Vector, last_new_x: Vector) -> tuple[float, float]:
    """Return ``‖Δ‖²`` and ``Δ·(new_x - last_new_x)``, for the gradient step ``Δ = x - new_x``."""
    count = shard_count(len(x))
    sums = np.empty((2, count))
    for k in prange(count):
        step = uphill = 0.0
        for i in shard(k, count, len(x)):
            step += (x[i] - new_x[i]) ** 2
            uphill += (x[i] - new_x[i]) * (new_x[i] - last_new_x[i])
        sums[0, k] = step
        sums[1, k] = uphill
    return total_of(sums[0]), total_of(sums[1])


@kernel()
def add_momentum(x: Vector, last_new_x: Vector, new_x: Vector, momentum: float) -> None:
    """Set ``x = new_x + momentum (new_x - last_new_x)``, and then ``last_new_x = new_x``."""
    for i in prange(len(x)):
        x[i] = new_x[i] + momentum * (new_x[i] - last_new_x[i])
        last_new_x[i] = new_x[i]
