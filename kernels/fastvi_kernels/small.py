"""Small dense problems on boxes, from their data to a checked answer in one call.

The steps are those of the active-set stage, and the check is the stopping test's quick one.
"""

from typing import Any

import numpy as np

from .active_set import MOST_STEPS, SHIFT, UNGUESSED, gather, guess_active, settling
from .launch import tasks
from .residuals import box_residual
from .scalars import Indices, Vector, borrowing_helper, clamp, span
from .sizes import BEYOND_DOUBT, EXACT, active_data, explained_sizes, extents

UNSOLVED = -1
_box_residual: Any = box_residual.__dict__["serial"]
_u: Any = np.uint64


@borrowing_helper
def _evaluate(Q: Vector, K: Vector, w: Vector, p: Vector) -> None:
    for i in span(0, len(w)):
        total = 0.0
        for j in span(0, len(w)):
            total += K[i, j] * w[j]
        Q[i] = total + p[i]


@borrowing_helper
def _eliminate(part: Vector, rhs: Vector, count: int) -> None:
    """Gauss's, with row pivoting. At these sizes a call of LAPACK costs more than the work."""
    for k in span(0, count):
        top = k
        for i in span(k, count):
            top = i if abs(part[i, k]) > abs(part[top, k]) else top
        if top != k:
            for j in span(k, count):
                part[k, j], part[top, j] = part[top, j], part[k, j]
            rhs[k], rhs[top] = rhs[top], rhs[k]
        part[k, k] = inverse = 1.0 / part[k, k]
        for i in span(k + _u(1), count):
            factor = part[i, k] * inverse
            for j in span(k + _u(1), count if factor else 0):
                part[i, j] -= factor * part[k, j]
            rhs[i] -= factor * rhs[k]
    for back in range(count - 1, -1, -1):
        k = _u(back)
        rhs[k] *= part[k, k]
        for i in span(0, k):
            rhs[i] -= part[i, k] * rhs[k]


@borrowing_helper
def _step(w: Vector, Q: Vector, K: Vector, p: Vector, guess: Any, scratch: Any) -> None:
    (targets, free), (part, rhs, shift, chosen), count = guess, scratch, 0
    for i in span(0, len(w)):
        w[i], chosen[_u(count)] = w[i] if free[i] else targets[i], i
        count += free[i]
    for a in span(0, count):
        i = _u(chosen[a])
        rhs[a] = targets[i] - p[i]
        for j in span(0, len(w)):
            rhs[a] -= K[i, j] * w[j]
    gather(part, K, shift, chosen[:count])
    _eliminate(part, rhs, count)
    for a in span(0, count):
        w[_u(chosen[a])] += rhs[a]
    _evaluate(Q, K, w, p)


@borrowing_helper
def _relative_residual(
    w: Vector, Q: Vector, p: Vector, lower: Vector, upper: Vector, n: int, known: Any
) -> Any:
    """In the sizes of ``Sizes.unweighted``."""
    slope, start, row_sizes, (values, forces, value_units, force_units) = known
    for i in range(len(w)):
        values[i], forces[i] = (w[i], Q[i]) if i < n else (Q[i], w[i])
    extent, largest_force, offsets = extents(values[:n], forces, p, row_sizes)
    prices = extents(values[n:], forces[n:], p, row_sizes[n:])[1]
    rate = extent, max(largest_force, offsets, prices) or 1.0
    held, driven, smallest = active_data(values, forces, p, lower, upper, row_sizes, *rate)
    length, force, _, _ = explained_sizes(
        extent, offsets, prices, held, driven, smallest, slope, start, 1.0, True
    )
    for i in range(len(w)):
        value_units[i], force_units[i] = length * row_sizes[i], force / row_sizes[i]
    pairs = values, forces, lower, upper, value_units, force_units
    return _box_residual(0, len(w), values, *pairs)[0]


