"""The active-set loop, in the terms of the module ``newton``, to be interpreted or compiled.

``unknowns`` are ``(w, Q, lower, upper, n)``, and a ``guess`` is ``(targets, free, sides)``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler.compilation import jit
from ..compiler.exact import borrowing
from ..scalars import (
    Flags,
    Vector,
    borrowing_helper,
    clamp,
    from_magnitude,
    helper,
    magnitude,
    span,
)

MOST_STEPS = 40
SHIFT = 1e-13  # of the largest entry: picks a step where rows are dependent; repeats remove it
_UNGUESSED = 2  # a side that differs from every guess
_PATIENCE = 3  # steps without a new low in the number of changed guesses
_FEW_CHANGES = 2
_CREEPING_PATIENCE = 10  # the same with so few changes, as when a front moves along a horizon
_REFINEMENTS = 3  # the same, once the guess is right
_TRUSTED = 1e-2  # of the right-hand side: what a solve without pivoting may leave
_MANY_CHANGES = 100
_CRAWLING = 0.8  # of the fewest changes so far

# The steps so far; the fewest changes of the guess in any of them; the steps since then; and the
# changes that the next guess may make, where zero ends the steps.
Progress = tuple[int, int, int, int]


@helper
def value_and_dual(w: Vector, Q: Vector, i: int, n: int) -> tuple[float, float]:
    """Return the member of pair ``i`` that has bounds, and the member that holds it at them.

    For one of the ``n`` variables these are ``x`` and its reduced cost. For a row they are ``A x``
    and its multiplier, so ``w`` and ``Q`` change places.
    """
    if i < n:
        return w[i], Q[i]
    return Q[i], w[i]


@borrowing_helper
def begin(guess: Any, unknowns: Any) -> tuple[float, Progress]:
    """Make the first guess. Return the natural residual too."""
    sides, size = guess[2], len(unknowns[0])
    sides[:] = _UNGUESSED
    residual, _ = guess_active(*guess, *unknowns, size)
    return residual, (0, size + 1, 0, size)


@borrowing_helper
def iterate(
    system: Any, guess: Any, unknowns: Any, progress: Progress, most_steps: int, rules: Any
) -> Progress:
    """Solve on the guess and guess again, until a point is due to be measured.

    ``system.solve_on(targets, free)`` solves the guess's equations for ``w`` and ``Q``, or returns
    False to suspend the step. ``system.review(residual, changes, had_settled)`` says whether the
    point is due. ``rules`` are whether a factorisation is expensive, and whether to use Murty's.
    """
    targets, free, _ = guess
    is_expensive, has_murty = rules
    steps, fewest, waited, allowed = progress
    last_step = steps + most_steps
    while allowed and steps < last_step and system.solve_on(targets, free):
        residual, changes = guess_active(*guess, *unknowns, allowed)
        if residual == np.inf:
            return steps, fewest, waited, 0
        steps += 1
        is_due = system.review(residual, changes, fewest == 0)

        # The guesses may cycle, so they must keep settling.
        is_crawling = changes > _MANY_CHANGES and changes > _CRAWLING * fewest
        waited = 0 if changes < fewest else waited + 1
        fewest = min(changes, fewest)
        allowed = len(free)
        is_creeping = 0 < changes <= _FEW_CHANGES and not has_murty
        patience = _CREEPING_PATIENCE if is_creeping else _PATIENCE
        if waited >= (patience if fewest else _REFINEMENTS):
            # Murty's rule, one change at a time, ends a cycle where M is positive definite.
            allowed = 1 if has_murty and changes else 0
        if steps == MOST_STEPS or (is_expensive and is_crawling):
            allowed = 0  # the interior method would be quicker
        if is_due:
            break
    return steps, fewest, waited, allowed


@borrowing
def guess_active(
    targets: Vector,
    free: Flags,
    sides: NDArray[np.int8],
    w: Vector,
    Q: Vector,
    lower: Vector,
    upper: Vector,
    n: int,
    most_changes: int,
) -> tuple[float, int]:
    """Guess which bounds hold. Returns the natural residual, and how many guesses were wrong.

    A free unknown gets the target of its ``Q``; any other gets the target of its ``w``.
    """
    worst = changes = 0
    for i in range(len(w)):
        value, dual = value_and_dual(w, Q, i, n)
        low, high, before = lower[i], upper[i], int(sides[i])
        # Which side holds is as good as random, so a branch on it would often be mispredicted.
        is_low = dual >= value - low
        is_high = (dual <= value - high) & (dual < value - low)
        # Leaps from one bound to the other make the guesses cycle, so go by way of the inside.
        is_low &= (before != 1) & (value < high)
        is_high &= (before != -1) & (value > low)
        side = -1 if low == high else int(is_high) - int(is_low)
        changes += side != before
        sides[i] = side if changes <= most_changes else before
        worst = max(worst, magnitude(clamp(dual, value - high, value - low)))
    for i in range(len(w)):
        free[i] = (sides[i] == 0) == (i < n)
        low, high = lower[i], upper[i]
        targets[i] = 0.0 if sides[i] == 0 else low if sides[i] < 0 else high
    return float(from_magnitude(min(worst, magnitude(np.inf)))), changes


@jit
def hold(w: Vector, copy: Vector, targets: Vector, free: Flags) -> bool:
    """Put the unknowns that are not free on their targets. Returns whether any has moved."""
    has_moved = False
    for i in span(0, len(w)):
        if not free[i] and w[i] != targets[i]:
            w[i] = targets[i]
            has_moved = True
        copy[i] = w[i]
    return has_moved


@jit
def is_solved(rhs: Vector, targets: Vector, Q: Vector, free: Flags) -> bool:
    """Whether a step has brought Q near enough to its targets. Repeated steps remove the rest."""
    size = error = 0.0
    for i in span(0, len(rhs)):
        size = max(size, abs(rhs[i]) * free[i])
        entry = abs(targets[i] - Q[i]) * free[i]
        error = max(error, entry if entry == entry else np.inf)
    return error <= _TRUSTED * size
