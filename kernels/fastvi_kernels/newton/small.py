"""Small dense problems on boxes, from their data to a checked answer in one call.

The steps are those of the module ``active_set``, and the check is that of ``stopping``.
"""

from typing import Annotated, Any

import numpy as np
from numba import prange
from numba.extending import overload

from ..compiler.compilation import reordered
from ..compiler.launch import TASK, kernel
from ..linalg.rows import add_dense_absolute
from ..measures.stopping import entry_sizes, overall_sizes, relative_entries
from ..scalars import TASK_SHARDS, Indices, Table, Vector, borrowing_helper, clamp, shard_ends, span
from .active_set import (
    MOST_STEPS,
    SHIFT,
    begin,
    gather,
    guess_active,
    solve_on,
    step,
    value_and_force,
)

UNSOLVED = -1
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


@overload(solve_on, jit_options={"_nrt": False, "forceinline": True})
def _compile_solve_on(system: Any, targets: Any, free: Any) -> Any:
    def solve(system: Any, targets: Any, free: Any) -> None:
        _solve_on(system, targets, free)

    return solve


@borrowing_helper
def _solve_on(system: Any, targets: Vector, free: Any) -> None:
    w, Q, K, p, part, rhs, shift, chosen = system
    count = 0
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
    """That of the stopping test, without any allowance for rounding."""
    K, row_sums, (pairs, sizes, magnitudes, terms) = known
    for i in range(len(w)):
        pairs[0, i], pairs[1, i] = value_and_force(w, Q, i, n)
        pairs[2, i], pairs[3, i] = lower[i], upper[i]
    overall = overall_sizes(magnitudes, pairs, 0.0, p, row_sums, n)
    for i in span(0, len(w)):
        terms[i] = abs(p[i])
    add_dense_absolute(terms, K, magnitudes, False)
    entry_sizes(sizes, magnitudes, terms, row_sums, n, overall)
    relative_entries(terms, pairs, sizes, 0.0, n)
    worst = 0.0
    for i in span(0, len(w)):
        worst = max(worst, terms[i])
    return worst


@borrowing_helper
def _measure(K: Vector, n: int, shift: Vector, row_sums: Vector) -> None:
    """Fill ``shift``, and ``row_sums`` as the stopping test has them."""
    largest = 0.0
    for i in span(0, len(K)):
        total = 0.0
        for j in span(0, n):
            total += abs(K[i, j])
            largest = max(largest, abs(K[i, j]))
        row_sums[i] = total
    for i in span(0, len(K)):
        shift[i] = SHIFT * (largest or 1.0)


@borrowing_helper
def _solve(
    K: Vector, part: Vector, vectors: Any, marks: Any, trace: Vector, n: int, tols: Any
) -> Any:
    """Return the steps, the residuals of the start and the answer, and the relative one."""
    w, p, lower, upper, Q, targets, rhs, shift, row_sums, spare = vectors
    free, sides, chosen = marks
    tol, relative_tol = tols
    system = w, Q, K, p, part, rhs, shift, chosen
    guess = targets, free, sides
    unknowns = w, Q, lower, upper, n
    _measure(K, n, shift, row_sums)
    _evaluate(Q, K, w, p)
    first, progress = begin(guess, unknowns)
    residual = first
    for steps in range(MOST_STEPS + 1):
        if residual <= tol:
            for i in span(0, n):
                w[i] = clamp(w[i], lower[i], upper[i])
            _evaluate(Q, K, w, p)
            residual = guess_active(*guess, *unknowns, progress.allowed)[0]
            relative = _relative_residual(w, Q, p, lower, upper, n, (K, row_sums, spare))
            if residual <= tol and relative <= relative_tol:
                return steps, first, residual, relative
        if residual == np.inf or not progress.allowed or steps == MOST_STEPS:
            break
        residual, progress = step(system, guess, unknowns, progress, False, n == len(w))
        for i in span(0, trace.shape[1]):
            trace[steps, i] = w[i]
    return UNSOLVED, first, residual, np.inf


@reordered
def _solve_range(
    start: int,
    stop: int,
    steps: Indices,
    residuals: Table,
    trace: Table,
    w: Table,
    K: Annotated[Vector, 3],
    p: Table,
    bounds: Annotated[Vector, 3],
    n: int,
    tol: float,
    relative_tol: float,
) -> None:
    size = w.shape[1]
    # Copies, since views of the arguments would make the threads share a reference count.
    own, part, v = np.empty((size, size)), np.empty((size, size)), np.empty((16, size))
    spare = v[9:13], v[13:15], v[6], v[15]
    vectors = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], spare
    marks = np.empty(size, np.bool_), np.empty(size, np.int8), np.empty(size, np.int64)
    for k in span(start, stop):
        matrix, box, check = k * _u(len(K) > 1), k * _u(len(bounds) > 1), 0.0
        for i in span(0, size):
            v[1, i], v[2, i], v[3, i] = p[k, i], bounds[box, 0, i], bounds[box, 1, i]
            v[0, i] = clamp(w[k, i], v[2, i], v[3, i]) if i < _u(n) else w[k, i]
            check += abs(p[k, i])
            for j in span(0, size):
                own[i, j] = K[matrix, i, j]
                check += abs(own[i, j])
        steps[k] = UNSOLVED
        if check < np.inf:
            outcome = _solve(own, part, vectors, marks, trace, n, (tol, relative_tol))
            steps[k], residuals[k, 0], residuals[k, 1], residuals[k, 2] = outcome
            for i in span(0, size):
                w[k, i] = v[0, i]


@kernel(cost=TASK)
def solve_small(
    steps: Indices,
    residuals: Table,
    trace: Table,
    w: Table,
    K: Annotated[Vector, 3],
    p: Table,
    bounds: Annotated[Vector, 3],
    n: int,
    tol: float,
    relative_tol: float,
) -> None:
    """Problem k is ``K[k] w + p[k]`` within ``bounds[k]``, from the start ``w[k]``.

    A first axis of 1 in K or in the bounds serves all. Entries that are not finite leave a problem
    unsolved. ``residuals[k]`` gets that of the start, that of the answer, and its relative one.
    Unless it is empty, ``trace`` gets the iterates of a single problem.
    """
    shards = min(len(steps), TASK_SHARDS)
    for k in prange(shards):
        start, stop = shard_ends(k, shards, len(steps))
        _solve_range(start, stop, steps, residuals, trace, w, K, p, bounds, n, tol, relative_tol)