@borrowing_helper
def _measure(K: Vector, w: Vector, n: int, shift: Vector, row_sizes: Vector) -> tuple[float, float]:
    """Fills ``shift`` and ``row_sizes``. Returns the largest entries of M and of x."""
    slope = start = largest = 0.0
    for i in span(0, len(w)):
        top = 0.0
        for j in span(0, n):
            top = max(top, abs(K[i, j]))
        row_sizes[i], largest = top or 1.0, max(largest, top)
        if i < _u(n):
            row_sizes[i], slope, start = 1.0, largest, max(start, abs(w[i]))
    for i in span(0, len(w)):
        shift[i] = SHIFT * (largest or 1.0)
    return slope, start


@borrowing_helper
def _solve(K: Vector, part: Vector, vectors: Any, marks: Any, n: int, tols: Any) -> Any:
    """Returns the steps, the residual of the start and that of the answer."""
    w, p, lower, upper, Q, targets, rhs, shift, row_sizes, spare = vectors
    free, sides, chosen = marks
    size, (tol, relative_tol) = len(w), tols
    slope, start = _measure(K, w, n, shift, row_sizes)
    _evaluate(Q, K, w, p)
    first, _ = guess_active(targets, free, sides, w, Q, lower, upper, n, size)
    residual, changes, fewest, waited, most_changes = first, 0, size + 1, 0, size
    for steps in range(MOST_STEPS + 1):
        if residual <= EXACT * tol:
            for i in span(0, n):
                w[i] = clamp(w[i], lower[i], upper[i])
            _evaluate(Q, K, w, p)
            residual = guess_active(targets, free, sides, w, Q, lower, upper, n, most_changes)[0]
            known = slope, start, row_sizes, spare
            relative = _relative_residual(w, Q, p, lower, upper, n, known)
            if residual <= EXACT * tol and relative <= BEYOND_DOUBT * relative_tol:
                return steps, first, residual
        fewest, waited, goes_on = settling(changes if steps else fewest, fewest, waited)
        if residual == np.inf or not (goes_on or (changes and n == size)):
            break
        _step(w, Q, K, p, (targets, free), (part, rhs, shift, chosen))
        # Murty's rule, one change at a time, ends a cycle where M is positive definite.
        most_changes = size if goes_on else 1
        residual, changes = guess_active(targets, free, sides, w, Q, lower, upper, n, most_changes)
    return UNSOLVED, first, residual


@tasks
def solve_small(
    start: int,
    stop: int,
    steps: Indices,
    residuals: Vector,
    w: Vector,
    K: Vector,
    p: Vector,
    bounds: Vector,
    n: int,
    tol: float,
    relative_tol: float,
) -> None:
    """Problem k is ``K[k] w + p[k]`` within ``bounds[k]``, from the start ``w[k]``.

    A first axis of 1 in K or in the bounds serves all. Entries that are not finite leave a problem
    unsolved. ``residuals[k]`` gets that of the start, and that of the answer.
    """
    size = w.shape[1]
    # Copies, since views of the arguments would make the threads share a reference count.
    own, part, v = np.empty((size, size)), np.empty((size, size)), np.empty((12, size))
    vectors = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], (v[6], v[9], v[10], v[11])
    marks = np.empty(size, np.bool_), np.empty(size, np.int8), np.empty(size, np.int64)
    for k in span(start, stop):
        matrix, box, check = k * _u(len(K) > 1), k * _u(len(bounds) > 1), 0.0
        for i in span(0, size):
            v[1, i], v[2, i], v[3, i] = p[k, i], bounds[box, 0, i], bounds[box, 1, i]
            v[0, i] = clamp(w[k, i], v[2, i], v[3, i]) if i < _u(n) else w[k, i]
            marks[1][i], check = UNGUESSED, check + abs(p[k, i])
            for j in span(0, size):
                own[i, j] = K[matrix, i, j]
                check += abs(own[i, j])
        steps[k] = UNSOLVED
        if check < np.inf:
            outcome = _solve(own, part, vectors, marks, n, (tol, relative_tol))
            steps[k], residuals[k, 0], residuals[k, 1] = outcome
            for i in span(0, size):
                w[k, i] = v[0, i]
