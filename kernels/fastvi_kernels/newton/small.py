"""Small dense problems on boxes, from their data to a checked answer in one call.

The loop is that of the module ``active_set``, and the check is that of ``stopping``. Until they are
in the cache, Python runs them around the same compiled sums, and so to the same bits.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import prange, types
from numba.extending import overload_method
from numpy.typing import NDArray

from ..compiler.compilation import reordered
from ..compiler.exact import borrowing, borrowing_reordered, exact_helper, patient
from ..compiler.launch import TASK, kernel
from ..linalg.rows import add_dense_absolute
from ..measures.stopping import entry_sizes, overall_sizes, relative_entries
from ..scalars import (
    TASK_SHARDS,
    Flags,
    Indices,
    Table,
    Vector,
    clamp,
    from_magnitude,
    helper,
    magnitude,
    shard_ends,
    span,
)
from .active_set import MOST_STEPS, SHIFT, Progress, begin, iterate, value_and_dual

UNSOLVED = -1
UNSTARTED: Progress = 0, 0, 0, 0
# The rows of a problem's vectors. The first four are the stopping test's pairs, and the caller
# fills those with public names.
_VALUES, _DUALS, LOWER, UPPER, W, P = range(6)
_Q, _TARGETS, _RHS, _ROW_SUMS, _ANSWER, _ANSWER_Q, _MAGNITUDES, _TERMS, _SIZES = range(6, 15)
_VECTORS = _SIZES + 2
_FIRST, _LAST, _RELATIVE, _SHIFT = range(4)  # three residuals, and the shift of the diagonal
_NUMBERS = 4
_LONG_ROW = 12  # entries, from which a vectorised loop is worth setting up
_u: Any = np.uint64
_INLINED = {"_nrt": False, "forceinline": True}

# K, room for its free part, the vectors, the numbers, which are free, the sides, and a list.
Arrays = tuple[Table, Table, Table, Vector, Flags, NDArray[np.int8], Indices]


class _Problem(NamedTuple):
    """What ``iterate`` calls its system. numba learns of its two methods below."""

    arrays: Arrays
    n: int
    tol: float
    relative_tol: float

    def solve_on(self, targets: Vector, free: Flags) -> bool:
        return bool(_solve_on(self.arrays, targets, free))

    def review(self, residual: float, changes: int, had_settled: bool) -> bool:
        return residual <= self.tol and bool(_passes(*self))


@borrowing_reordered
def _evaluate(Q: Vector, K: Table, w: Vector, p: Vector) -> None:
    for i in span(0, len(w)):
        total = 0.0
        for j in span(0, len(w)):
            total += K[i, j] * w[j]
        Q[i] = total + p[i]


@exact_helper
def _eliminate(part: Table, rhs: Vector, count: int) -> None:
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
            j = k + _u(1)
            if _u(count) - j >= _LONG_ROW:
                for column in span(j, count if factor else 0):
                    part[i, column] -= factor * part[k, column]
            else:
                while j < _u(count):
                    part[i, j] -= factor * part[k, j]
                    j += _u(1)
            rhs[i] -= factor * rhs[k]
    for back in range(count - 1, -1, -1):
        k = _u(back)
        rhs[k] *= part[k, k]
        for i in span(0, k):
            rhs[i] -= part[i, k] * rhs[k]


@exact_helper
def _solve_on(arrays: Arrays, targets: Vector, free: Flags) -> bool:
    K, part, vectors, numbers, _, _, chosen = arrays
    w, p, Q, rhs = vectors[W], vectors[P], vectors[_Q], vectors[_RHS]
    count, has_moved = 0, False
    for i in span(0, len(w)):
        value = w[i] if free[i] else targets[i]
        has_moved |= value != w[i]
        w[i] = value
        chosen[_u(count)] = i
        count += free[i]
    if has_moved:
        _evaluate(Q, K, w, p)
    for a in span(0, count):
        i = _u(chosen[a])
        rhs[a] = targets[i] - Q[i]
        for b in span(0, count):
            part[a, b] = K[i, _u(chosen[b])]
        part[a, a] += numbers[_SHIFT]
    _eliminate(part, rhs, count)
    for a in span(0, count):
        w[_u(chosen[a])] += rhs[a]
    _evaluate(Q, K, w, p)
    return True


@exact_helper
def _passes(arrays: Arrays, n: int, tol: float, relative_tol: float) -> bool:
    """Apply the stopping test to ``w``, clipped to its bounds, with no allowance for rounding."""
    K, _, vectors, numbers, _, _, _ = arrays
    size = len(K)
    p, lower, upper = vectors[P], vectors[LOWER], vectors[UPPER]
    w, row_sums = vectors[_ANSWER], vectors[_ROW_SUMS]
    magnitudes, terms = vectors[_MAGNITUDES], vectors[_TERMS]
    pairs, sizes = vectors[:W], vectors[_SIZES:]
    has_moved = False
    for i in range(size):
        w[i] = clamp(vectors[W, i], lower[i], upper[i]) if i < n else vectors[W, i]
        has_moved |= w[i] != vectors[W, i]
    Q = vectors[_ANSWER_Q if has_moved else _Q]
    if has_moved:
        _evaluate(Q, K, w, p)

    residual = 0.0
    for i in range(size):
        value, dual = value_and_dual(w, Q, i, n)
        residual = max(residual, abs(clamp(dual, value - upper[i], value - lower[i])))
        pairs[_VALUES, i], pairs[_DUALS, i] = value, dual
        terms[i] = abs(p[i])
    overall = overall_sizes(magnitudes, pairs, 0.0, p, row_sums, n)
    add_dense_absolute(terms, K, magnitudes, False)
    entry_sizes(sizes, magnitudes, terms, row_sums, n, overall)
    relative_entries(terms, pairs, sizes, 0.0, n)
    relative = 0.0
    for i in span(0, size):
        relative = max(relative, terms[i])
    if not (residual <= tol and relative <= relative_tol):
        return False
    numbers[_LAST] = residual
    numbers[_RELATIVE] = relative
    return True


@overload_method(types.NamedTuple, "solve_on", jit_options=_INLINED)
def _attach_solve_on(problem: Any, targets: Any, free: Any) -> Any:
    def solve_on(problem: Any, targets: Any, free: Any) -> Any:
        return _solve_on(problem.arrays, targets, free)

    return solve_on if problem.instance_class is _Problem else None


@overload_method(types.NamedTuple, "review", jit_options=_INLINED)
def _attach_review(problem: Any, residual: Any, changes: Any, had_settled: Any) -> Any:
    def review(problem: Any, residual: Any, changes: Any, had_settled: Any) -> Any:
        return residual <= problem.tol and _passes(*problem)

    return review if problem.instance_class is _Problem else None


@exact_helper
def _set_up(K: Table, vectors: Table, numbers: Vector, n: int) -> None:
    """Find the shift, and the sums of the rows as the stopping test has them, and evaluate."""
    largest, row_sums, is_variable = 0, vectors[_ROW_SUMS], vectors[_MAGNITUDES]
    for i in range(len(K)):
        row_sums[i] = 0.0
        is_variable[i] = i < n
        for j in span(0, n):
            largest = max(largest, magnitude(K[i, j]))
    add_dense_absolute(row_sums, K, is_variable, False)
    numbers[_SHIFT] = SHIFT * (from_magnitude(largest) or 1.0)
    w, is_zero = vectors[W], True
    for i in range(len(w)):
        w[i] = clamp(w[i], vectors[LOWER, i], vectors[UPPER, i]) if i < n else w[i]
        is_zero &= w[i] == 0.0
        vectors[_Q, i] = vectors[P, i]
    if not is_zero:
        _evaluate(vectors[_Q], K, w, vectors[P])


@patient
@borrowing
def advance(
    arrays: Arrays, n: int, tol: float, relative_tol: float, progress: Progress, most_steps: int
) -> tuple[Progress, bool]:
    """Take up to so many steps, from the start if none were taken. Say whether ``w`` has passed."""
    K, _, vectors, numbers, free, sides, _ = arrays
    guess = vectors[_TARGETS], free, sides
    unknowns = vectors[W], vectors[_Q], vectors[LOWER], vectors[UPPER], n
    numbers[_RELATIVE] = np.inf
    if progress[0] == 0:
        _set_up(K, vectors, numbers, n)
        numbers[_FIRST], progress = begin(guess, unknowns)
        if numbers[_FIRST] <= tol and _passes(arrays, n, tol, relative_tol):
            return progress, True
    problem = _Problem(arrays, n, tol, relative_tol)
    progress = iterate(problem, guess, unknowns, progress, most_steps, (False, n == len(K)))
    return progress, numbers[_RELATIVE] < np.inf


@helper
def arrays_for(size: int) -> Arrays:
    """Return room for one problem."""
    return (
        np.empty((size, size)),
        np.empty((size, size)),
        np.empty((_VECTORS, size)),
        np.empty(_NUMBERS),
        np.empty(size, np.bool_),
        np.empty(size, np.int8),
        np.empty(size, np.int32),
    )


@patient
@reordered
def solve_range(
    start: int,
    stop: int,
    steps: Indices,
    residuals: Table,
    w: Table,
    K: Annotated[Vector, 3],
    p: Table,
    bounds: Annotated[Vector, 3],
    n: int,
    tol: float,
    relative_tol: float,
) -> None:
    """``solve_small``, for the problems from ``start`` to ``stop``."""
    size = w.shape[1]
    # Copies, since views of the arguments would make the threads share a reference count.
    arrays = arrays_for(size)
    own, _, vectors, numbers, _, _, _ = arrays
    own_entries, entries = own.reshape(size * size), K.reshape(len(K), size * size)
    for k in span(start, stop):
        matrix = k * _u(len(K) > 1)
        box = k * _u(len(bounds) > 1)
        check = 0.0
        for i in span(0, size):
            vectors[W, i] = w[k, i]
            vectors[P, i] = p[k, i]
            vectors[LOWER, i] = bounds[box, 0, i]
            vectors[UPPER, i] = bounds[box, 1, i]
            check += abs(p[k, i])
        for e in span(0, len(own_entries)):
            own_entries[e] = entries[matrix, e]
            check += abs(entries[matrix, e])
        steps[k] = UNSOLVED
        if not check < np.inf:
            continue
        progress, has_passed = advance(arrays, n, tol, relative_tol, UNSTARTED, MOST_STEPS)
        if has_passed:
            steps[k] = progress[0]
            for column in range(residuals.shape[1]):
                residuals[k, column] = numbers[column]
            for i in span(0, size):
                w[k, i] = vectors[_ANSWER, i]


@kernel(cost=TASK)
def solve_small(
    steps: Indices,
    residuals: Table,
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
    """
    shards = min(len(steps), TASK_SHARDS)
    for k in prange(shards):
        start, stop = shard_ends(k, shards, len(steps))
        solve_range(start, stop, steps, residuals, w, K, p, bounds, n, tol, relative_tol)
